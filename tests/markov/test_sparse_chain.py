import numpy as np
import pytest
from scipy import linalg, sparse

from qlib.markov.sparse_chain import solve_directly, solve_iteratively


@pytest.mark.parametrize("solve", [solve_directly, solve_iteratively])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_against_the_null_space(solve, unit):
    rng = np.random.default_rng(1)
    rates = rng.random((60, 60)) * (rng.random((60, 60)) < 0.05) + np.roll(np.eye(60), 1, axis=1)
    np.fill_diagonal(rates, 0)
    truth = linalg.null_space((rates - np.diag(rates.sum(axis=1))).T)[:, 0]
    assert solve(sparse.csr_array(unit * rates.T)) == pytest.approx(truth / truth.sum(), rel=1e-8)
