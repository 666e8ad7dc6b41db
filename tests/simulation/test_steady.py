import math
import tracemalloc

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import qlib as q

M, H2, S = q.Exponential(mean=1), q.fit_moments(1, 4), q.Station


def simulate(model, **options):
    return q.steady_state(model, method="simulation", **{"seed": 1, "customers": 10_000} | options)


def close(result, name, expected):
    return np.all(abs(getattr(result, name) - expected) <= 2 * result.half_width[name] + 1e-9)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (q.Queue(q.fit_moments(1 / 3.6, 2), H2, 4), {"customers": 50_000}),
        (q.Queue(q.Erlang(2, mean=0.2), H2, 4, capacity=9), {}),
        (q.Queue(q.Poisson(5), H2, 4, capacity=4), {"antithetic": True}),
        (q.Queue(q.Poisson(2), M, capacity=3000), {"customers": 1000}),
        (q.Queue(q.Poisson(500), H2, math.inf), {}),
        (q.Queue(q.Poisson(0.7), M), {"replications": 1, "customers": 200_000}),
        (q.Queue(q.Poisson(5), M, 4, patience=M), {}),
        (q.Line(q.Erlang(2, mean=1), [S(H2, capacity=2)]), {}),
        (q.Line(q.Poisson(1), [S(H2, capacity=3), S(M, capacity=1), S(H2, capacity=2)]), {}),
    ],
)
def test_against_the_exact_chain(model, options):
    result, exact = simulate(model, **options), q.steady_state(model, method="exact")
    assert [name for name in exact.measures if not close(result, name, getattr(exact, name))] == []
    assert result.pmf(range(5)) == pytest.approx(exact.pmf(range(5)), abs=0.01)


@pytest.mark.parametrize(("stations", "throughput"), [(2, 2 / 3), (3, 0.5641026), (4, 0.5147755)])
def test_saturated_lines(stations, throughput):
    assert close(
        simulate(q.Line(q.Poisson(1e9), [S(M, capacity=1)] * stations)), "throughput", throughput
    )


def test_communication_blocking_with_no_buffer_serves_one_at_a_time():
    result = simulate(q.Line(q.Poisson(1e9), [S(M, capacity=1)] * 2, "communication"))
    assert close(result, "throughput", 0.5) and close(result, "p_blocked", np.array([0.5, 0]))


def test_a_scipy_law_follows_pollaczek_khinchine():
    result = simulate(q.Queue(q.Poisson(0.7), scipy.stats.uniform(0, 2)))
    assert close(result, "mean_wait", 0.7 * (4 / 3) / (2 * 0.3))


def test_very_short_runs_of_a_line_are_not_biased():
    line = q.Line(q.Poisson(0.5), [S(M)] * 3)
    assert close(simulate(line, customers=1, replications=1500, warmup=100), "mean_number", 1)


def test_closed_models():
    result = simulate(q.ClosedLine([S(M)] * 3, [0, 4, 0]))  # every state is equally likely
    assert close(result, "throughput", 4 / 6) and close(result, "mean_flow_time", 6)
    assert result.pmf(range(5))[1] == pytest.approx(np.array([5, 4, 3, 2, 1]) / 15, abs=0.01)
    blocking = simulate(q.ClosedLine([S(M, capacity=1), S(M)], [0, 3]))
    assert close(blocking, "throughput", 2 / 3) and close(
        blocking, "p_blocked", np.array([0, 1 / 3])
    )
    desks = [S(q.Deterministic(time)) for time in (1, 2, 6)]
    tour = simulate(q.Network(desks, [[1, 2], [0], [0]], [1, 0, 0]))
    assert tour.mean_number == pytest.approx([0.2, 0.2, 0.6])


