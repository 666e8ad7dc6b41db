"""The closures, the lattice and the particles give the same answers with Numba switched off."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import qlib as q

GAP = q.Poisson(0.5)
SERVICE = q.fit_moments(1.8, 2)
ONE = q.Queue(GAP, SERVICE)
TWO = q.Queue(GAP, SERVICE, 2)
LINE = q.Line(GAP, [q.Station(q.Empirical([1, 2])), q.Station(q.Empirical([1, 5]), 2)])
CASES = [
    *[(m, "closure", {"variant": v}) for m in (ONE, TWO, LINE) for v in ("paper", "refined")],
    (ONE, "lattice", {}),
    (TWO, "particles", {"particles": 64, "seed": 1}),
]
PROGRAM = """
import pickle, sys
import qlib as q
cases = pickle.load(sys.stdin.buffer)
results = [q.flow_times(model, 4, method, **options) for model, method, options in cases]
pickle.dump([[each.mean, each.variance, each.cdf(3)] for each in results], sys.stdout.buffer)
"""


def test_plain_python_agrees_with_the_compiled_code():
    output = subprocess.check_output(
        [sys.executable, "-c", PROGRAM],
        input=pickle.dumps(CASES),
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )
    for (model, method, options), plain in zip(CASES, pickle.loads(output), strict=True):
        result = q.flow_times(model, 4, method, **options)
        expected = np.array([result.mean, result.variance, result.cdf(3)])
        assert np.array(plain) == pytest.approx(expected, rel=1e-9)
