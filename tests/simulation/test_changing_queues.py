"""Paths, flow times and steady states of queues with patience, shifts or laws that change."""

import math
import tracemalloc

import ciw
import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import qlib as q

M, D, INF = q.Exponential, q.Deterministic, math.inf
ONE = q.Schedule([0], [1])


def path(queue, customers, seed=1):
    result = q.sample_path(queue, customers, seed=seed)
    return result.arrival[:, 0], result.start[:, 0], result.departure[:, 0], result.lost


def steady(queue, **options):
    return q.steady_state(queue, "simulation", **{"seed": 1} | options)


def assert_near(result, **truths):
    """Within two half-widths, which is about four standard errors."""
    for name, truth in truths.items():
        assert np.all(abs(getattr(result, name) - truth) <= 2 * result.half_width[name] + 1e-9), (
            name
        )


def test_no_servers_on_duty():
    queue = q.Queue(q.Trace([1]), q.Trace([2]), q.Schedule([0, 5], [0, 1]))
    assert path(queue, 1)[1:3] == ([5], [7])


def test_services_under_way_outlast_their_shift():
    queue = q.Queue(q.Trace([0, 0, 0]), q.Trace([2, 4, 1]), q.Schedule([0, 1], [2, 1]))
    assert path(queue, 3)[1].tolist() == [0, 0, 4]


@pytest.mark.parametrize(("gap", "servers"), [(1, 1), (0.1, 3)])
def test_departures_come_before_arrivals(gap, servers):
    queue = q.Queue(D(gap), D(round(gap * servers, 9)), q.Schedule([0], [servers]), servers)
    assert path(queue, 1_000)[3] == 0


def test_capacity_counts_the_one_in_service():
    assert path(q.Queue(q.Trace([1, 0, 0, 0]), D(1), ONE, capacity=3), 4)[3] == 1


def test_who_gives_up_starts_and_leaves_at_that_moment():
    queue = q.Queue(q.Trace([1, 1, 1]), D(4), patience=q.Trace([0, 1.5, 2]))
    result = q.sample_path(queue, 3)
    assert result.start.ravel().tolist() == [1, 3.5, 5]  # the third is reached just in time
    assert result.departure.ravel().tolist() == [5, 3.5, 9]
    assert result.abandoned.ravel().tolist() == [False, True, False]
    assert q.flow_times(queue, 3, "simulation", replications=2).mean.tolist() == [4, 1.5, 6]


@pytest.mark.parametrize(
    ("servers", "capacity", "patient", "shifts"),
    [(1, INF, False, False), (3, 6, False, False), (40, INF, False, False), (2, 5, True, True)],
)
def test_replayed_traces_match_ciw(servers, capacity, patient, shifts):
    rng, n = np.random.default_rng(servers), 600
    gaps, services = rng.exponential(0.7 / servers, n), rng.lognormal(-0.5, 1, n)
    patience = rng.uniform(0, 4, n)
    # Ciw brings on a whole new crew at each change, so the rules agree only for a first opening.
    staff = q.Schedule([0, 3], [0, servers]) if shifts else servers
    capacity = INF if shifts else capacity
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps.tolist(), INF])],
        service_distributions=[ciw.dists.Sequential(services.tolist())],
        number_of_servers=[ciw.Schedule([0, servers], [3, 1e9]) if shifts else servers],
        queue_capacities=[capacity - servers],
        reneging_time_distributions=[None if patient else ciw.dists.Sequential(patience.tolist())],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(1e5)
    records = sorted(simulation.get_all_records(), key=lambda each: each.id_number)
    admitted = [each for each in records if each.record_type != "rejection"]
    queue = q.Queue(
        q.Trace(gaps), q.Trace(services), staff, capacity, None if patient else q.Trace(patience)
    )
    arrival, start, departure, lost = path(queue, n)
    assert lost == n - len(admitted)
    assert patient or (start == departure).any()
    np.testing.assert_allclose(arrival, [each.arrival_date for each in admitted])
    np.testing.assert_allclose(start - arrival, [each.waiting_time for each in admitted], atol=1e-9)
    np.testing.assert_allclose(departure, [each.exit_date for each in admitted])


@given(st.integers(0, 999), st.lists(st.integers(0, 3), min_size=1, max_size=4), st.booleans())
def test_every_path_obeys_the_rules(seed, counts, patient):
    shifts = q.Schedule(range(len(counts) + 1), [*counts, 2], period=len(counts) + 1)
    queue = q.Queue(q.Poisson(3), q.Erlang(2, mean=1), shifts, 8, None if patient else D(1.5))
    arrival, start, departure, lost = path(queue, 150, seed)
    served = departure > start
    assert arrival.size + lost == 150
    assert np.all(np.diff(start[served]) >= 0)
    np.testing.assert_allclose((start - arrival)[~served], 1.5)
    t = np.unique([arrival, start, departure])[:, None] + 1e-9
    busy = ((start <= t) & (t < departure)).sum(axis=1)
    waiting = ((arrival <= t) & (t < start)).sum(axis=1)
    starting = (served & (abs(start - t) < 2e-9)).any(axis=1)
    on_duty = shifts(t[:, 0])
    assert np.all(busy + waiting <= 8)
    assert np.all((busy >= on_duty)[waiting > 0])
    assert np.all((busy <= on_duty)[starting])


