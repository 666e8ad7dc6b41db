"""run.py sets up its environment, and the README's example runs from an installed copy."""

import importlib.util
import os
import re
import subprocess
import sys
import venv
from pathlib import Path
from unittest.mock import Mock

import pytest

ROOT = Path(__file__).parents[1]


def pip(*arguments):
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", *arguments, "-q", *offline], check=True)


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_readme_example(route, tmp_path):
    if route == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
        (source,) = tmp_path.glob("queueing_qlib-*.whl")
    elif (ROOT / ".git").exists():
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("This copy is not a git checkout.")
    site = tmp_path / "site"
    pip("install", source, "--target", site)
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    report = "import matplotlib.pyplot as plt; print(len(plt.gca().lines), q.__file__)"
    printed = subprocess.check_output(
        [sys.executable, "-c", example + report],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "agg"},
        text=True,
    )
    assert printed.splitlines()[-1] == f"2 {site / 'qlib' / '__init__.py'}"


@pytest.fixture
def run(tmp_path):
    """run.py in a folder of its own. It makes no environment, and its commands are mocks."""
    for name in ("run.py", "pyproject.toml", "constraints.txt"):
        (tmp_path / name).write_bytes((ROOT / name).read_bytes())
    spec = importlib.util.spec_from_file_location("run", tmp_path / "run.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.BIN.mkdir(parents=True)
    module.venv = Mock()
    module.subprocess = Mock()
    return module


def installs(run, *exit_codes):
    """Set up, with commands that end in these ways. Returns the commands that were given to pip."""
    run.subprocess.run = Mock(side_effect=[Mock(returncode=code) for code in exit_codes])
    run.set_up("book", "test")
    commands = [" ".join(call.args[0][1:]) for call in run.subprocess.run.call_args_list]
    return [command for command in commands if command.startswith("-m pip install")]


def test_the_pins_are_installed_once_and_only_as_wheels(run, capsys):
    (command,) = installs(run, 0, 0)
    assert "--only-binary :all:" in command
    assert command.endswith("-e .[book,test] -c constraints.txt")
    assert "pinned" not in capsys.readouterr().out
    assert installs(run) == []


def test_pins_that_cannot_be_had_give_way_to_the_bounds(run, capsys):
    pinned, bounded = installs(run, 1, 0, 0)
    assert bounded == pinned.removesuffix(" -c constraints.txt") != pinned
    assert "not at the pinned versions" in capsys.readouterr().out
    assert installs(run) == []


def test_if_the_bounds_fail_too_the_next_run_starts_from_the_pins(run, capsys):
    with pytest.raises(SystemExit, match="2"):
        installs(run, 1, 2)
    assert "Installed" not in capsys.readouterr().out
    assert installs(run, 0, 0)[0].endswith("constraints.txt")


@pytest.mark.parametrize("windows", [False, True])
def test_python_is_linked_except_on_windows(run, windows):
    run.WINDOWS = windows
    installs(run, 0, 0)
    run.venv.create.assert_called_once_with(run.VENV, with_pip=True, symlinks=not windows)


@pytest.mark.skipif(os.name == "nt", reason="Windows keeps its copy.")
def test_a_copy_of_python_from_a_failed_set_up_becomes_a_link(run):
    venv.create(run.VENV, symlinks=False)
    run.venv.create = lambda path, with_pip, symlinks: venv.create(path, symlinks=symlinks)
    run.create_environment()
    assert (run.BIN / "python").resolve() == Path(sys.executable).resolve()
