import math

import numpy as np
import pytest
from scipy import linalg

import qlib as q

M = q.Exponential(mean=1)
RATE = q.Schedule([0, 3], [2, 5], period=5)


def periodic_means():
    """At the two steps of ``RATE``, with four servers, from the matrix of one cycle."""
    n = np.arange(200)
    moves = []
    for rate, length in ((2, 3), (5, 2)):
        rates = rate * np.eye(n.size, k=1) + np.diag(np.minimum(n[1:], 4), -1)
        moves.append(linalg.expm(length * (rates - np.diag(rates.sum(axis=1)))))
    p = np.linalg.matrix_power(moves[0] @ moves[1], 1024)[0]
    return [p @ n, p @ moves[0] @ n]


@pytest.mark.parametrize("method", ["auto", "reduced", "surrogate"])
@pytest.mark.parametrize("cycles", [10**4, 10**7])
def test_a_settled_cycle_is_not_solved_again(method, cycles):
    times = [1, 5 * cycles, 5 * cycles + 3]
    result = q.transient(q.Queue(q.Poisson(RATE), M, 4), times, method)
    assert result.time.tolist() == times
    tolerance = 1e-3 if method == "surrogate" else 1e-6
    assert result.mean_number[1:] == pytest.approx(periodic_means(), rel=tolerance)
    assert result.details["cycles"] < 300


@pytest.mark.parametrize(
    "servers",
    [
        q.Schedule([0, 1], [6, 3], period=2),
        q.Schedule([0, 70], [3, 5]),
    ],
)
def test_skipping_changes_nothing(servers):
    queue, times = q.Queue(q.Poisson(RATE), M, servers, 12), [3, 69, 71, 500, 1801, 1803.1]
    ours = q.transient(queue, times, "exact")
    whole = q.exact.forward.advance(queue, q.exact.forward.start(queue), times)[0]
    assert "cycles" in ours.details
    assert ours.to_frame().to_numpy() == pytest.approx(whole.to_frame().to_numpy(), abs=1e-7)
    assert ours.service_level(0.5) == pytest.approx(whole.service_level(0.5), abs=1e-7)


def test_a_slow_drift_is_not_taken_for_a_settled_cycle():
    rate = q.Schedule([0, 1], [2e-6, 0], period=2)
    result = q.transient(q.Queue(q.Poisson(rate), q.Exponential(mean=1e9), 1, 1), [800])
    on, off = (np.array([[-r, r], [1e-9, -1e-9]]) for r in (2e-6, 0))
    truth = np.linalg.matrix_power(linalg.expm(on) @ linalg.expm(off), 400)[0, 1]
    assert result.mean_number == pytest.approx(truth)


def test_nor_is_one_that_is_below_the_methods_noise():
    queue = q.Queue(q.Poisson(q.Schedule([0, 1], [0, 2e-7], period=2)), M.scaled(1e7), 5)
    assert q.transient(queue, [100], "reduced").mean_number == pytest.approx(1e-5, rel=1e-3)


def test_periods_that_never_meet_are_followed_to_the_end():
    queue = q.Queue(q.Poisson(RATE), M, q.Schedule([0, 1], [6, 4], period=math.pi))
    assert "cycles" not in q.transient(queue, [300]).details
