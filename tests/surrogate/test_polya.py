"""The surrogate distribution, against SciPy's beta-binomial and its limits."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qlib as q
from qlib.surrogate import block_edges, guards, paper, partial_moments, polya_pmf


def plain_and_guarded_ends(moments, width):
    m, edges = np.reshape(moments, (1, 1, 3)), np.array([0.0, width + 1])
    return map(
        np.ravel, (paper.surrogate_ends(m, paper.widths(edges)), guards.close_blocks(m, edges)[:2])
    )


@pytest.mark.parametrize(
    ("law", "width"),
    [
        (stats.betabinom(25, 0.7, 3), 25),
        (stats.betabinom(5, 4, 0.2), 5),
        (stats.betabinom(100_000, 0.5, 30_000), 100_000),
        (stats.binom(400, 0.005), 400),
        (stats.hypergeom(60, 30, 14), 14),
        (stats.bernoulli(0.3), 1),
    ],
)
def test_known_members_of_the_family(law, width):
    expected = law.pmf(np.arange(width + 1))
    assert polya_pmf(law.mean(), law.var(), width) == pytest.approx(expected, abs=1e-9)
    moments = 0.5 * np.array([1, law.mean(), law.var() + law.mean() ** 2])
    for ends in plain_and_guarded_ends(moments, width):
        assert ends == pytest.approx(0.5 * expected[[0, -1]], rel=1e-4, abs=2e-7)


def test_without_an_upper_end_it_is_negative_binomial():
    law = stats.nbinom(2.5, 0.3)
    for ends in plain_and_guarded_ends([1.0, law.mean(), law.moment(2)], math.inf):
        assert ends == pytest.approx((law.pmf(0), 0))


@given(st.integers(1, 60), st.floats(0, 1), st.floats(0, 2000))
def test_any_moments_give_a_distribution_with_that_mean(width, share, variance):
    p = polya_pmf(share * width, variance, width)
    assert p.min() >= 0 and p.sum() == pytest.approx(1)
    assert p @ np.arange(width + 1) == pytest.approx(share * width, abs=1e-6)


def test_refined_blocks_grow_with_the_logarithm_of_the_capacity():
    sizes = [block_edges(5, 10**power).size for power in (3, 6, 9)]
    assert abs((sizes[2] - sizes[1]) - (sizes[1] - sizes[0])) <= 3 and sizes[2] < 110


@pytest.mark.parametrize(
    "call",
    [
        lambda: polya_pmf(5, 1, 4),
        lambda: polya_pmf(1, -1, 4),
        lambda: block_edges(0, 5),
        lambda: block_edges(2, 5, "best"),
        lambda: partial_moments([1.0], [3, 1]),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(q.ModelError):
        call()
