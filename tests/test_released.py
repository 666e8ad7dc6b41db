"""What has been released keeps working.

``released.txt`` lists every name of the released reference and chapters with its arguments, and
every method with its options. A release adds lines to it, and none is ever taken out.
"""

import ast
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qlib as q
from qlib.methods import METHODS
from qlib.moved import MOVED

LINES = (Path(__file__).parent / "released.txt").read_text("utf-8").splitlines()
NAMES = [line for line in LINES if line.startswith("qlib.")]
OPTIONS = [line.removeprefix("method ") for line in LINES if line.startswith("method ")]


def check_arguments(function, released):
    """Every call that the ``released`` arguments allowed still binds, with the same meaning."""
    old = ast.parse(f"def f({released}: pass").body[0].args
    now = {k: v for k, v in inspect.signature(function).parameters.items() if k != "self"}
    ordered = [each.name for each in now.values() if each.kind == each.POSITIONAL_OR_KEYWORD]
    assert ordered[: len(old.args)] == [each.arg for each in old.args]
    defaults = [None] * (len(old.args) - len(old.defaults)) + old.defaults + old.kw_defaults
    for argument, default in zip(old.args + old.kwonlyargs, defaults, strict=True):
        parameter = now.pop(argument.arg)
        if default is not None:
            assert parameter.default is not parameter.empty
            assert ast.literal_eval(default) in (..., parameter.default)
    kinds = {each.kind for each in now.values()}
    assert not old.vararg or inspect.Parameter.VAR_POSITIONAL in kinds
    assert not old.kwarg or inspect.Parameter.VAR_KEYWORD in kinds
    for new in now.values():
        assert new.default is not new.empty or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)


@pytest.mark.parametrize("line", NAMES, ids=lambda line: line.partition("(")[0])
def test_a_released_name_resolves_with_its_arguments(line):
    path, _, arguments = line.partition("(")
    home, _, name = path.rpartition(".")
    if not arguments and name in getattr(pkgutil.resolve_name(home), "__dataclass_fields__", ()):
        return
    thing = pkgutil.resolve_name(path)
    if arguments:
        check_arguments(thing, arguments)


@pytest.mark.parametrize("line", OPTIONS)
def test_a_released_method_keeps_its_options(line):
    question, model, name, *options = line.split()
    rows = [
        each
        for each in METHODS
        if (each.question, each.name) == (question, name)
        and issubclass(getattr(q, model), each.model)
    ]
    assert rows and all(set(options) <= set(row.options()) for row in rows)


def test_an_old_path_is_imported_in_a_new_process_as_the_same_object():
    code = ["import pkgutil"]
    for old, new in MOVED.items():
        module, _, name = old.rpartition(".")
        code += [f"from {module} import {name}", f"assert {name} is pkgutil.resolve_name({new!r})"]
    subprocess.run([sys.executable, "-c", "\n".join(code)], check=True)


def test_the_project_itself_uses_no_old_path():
    root = Path(__file__).parents[1]
    gone = {old.rpartition(".")[0] for old in MOVED}
    patterns = ("qlib/**/*.py", "notebooks/*.ipynb", "benchmarks/*.py", "book/api/*.md")
    for path in (path for pattern in patterns for path in root.glob(pattern)):
        if path.name != "moved.py":
            assert gone.isdisjoint(re.findall(r"qlib\.\w+\.\w+", path.read_text("utf-8"))), path
