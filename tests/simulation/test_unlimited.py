"""Unlimited servers in a schedule, and unlimited populations in a network."""

import math

import numpy as np
import pytest

import qlib as q
from qlib import planning

M, INF = q.Exponential(mean=1), math.inf
QUICK = {"seed": 1, "replications": 50}


@pytest.mark.parametrize(
    "service", [M, q.Erlang(2, mean=1), q.StateDependent(lambda n: M.scaled(1 + 1 / n))]
)
@pytest.mark.parametrize(
    ("values", "period"), [([INF, 1], None), ([0, INF], None), ([INF, 0], 7), ([INF, INF], None)]
)
def test_a_schedule_may_hold_unlimited_servers(service, values, period):
    def queue(most):
        return q.Queue(q.Poisson(2), service, q.Schedule([0, 5], np.minimum(values, most), period))

    times = [4, 5, 6, 8]
    result, truth = (q.transient(queue(most), times, "exact") for most in (INF, 60))
    assert result.to_frame().to_numpy() == pytest.approx(truth.to_frame().to_numpy(), abs=1e-8)
    if not isinstance(service, q.StateDependent):
        assert result.service_level(1.5) == pytest.approx(truth.service_level(1.5), abs=1e-8)
    runs = [q.transient(queue(most), times, "simulation", **QUICK) for most in (INF, 60)]
    assert runs[0].to_frame().equals(runs[1].to_frame())
    paths = [q.sample_path(queue(most), 30, seed=1) for most in (INF, 60)]
    assert paths[0].to_frame().equals(paths[1].to_frame())
    assert np.isfinite(paths[0].summary().to_numpy()).all()
    flows = [q.flow_times(queue(most), 30, **QUICK).mean for most in (INF, 60)]
    assert flows[0] == pytest.approx(flows[1])


def test_a_rate_or_a_plan_may_not_be_unlimited():
    schedule = q.Schedule([0, 5], [1, INF])
    assess = lambda plan: planning.assess(q.Queue(q.Poisson(1), M, plan), 10, 5, 1, 0.8)  # noqa: E731
    for use in (q.Poisson, lambda plan: q.cover_shifts(plan, [5]), assess):
        with pytest.raises(q.ModelError, match="at time 5 must be a finite number"):
            use(schedule)


def test_an_unlimited_population_makes_an_open_tandem():
    gaps, services = np.random.default_rng(1).exponential(size=(2, 300))
    stations = [q.Station(q.Trace(gaps)), q.Station(q.Trace(services))]
    closed = q.sample_path(q.Network(stations, [[1], [0]], [INF, 0]), 50)
    tandem = q.sample_path(q.Queue(q.Trace(gaps), q.Trace(services)), 50)
    assert not closed.arrival[:, 0].any()
    assert pytest.approx(np.hstack([tandem.arrival, tandem.departure]).T) == closed.departure.T


@pytest.mark.parametrize("servers", [1, 3])
def test_it_is_as_a_population_that_never_runs_out(servers):
    stations = [q.Station(M), q.Station(M, servers), q.Station(M.scaled(3), capacity=2)]
    routing = [[1, 2], [0, 0, 2], [1, 0]]
    paths = [q.sample_path(q.Network(stations, routing, [1, n, 0]), 40, 1) for n in (INF, 5000)]
    assert paths[0].departure == pytest.approx(paths[1].departure)


def test_the_steady_state_of_the_rest():
    # Half of station 1's departures return to it, so it is visited at rate 2 and has load 1/2.
    stations = [q.Station(M), q.Station(M.scaled(0.25))]
    state = q.steady_state(q.Network(stations, [[1], [0, 1]], [INF, 0]), seed=1)
    assert state.mean_number[0] == state.mean_flow_time == INF
    assert (state.throughput, state.p_empty[1]) == pytest.approx((1, 0.5), rel=0.01)
    assert state.p_empty[0] == state.p_full[0] == state.p_loss == 0
    assert not state.pmf(range(5))[0].any()


def test_blocking_holds_the_source_back():
    stations = [q.Station(M), q.Station(M, capacity=1)]
    state = q.steady_state(q.Network(stations, [[1], [0]], [INF, 0]), seed=1)
    assert (state.throughput, state.p_blocked[0]) == pytest.approx((2 / 3, 1 / 3), rel=0.01)


@pytest.mark.parametrize(
    ("stations", "routing", "message"),
    [
        ([q.Station(M), q.Station(M)], [[1], [0]], "at station 1.*load is 1"),
        ([q.Station(M)] + [q.Station(M.scaled(0.1))] * 2, [[1], [2], [1]], "return"),
        (
            [q.Station(M), q.Station(M.scaled(0.9)), q.Station(M.scaled(0.9), capacity=1)],
            [[1], [2], [0]],
            "station 1 only grew",
        ),
    ],
)
def test_a_source_that_swamps_a_station(stations, routing, message):
    with pytest.raises(q.UnstableError, match=message):
        q.steady_state(q.Network(stations, routing, [INF] + [0] * (len(stations) - 1)))


@pytest.mark.parametrize(
    "station", [q.Station(M, INF), q.Station(M, capacity=3), q.Station(q.Deterministic(0))]
)
def test_a_station_that_cannot_hold_it(station):
    with pytest.raises(q.ModelError, match=r"population\[0\] is inf"):
        q.Network([station], [[0]], [INF])


def test_a_loop_that_takes_no_time_is_refused():
    stations = [q.Station(M), q.Station(q.Deterministic(0))]
    with pytest.raises(q.ModelError, match="takes no time"):
        q.sample_path(q.Network(stations, [[1], [1]], [2, 0]), 5)


def test_routing_that_looks_like_a_matrix():
    stations = [q.Station(M)] * 2
    with pytest.warns(q.ApproximationWarning, match="read as cycles"):
        assert q.Network(stations, np.array([[0, 1], [1, 0]]), [1, 0]).routing == ((0, 1), (1, 0))
    assert q.Network(stations, [[0, 1, 0, 1], [1, 0]], [1, 0]).routing[0] == (0, 1, 0, 1)
    with pytest.raises(q.ModelError, match="not a row of chances"):
        q.Network(stations, [[0.5, 0.5], [1, 0]], [1, 0])