def test_short_deadlines_survive_among_long_ones():
    # The line never empties, so the deadlines of those already served pile up and are cleared.
    patience = q.Empirical([0.5, 1e6, 2e6, 3e6])
    arrival, start, departure, _ = path(q.Queue(q.Poisson(5), M(mean=1), 1, 20, patience), 20_000)
    served = departure > start
    np.testing.assert_allclose((start - arrival)[~served], 0.5)
    assert np.mean(~served) == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("ask", [q.sample_path, lambda m, n: q.flow_times(m, n, "simulation")])
@pytest.mark.parametrize(
    ("queue", "message"),
    [
        (q.Queue(q.Poisson(1), M(mean=1), q.Schedule([0, 5], [1, 0])), "0 for good from time 5"),
        (q.Queue(q.Poisson(1), M(mean=1), q.Schedule([0, 5], [0, 0], 9), 2), "0 for good"),
        (q.Queue(q.Poisson(q.Schedule([0, 5], [1, 0])), M(mean=1)), "stop for good"),
        (q.Queue(q.Poisson(lambda t: float(t < 5)), M(mean=1)), "stop for good"),
        (q.Queue(q.Poisson(lambda t: 5 - t), M(mean=1)), "at time 5"),
        (q.Queue(q.Trace([1, 2]), M(mean=1), q.Schedule([0, 1], [1, 2], 2)), "Trace"),
        (q.Queue(q.Poisson(1), q.Trace([1, 2]), ONE), "Trace"),
        (q.Queue(q.Poisson(1), M(mean=1), patience=q.Trace([1, 2])), "Trace"),
    ],
)
def test_a_run_that_cannot_finish_says_why(ask, queue, message):
    with pytest.raises(q.ModelError, match=message):
        ask(queue, 100)


def test_a_fault_that_is_never_reached_does_no_harm():
    assert path(q.Queue(q.Poisson(lambda t: 100 * (3 - t)), M(mean=1)), 400)[0][-1] < 3
    rates = [3, 2, 1, 1]
    queue = q.Queue(q.StateDependent(lambda n: M(rate=rates[n])), M(mean=1), capacity=3)
    assert_near(steady(queue, customers=10_000), mean_number=33 / 16)


@pytest.mark.parametrize("line", [False, True])
def test_arrivals_are_poisson_on_the_clock_of_their_rate(line):
    arrivals, station = q.Poisson(lambda t: 50 * (1 + math.sin(t))), q.Station(D(0.01))
    model = q.Line(arrivals, [station] * 2) if line else q.Queue(arrivals, D(0.01))
    t = path(model, 5_000)[0]
    gaps = np.diff(50 * (t + 1 - np.cos(t)), prepend=0)
    assert scipy.stats.kstest(gaps, "expon").pvalue > 0.01


def test_arrivals_begin_after_a_long_silence():
    assert 1_000 < path(q.Queue(q.Poisson(lambda t: 5.0 * (t > 1_000)), M(mean=1)), 5)[0][0] < 1_003


@pytest.mark.parametrize("service", [q.TimeVarying, q.StateDependent])
def test_flow_times_of_a_law_that_does_not_really_change(service):
    law = q.Erlang(2, mean=1.5)
    exact = q.flow_times(q.Queue(q.Erlang(2, mean=1), law, 2, 5), 12, "exact", initial=3)
    queue = q.Queue(q.StateDependent(lambda n: q.Erlang(2, mean=1)), service(lambda _: law), 2, 5)
    result = q.flow_times(queue, 12, "simulation", initial=3, seed=1, replications=20_000)
    assert_near(result, mean=exact.mean, variance=exact.variance)


def test_later_arrivals_hurry_an_earlier_service():
    queue = q.Queue(q.Poisson(1), q.StateDependent(lambda n: M(rate=n)), capacity=2)
    assert_near(q.flow_times(queue, 1, "simulation", seed=1), mean=1 / 2 + 1 / 2 * 1 / 2)


def test_flow_times_do_not_depend_on_the_workers():
    queue = q.Queue(q.Poisson(lambda t: 2 + math.sin(t)), M(mean=1), 2, patience=D(2))
    one, two = (
        q.flow_times(queue, 60, "simulation", seed=1, replications=20_000, workers=workers)
        for workers in (1, 2)
    )
    assert one.to_frame().equals(two.to_frame())


