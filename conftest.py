"""Settings that the tests and the docstrings' examples share."""

import os
import sys
from typing import Any

# Two test processes already fill two cores. This must come before NumPy is imported.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import settings

import qlib

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _examples_and_figures(doctest_namespace: dict[str, Any]) -> Any:
    """Give the examples ``q`` and ``np``, and close whatever figures a test has opened."""
    doctest_namespace.update(q=qlib, np=np)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
