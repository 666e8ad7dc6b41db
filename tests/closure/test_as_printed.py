"""The evidence for the errata of Glassey and Seshadri's Section 2."""

import numpy as np
import pytest

import qlib as q
from qlib.closure import ErlangMixture, WaitMoments, candidates, decipher, next_wait


def printed_step(mixture):
    """Step 1.4 as printed, given the true mass at zero: the two rates and eta."""
    a, b, _, d = WaitMoments.of(mixture)
    f = 1 - mixture.p_zero
    a1, b1, d1 = a / f, b / f, (d - mixture.p_zero) / f
    z, mu = b1 / a1**2, 1 / a1
    x = (2 * mu**2 * d1 - mu**2) / (z / 2 - d1 * (z / 2 + 1))
    root2, root1 = np.sort(np.roots([1, -(b1 * x / (2 * a1) + mu), x]))
    return root2, root1, (a1 * x - root1) / (root2 - root1)


def test_the_point_of_the_transform():
    mixture = ErlangMixture([0.3, 0.4], [1, 1], [0.2, 3])
    assert printed_step(mixture)[:2] == pytest.approx([0.14, 0.83], abs=0.005)
    a, b, c, d = WaitMoments.of(mixture)
    ours = candidates(np.array([0.7]), b / a**2, c / a**3, d).mixture(0, a)
    assert [*ours.weights, *ours.rates] == pytest.approx([0.3, 0.4, 0.2, 3])


def test_the_weights():
    mixture = ErlangMixture([0.2, 0.8], [1, 1], [0.25, 2])
    r, s, eta = printed_step(mixture)
    assert [r, s, mixture.mean()] == pytest.approx([0.25, 2, 1.2])
    assert eta / r + (1 - eta) / s == pytest.approx(3.3)


def test_the_mass_at_zero():
    r, s, mu = 0.5, 1, 3  # the rates of the gap and the work, and one over the mean wait
    printed = r / (r - mu) * s / (s + mu) * (r - mu) / (r + s)
    ours = next_wait(ErlangMixture([], [], []), q.Exponential(rate=s), q.Exponential(rate=r))
    assert [printed, ours.transform] == pytest.approx([1 / 12, 1 / 12 + s / (r + s)])


def test_the_stopping_rule():
    a, b, c, d = moments = WaitMoments.of(q.Empirical([1] * 9 + [9]))
    least = candidates(np.arange(1, 0, -0.01), b / a**2, c / a**3, d).third_error.min()
    assert least > 0.01
    assert abs(decipher(moments, "paper").moment(3) / c - 1) == pytest.approx(least)