def test_erlang_a():
    state = steady(q.Queue(q.Poisson(102), M(mean=1), 100, patience=M(mean=1)))
    assert_near(state, p_wait=0.5917186, p_abandon=0.0499180, mean_number=102)
    n = np.arange(400)
    np.testing.assert_allclose(state.pmf(n), scipy.stats.poisson(102).pmf(n), atol=1e-3)


def test_fixed_patience():
    # Level crossing: the offered wait has density p0 λ exp((λ - μ) x) up to the patience, 2.
    rate, rise = 1.5, math.exp(0.5 * 2)
    empty = 1 / (1 + rate * (rise - 1) / 0.5 + rate * rise)
    state = steady(q.Queue(q.Poisson(rate), M(mean=1), patience=D(2)))
    assert_near(state, utilization=1 - empty, p_abandon=empty * rate * rise)


@pytest.mark.parametrize(("capacity", "patience"), [(7, M(mean=3)), (INF, None)])
def test_agrees_with_the_exact_steady_state(capacity, patience):
    arrival = q.StateDependent(lambda n: q.Coxian([9, 8 / (n + 1)], [(n + 1) / (n + 2)]))
    service = q.StateDependent(
        lambda n: q.HyperExponential([1 / (n + 1), n / (n + 1)], [0.4, 1 + n / 4])
    )
    queue = q.Queue(arrival, service, 2, capacity, patience)
    exact, state = q.steady_state(queue, "exact"), steady(queue)
    assert_near(state, **{name: getattr(exact, name) for name in exact.measures})
    assert state.pmf(np.arange(200)).sum() == pytest.approx(1)


def test_a_queue_that_fills_slowly_is_given_time():
    queue = q.Queue(q.Poisson(2), M(mean=1), patience=M(mean=3_000))
    assert_near(steady(queue, customers=5_000, replications=10), mean_queue=3_000)


@pytest.mark.parametrize(
    ("queue", "number"),
    [
        # A slight overload climbs until the wait is the patience. Little's law gives the number.
        (q.Queue(q.Erlang(50, mean=1), D(1.005), patience=D(300)), 299),
        (q.Queue(D(1), D(1.0001), patience=D(50)), 50.5),
        (q.Queue(D(1), D(1), patience=D(1e8)), 1),
    ],
)
def test_the_warm_up_allows_for_regular_times(queue, number):
    state = steady(queue, customers=30_000, replications=6)
    assert state.mean_number == pytest.approx(number, rel=0.01)


def test_a_few_very_patient_customers_need_no_long_warm_up():
    queue = q.Queue(q.Poisson(2), M(mean=1), patience=q.Empirical([1] * 9 + [1e9]))
    assert steady(queue, customers=1_000).details["warmup"] < 1_000


@pytest.mark.parametrize("service", [D(0), q.Trace([0, 0])])
def test_initial_customers_who_need_no_time_make_room_for_the_first(service):
    queue = q.Queue(q.Trace([1]), service, capacity=1)
    assert q.flow_times(queue, 1, "simulation", initial=1, replications=2).mean.tolist() == [0]


def test_memory_does_not_follow_the_number_of_state_dependent_arrivals():
    queue = q.Queue(q.StateDependent(lambda n: M(rate=100 if n else 1e-3)), M(mean=1), capacity=5)
    q.transient(queue, [1], "simulation", replications=2)
    tracemalloc.start()
    q.transient(queue, [300], "simulation", replications=200, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 8 * 10_000  # 10,000 times for each replication, and many need more


@pytest.mark.parametrize("replications", [1, 8])
def test_steady_intervals_cover_the_truth(replications):
    queue = q.Queue(q.Poisson(5), M(mean=1), 4, patience=M(mean=1))
    options = {"replications": replications, "customers": 16_000 // replications}
    states = [steady(queue, seed=seed, **options) for seed in range(150)]
    assert (
        0.9 <= np.mean([abs(s.mean_number - 5) <= s.half_width["mean_number"] for s in states]) < 1
    )


@pytest.mark.parametrize(
    ("rate", "patience"),
    [
        (lambda n: 1.5, None),
        (lambda n: (n + 1) / (n + 2), None),
        (lambda n: 0.1 if n < 50 else 2, None),
        (lambda n: 2.0**n, None),
        (lambda n: 1 + 2 * n, M(mean=1)),
    ],
)
def test_state_dependent_overload_is_refused(rate, patience):
    queue = q.Queue(q.StateDependent(lambda n: M(rate=rate(n))), M(mean=1), patience=patience)
    with pytest.raises(q.UnstableError, match="load"):
        steady(queue)
