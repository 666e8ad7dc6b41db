"""State-dependent arrivals whose rate falls to 0."""

import math

import numpy as np
import pytest
from scipy import linalg

import qlib as q

M = q.Exponential(mean=2)
#: Each stops with 3 present.
RATES = {
    "falls below 0": lambda n: q.Exponential(rate=0.2 * (3 - n)),
    "stays at 0": lambda n: q.Poisson(0.2 * max(3 - n, 0)),
    "rounds below 0": lambda n: q.Exponential(rate=0.6 - 0.2 * n),
    "rounds above 0": lambda n: q.Exponential(rate=(0.9 - 0.3 * n) / 1.5),
    "a table": lambda n: q.Exponential(rate=[0.6, 0.4, 0.2, 0][n]),
    "an endless mean": lambda n: q.Exponential(mean=5 / (3 - n) if n < 3 else math.inf),
    "a division by 0": lambda n: q.Exponential(mean=5 / (3 - n)),
    "a generator": lambda n: q.PhaseType([1], [[-0.2 * (3 - n)]]),
    "rises again": lambda n: q.Exponential(rate=0.2 * abs(3 - n)),
}


def generator(servers):
    rates = np.diag([0.6, 0.4, 0.2], 1) + np.diag(np.minimum([1, 2, 3], servers) / 2, -1)
    return rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize(("servers", "capacity"), [(1, 3), (1, math.inf), (2, 500), (9, math.inf)])
@pytest.mark.parametrize("rate", RATES.values(), ids=RATES)
def test_every_method_stops_the_arrivals(rate, servers, capacity):
    queue = q.Queue(q.StateDependent(rate), M, servers, capacity)
    soon, settled = (linalg.expm(generator(servers) * t)[0] for t in (3, 500))
    for options in (
        {"method": "exact"},
        {"method": "reduced"},
        {"method": "reduced", "variant": "paper"},
    ):
        state = q.steady_state(queue, **options)
        assert state.pmf(range(5)) == pytest.approx([*settled, 0], abs=1e-7)
        assert state.p_loss == pytest.approx(0, abs=1e-14)
    state = q.steady_state(queue, "simulation", seed=1, customers=2000)
    assert state.pmf(range(5)) == pytest.approx([*settled, 0], abs=0.01)
    assert q.transient(queue, 3, "exact").mean_number == pytest.approx(soon @ range(4))
    result = q.transient(queue, 3, "simulation", seed=1)
    assert result.mean_number == pytest.approx(soon @ range(4), rel=0.03)
    assert q.flow_times(queue, 20, seed=1, replications=2000).mean[0] == pytest.approx(2, rel=0.1)
    assert q.sample_path(queue, 200, seed=1).lost == 0


@pytest.mark.parametrize("capacity", [6, math.inf])
@pytest.mark.parametrize("seed", range(4))
def test_machines_with_a_constant_repair(capacity, seed):
    failures = q.StateDependent(lambda n: q.Exponential(rate=0.05 * (6 - n)))
    state = q.steady_state(q.Queue(failures, q.Deterministic(2), capacity=capacity), seed=seed)
    assert state.mean_number == pytest.approx(0.722144, rel=0.005)


@pytest.mark.parametrize("method", ["exact", "reduced", "simulation"])
def test_phases_stand_still_while_nobody_can_come(method):
    # With a population of one, gaps and services simply alternate.
    gaps = q.StateDependent(lambda n: q.Erlang(3, rate=1.0 - n))
    state = q.steady_state(q.Queue(gaps, q.fit_moments(2, 3), 2), method)
    assert state.mean_number == pytest.approx(2 / 5, rel=0.01 if state.half_width else 1e-8)


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_a_start_above_the_population_drains(method):
    queue = q.Queue(q.StateDependent(RATES["falls below 0"]), M, math.inf)
    result = q.transient(queue, 0.2, method, initial=20)
    assert result.mean_number == pytest.approx(20 * math.exp(-0.1), rel=0.005)


def test_nobody_ever_comes():
    queue = q.Queue(q.StateDependent(lambda n: q.Exponential(rate=n)), M)
    assert q.transient(queue, 5).mean_number == 0
    with pytest.raises(q.ModelError, match="stays empty"):
        q.steady_state(queue)
    with pytest.raises(q.ModelError, match="stop for good"):
        q.flow_times(queue, 3)


@pytest.mark.parametrize("method", ["exact", "simulation"])
@pytest.mark.parametrize(
    "rate", [lambda n: q.Exponential(rate=2.5 - n), lambda n: q.Exponential(rate=1 / n)]
)
def test_any_other_fault_is_reported_with_its_level(rate, method):
    with pytest.raises(q.ModelError, match=r"number in system [03]"):
        q.steady_state(q.Queue(q.StateDependent(rate), M), method)