@pytest.mark.parametrize(
    ("queue", "customers"),
    [(q.Queue(q.Poisson(0.9), M), 4000), (q.Queue(q.Poisson(95), H2, 100, capacity=110), 500)],
)
@pytest.mark.filterwarnings("ignore:p_loss is too rare")
def test_intervals_cover_the_truth(queue, customers):
    truth = q.steady_state(queue, method="exact").mean_number
    results = [simulate(queue, seed=s, customers=customers, replications=10) for s in range(150)]
    covered = [abs(r.mean_number - truth) < r.half_width["mean_number"] for r in results]
    assert 0.88 < np.mean(covered) < 0.995  # 0.95, give or take three standard errors


@given(st.integers(1, 3), st.sampled_from([1e-6, 1e6]), st.sampled_from(q.models.BLOCKING))
def test_invariants(servers, unit, blocking):
    def result(unit):
        stations = [S(H2.scaled(unit), servers, 3), S(M.scaled(unit), 1, 2)]
        line = q.Line(q.Erlang(2, mean=unit), stations, blocking)
        return simulate(line, customers=300, replications=2, warmup=50)

    state, n = result(1), np.arange(5)
    assert state.pmf(n).sum(axis=1) == pytest.approx([1, 1])
    assert state.pmf(n) @ n == pytest.approx(state.mean_number)
    assert state.mean_number.sum() == pytest.approx(state.throughput * state.mean_flow_time)
    assert result(unit).throughput * unit == pytest.approx(state.throughput)


def test_memory_does_not_grow_with_the_run():
    peaks = []
    for customers in (10, 10**4, 10**6):
        tracemalloc.start()
        simulate(q.Queue(q.Poisson(0.8), M), customers=customers, replications=2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_an_event_that_was_never_seen_has_an_interval():
    result = simulate(q.Queue(q.Poisson(0.1), M, capacity=20))
    assert result.p_loss == 0 < result.half_width["p_loss"]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (q.Queue(q.Poisson(10), M, 8), "load is 1.25"),
        (q.Line(q.Poisson(0.7), [S(M), S(M, capacity=1)]), "blocking after it"),
        (q.Line(q.Poisson(0.51), [S(M), S(M, capacity=1)], "communication"), "load is 1.0"),
        (q.Line(q.Poisson(0.7), [S(M, 2), S(M), S(M, capacity=1)]), "station 1"),
        (q.Line(q.Poisson(0.7), [S(M, math.inf), S(M, 1, 1), S(M, 1, 1)]), "station 0"),
        (q.Line(q.Poisson(2), [S(M, capacity=3), S(M.scaled(1.2))]), "station 1"),
        (q.ClosedLine([S(M, capacity=2)] * 2, [2, 2]), "deadlock"),
        (q.Network([S(M), S(M, 1, 1), S(M, 1, 1)], [[1], [2], [1, 0]], [3, 0, 0]), r"\[1, 2\]"),
    ],
)
def test_no_steady_state(model, message):
    with pytest.raises(q.UnstableError, match=message):
        simulate(model)


def test_lines_that_only_just_settle():
    assert close(simulate(q.Line(q.Poisson(0.63), [S(M), S(M, capacity=1)])), "throughput", 0.63)
    thinned = q.Line(q.Poisson(4), [S(M, capacity=1), S(M)])
    assert close(simulate(thinned), "throughput", 0.8)
    clock = q.Deterministic(0.1)
    paced = simulate(q.Line(clock, [S(clock), S(clock, capacity=1)]))
    assert paced.mean_flow_time == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (q.Queue(q.Poisson(0.99999), M), {}, "method='exact'"),
        (q.Queue(q.Poisson(0.5), M), {"customers": 0}, "customers"),
        (q.Queue(q.Poisson(0.5), M), {"warmup": -1}, "warmup"),
        (q.Queue(q.Deterministic(0), M, capacity=2), {}, "every gap is 0"),
        (q.Network([S(M)] * 2, [[1], [1]], [1, 0]), {}, "nobody visits station 0"),
        (q.ClosedLine([S(q.Deterministic(0))], [1]), {}, "no time"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(q.ModelError, match=message):
        simulate(model, **options)
