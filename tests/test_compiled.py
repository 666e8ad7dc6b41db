"""Compiled code follows the source through an upgrade, and does without a cache or a compiler."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qlib

PACKAGE = Path(qlib.__file__).parent

CALLER = """
from qlib.compiled import compiled
from qlib.inner import step

@compiled
def outer(pair):
    return step(pair)
"""
INNER = """
from typing import NamedTuple
from qlib.compiled import compiled

class {name}(NamedTuple):
    a: int
    b: int

EXAMPLE = {name}(3, 4)

@compiled
def step(pair):
    return pair.a {sign} pair.b
"""
CALL = """
from qlib.caller import outer
from qlib.inner import EXAMPLE
print(outer(EXAMPLE), len(outer.stats.cache_hits))
"""
QUESTIONS = """
import sys
import qlib as q
queue = q.Queue(q.Poisson(0.5), q.Exponential(mean=1))
print(f"{q.steady_state(queue).mean_number:.4f}", "numba" in sys.modules)
print(f"{q.flow_times(queue, 2).mean[1]:.4f}", f"{q.transient(queue, [500]).mean_number[0]:.4f}")
"""


@pytest.fixture
def installed(tmp_path):
    """A copy of the package, as if installed."""
    return shutil.copytree(PACKAGE, tmp_path / "qlib", ignore=shutil.ignore_patterns("__pycache__"))


def run(package, code, **variables):
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    env |= {"PYTHONPATH": str(package.parent), **variables}
    command = [sys.executable, "-B", "-c", code]
    return subprocess.check_output(command, cwd=package.parent, env=env, text=True).split()


def test_an_upgrade_in_place_reaches_a_caller_whose_own_file_is_unchanged(installed):
    (installed / "caller.py").write_text(CALLER)
    (installed / "inner.py").write_text(INNER.format(name="Pair", sign="+"))
    assert run(installed, CALL) == ["7", "0"]
    assert run(installed, CALL) == ["7", "1"]
    cached = len(list(installed.glob("__pycache__/*.nb?")))

    (installed / "inner.py").write_text(INNER.format(name="Pair", sign="*"))
    assert run(installed, CALL) == ["12", "0"]
    (installed / "inner.py").write_text(INNER.format(name="Renamed", sign="-"))
    assert run(installed, CALL) == ["-1", "0"]
    assert len(list(installed.glob("__pycache__/*.nb?"))) == cached


def test_the_three_questions_need_no_writable_cache(installed):
    # A file in the place of each folder stops even a user whom permissions do not.
    for module in installed.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    nowhere = str(installed / "__pycache__" / "home")
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], nowhere)
    assert run(installed, QUESTIONS, **homes) == ["1.0000", "False", "1.3333", "1.0000"]
    assert not list(installed.parent.rglob("*.nb?"))


def test_numba_is_used_through_one_module():
    users = [path.name for path in PACKAGE.rglob("*.py") if "njit" in path.read_text("utf-8")]
    assert users == ["compiled.py"]
