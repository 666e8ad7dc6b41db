"""The README's example runs from an installed copy, away from the checkout."""

import os
import re
import subprocess
import sys
from pathlib import Path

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
