import numpy as np
import pytest
from scipy import linalg, sparse

import qlib as q
from qlib.markov import qbd


def brute_force(levels):
    edges = np.cumsum([0] + [len(each.local) for each in levels])
    rates = np.zeros((edges[-1], edges[-1]))
    for n, level in enumerate(levels):
        for m, block in zip((n - 1, n, n + 1), level, strict=True):
            if 0 <= m < len(levels):
                rates[edges[n] : edges[n + 1], edges[m] : edges[m + 1]] = block
    p = linalg.null_space((rates - np.diag(rates.sum(axis=1))).T)[:, 0]
    return p / p.sum()


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_levels_of_different_sizes_match_the_whole_generator(form):
    rng, sizes = np.random.default_rng(1), [1, 1, 3, 2, 5, 4, 1]
    levels = [
        qbd.Level(*(rng.random((sizes[n], sizes[n + k])) for k in (-1, 0, 1))) for n in range(1, 6)
    ]
    solved = qbd.solve(qbd.Level(*map(form, each)) for each in levels)
    assert np.concatenate(solved.levels) == pytest.approx(brute_force(levels), rel=1e-11)
    assert solved.pmf(np.array([5, 2**62])).tolist() == [0, 0]


def test_a_repeating_level_matches_a_long_finite_chain():
    rng = np.random.default_rng(2)
    level = qbd.Level(2 * rng.random((3, 3)), rng.random((3, 3)), 0.7 * rng.random((3, 3)))
    p = brute_force([level] * 80).reshape(80, 3)
    solved = qbd.solve([level], level)
    assert solved.pmf(np.array([7, 0, 1, 7])) == pytest.approx(p.sum(axis=1)[[7, 0, 1, 7]])
    assert solved.beyond()[1] == pytest.approx(np.arange(80) @ p)
    assert solved.pmf(np.array([2**62])) == 0


def test_thousands_of_levels_do_not_overflow():
    levels = (qbd.Level(*np.reshape([n, 0.0, 2000], (3, 1, 1))) for n in range(2500))
    assert qbd.solve(levels).pmf(np.arange(2500)) @ np.arange(2500) == pytest.approx(
        2000, rel=1e-12
    )


def test_a_chain_that_drifts_up_is_unstable():
    level = qbd.Level(*np.reshape([4, 0.0, 5], (3, 1, 1)))
    with pytest.raises(q.UnstableError, match=r"1\.25"):
        qbd.solve([level], level)
