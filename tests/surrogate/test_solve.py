"""The surrogate method, against the forward equations."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qlib as q

M = q.Exponential(mean=1)
H2 = q.HyperExponential([0.3, 0.7], [0.5, 3])
LOOP = q.PhaseType([0.6, 0.4], [[-3, 2], [0.5, -1.5]])
WAVE = q.TimeVarying(lambda t: LOOP.scaled(0.5 + 0.3 * math.sin(t)))
TIMES = np.linspace(0, 12, 49)


def solve(queue, method="surrogate", times=TIMES, **options):
    return q.transient(queue, times, method, resolution=times[-1] / 20, **options)


def errors(queue, variant, times=TIMES, initial=0):
    """The errors in the mean and the variance, in percent of the exact peak."""
    exact = solve(queue, "exact", times, initial=initial).to_frame()
    found = solve(queue, times=times, initial=initial, variant=variant).to_frame()
    return (100 * (found - exact).abs().max() / exact.max()).to_numpy()[:2]


def example(capacity=30):
    def gap(t):
        fast, slow = math.sin(math.pi * t / 2), math.sin(math.pi * t / 3)
        return q.HyperExponential([0.2, 0.3, 0.5], [45 + 3 * fast, 38 + 8 * slow, 28 + 9 * slow])

    service = q.TimeVarying(lambda t: q.Exponential(rate=6 + 3 * math.sin(math.pi * t / 2)))
    return q.Queue(q.TimeVarying(gap), service, 5, capacity)


@pytest.mark.parametrize(
    ("queue", "variant", "initial"),
    [
        (q.Queue(q.Poisson(lambda t: 2 + math.sin(t)), M, 3, 5), "paper", 0),
        (q.Queue(WAVE, WAVE, 1, 3), "paper", 2),
        (q.Queue(WAVE, M, 1, 3), "paper", 3),
        (q.Queue(WAVE, M, 3, 3), "paper", 1),
        (q.Queue(H2, LOOP, 1, 1), "paper", 0),
        (q.Queue(WAVE, M, 5, 10), "refined", 0),
        (q.Queue(WAVE, H2, 1, 9), "refined", 4),
    ],
)
def test_exact_when_no_block_holds_more_than_three_numbers(queue, variant, initial):
    found = solve(queue, variant=variant, initial=initial).to_frame()
    np.testing.assert_allclose(found, solve(queue, "exact", initial=initial).to_frame(), atol=5e-5)


def test_the_papers_example():
    mean, variance = errors(example(), "paper")
    assert mean < 2 and variance > 10
    assert np.all(errors(example(), "refined") < [0.5, 2])


@pytest.mark.parametrize(
    ("queue", "equations"),
    [
        (q.Queue(q.Poisson(4), M, 5, 10**6), 5),
        (example(10**6), 6 * 3),
        (q.Queue(H2, q.Erlang(3, mean=0.5), 1, 10**6), 2 + 3 * 2 * 3),
    ],
)
def test_the_papers_counts_of_equations(queue, equations):
    assert solve(queue, variant="paper").details["equations"] == equations


@pytest.mark.parametrize(
    ("servers", "capacity", "load", "scv", "service", "initial"),
    [
        (1, 20, 0.9, 16, M, 0),
        (1, 40, 1.2, 0.5, q.fit_moments(1, 5), 0),
        (1, math.inf, 0.9, 4, q.Erlang(3, mean=1), 30),
        (20, 100, 0.9, 16, M, 0),
        (20, math.inf, 1.2, 1, M, 0),
        (100, 300, 0.5, 1 / 3, M, 250),
        (100, 100, 1.2, 4, M, 0),
    ],
)
def test_refined_is_within_half_a_percent(servers, capacity, load, scv, service, initial):
    shape = q.fit_moments(1 / (servers * load), scv)
    gap = q.TimeVarying(lambda t: shape.scaled(1 / (1 + 0.5 * math.sin(t))))
    found = errors(q.Queue(gap, service, servers, capacity), "refined", initial=initial)
    assert np.all(found < [0.5, 2])


@pytest.mark.parametrize("variant", ["paper", "refined"])
def test_empty_blocks_do_not_drift_over_a_long_time(variant):
    queue = q.Queue(q.fit_moments(1 / 50, 4), M, 100, 100_000)
    assert np.all(errors(queue, variant, np.linspace(0, 10_000, 5)) < [0.1, 1])


@pytest.mark.parametrize("variant", ["paper", "refined"])
@pytest.mark.parametrize("initial", [0, 7, 30])
def test_time_zero_is_the_initial_state(variant, initial):
    result = q.transient(q.Queue(H2, M, 5, 30), [0], "surrogate", initial, variant=variant)
    expected = np.array([initial, 0, initial == 0, initial >= 5, initial == 30])
    assert result.to_frame().to_numpy()[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*Give resolution=")
def test_a_burst_is_not_missed():
    queue = q.Queue(q.Poisson(lambda t: 1000 * (61.3 <= t < 61.31)), q.Exponential(mean=1e9), 3)
    assert q.transient(queue, [100], "surrogate").mean_number[0] == pytest.approx(10, rel=1e-4)


@settings(max_examples=8)
@given(st.integers(-6, 6), st.integers(1, 6), st.integers(0, 20))
def test_the_unit_of_time_does_not_matter(power, servers, room):
    def answer(unit):
        queue = q.Queue(H2.scaled(unit / servers), M.scaled(unit), servers, servers + room)
        return solve(queue, times=TIMES * unit).to_frame()

    np.testing.assert_allclose(answer(10.0**power), answer(1.0), rtol=1e-3, atol=1e-4)


def test_a_general_law_is_fitted_with_a_warning():
    with pytest.warns(q.ApproximationWarning):
        fitted = solve(q.Queue(H2, stats.gamma(2, scale=0.25), 1, 10))
    exact = solve(q.Queue(H2, q.Erlang(2, mean=0.5), 1, 10), "exact")
    assert fitted.mean_number == pytest.approx(exact.mean_number, rel=0.005)


def test_refusals():
    with pytest.raises(q.UnsupportedError, match="'exact'"):
        solve(q.Queue(H2, H2, 2, 10))
    with pytest.raises(q.ModelError, match="variant"):
        solve(example(), variant="best")
    with pytest.raises(q.TooLargeError):
        solve(q.Queue(q.Erlang(100, mean=1), q.Erlang(100, mean=1), 1, 100))
    with pytest.raises(q.UnsupportedError, match="'exact'"):
        solve(example()).service_level(1)


def test_a_vanishingly_short_time_leaves_the_start_as_it_was():
    queue = q.Queue(q.Poisson(3), q.Exponential(mean=1), servers=4, capacity=20)
    result = q.transient(queue, [1e-300], "surrogate", initial=2)
    assert result.mean_number[0] == pytest.approx(2)
