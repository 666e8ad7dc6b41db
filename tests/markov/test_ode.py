"""Cutting time into smooth pieces, against integrals known in closed form."""

import math

import numpy as np
import pytest

import qlib as q
from qlib.markov import ode, tracks

M = q.Exponential(mean=1)


def arrivals_by(rate, end, resolution=None):
    times = np.array([float(end)])
    timeline = ode.pieces(q.Poisson(rate), M, 1, times, resolution=resolution)

    def derivative(piece, time, y):
        return piece.rates(time)[0].exit_rates

    (total,) = ode.integrate(derivative, np.zeros(1), timeline, times, rtol=1e-10, atol=1e-12)
    return total[0]


@pytest.mark.parametrize(
    ("rate", "end", "integral"),
    [
        (lambda t: max(0, math.sin(t)), 4 * math.pi, 4),
        (math.sqrt, 100, 2000 / 3),
        (lambda t: t // 1, 10, 45),
        (lambda t: 5 * (t > 0), 2, 10),
        (lambda t: 5 * (t >= 2), 2, 0),
        (lambda t: np.where(t < 1, 2, 3), 2, 5),
        (lambda t: 1 + 1e4 * (7.3 < t <= 7.301), 30, 40),
        (lambda t: 1 + math.sin(50 * t), 10, 10 + (1 - math.cos(500)) / 50),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Give resolution=")
def test_the_integral_of_a_rate(rate, end, integral):
    assert arrivals_by(rate, end) == pytest.approx(integral, rel=1e-7)


def test_a_finer_resolution_finds_a_shorter_burst():
    assert arrivals_by(lambda t: 1e6 * (0.7 <= t < 0.700005), 1, 4e-6) == pytest.approx(5)


@pytest.mark.filterwarnings("ignore:.*Give resolution=")
def test_a_burst_of_a_phase_type_is_found():
    law = q.TimeVarying(lambda t: q.Erlang(2, rate=100 if 41.2 <= t < 41.25 else 1))
    assert [piece.start for piece in ode.pieces(law, M, 1, np.array([100.0]))] == [0, 41.2, 41.25]


def test_a_time_at_a_breakpoint_belongs_to_the_later_piece():
    times = np.array([0.3, 0.7])
    timeline = ode.pieces(M, M, q.Schedule([0, 0.1], [1, 2], period=0.2), times)
    shares = zip(timeline, ode.share_out(timeline, times), strict=True)
    assert [piece.servers for piece, share in shares for _ in share] == [2, 2]


@pytest.mark.parametrize("method", ["exact", "surrogate", "auto"])
@pytest.mark.parametrize(
    "arrival",
    [
        q.Poisson(lambda t: 3 - t),
        q.Poisson(lambda t: 1 if t < 3 else math.nan),
        q.TimeVarying(lambda t: q.Erlang(2 + (t > 3), mean=1)),
    ],
)
def test_a_bad_function_is_reported_with_the_time(arrival, method):
    with pytest.raises(q.ModelError, match=r"time 3\.00"):
        q.transient(q.Queue(arrival, M, capacity=5), [10], method)


def test_a_function_that_is_nowhere_smooth_is_refused(monkeypatch):
    monkeypatch.setattr(tracks, "MAX_PARTS", 50)
    rng = np.random.default_rng(0)
    with pytest.raises(q.TooLargeError, match="Schedule"):
        arrivals_by(lambda t: rng.random(), 1)
