import itertools
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qlib as q
from qlib.planning.erlang import erlang_c_level, erlang_c_servers
from qlib.planning.search import Search, fewest
from qlib.planning.staffing import assess

ONE = q.Exponential(mean=1)
RUSH = q.Poisson(q.Schedule([0, 3, 5, 8], [4, 9, 0, 2]))
DAY = {"horizon": 11, "interval": 4, "within": 0.2, "target": 0.8}


def checked(queue, plan, servers, initial=0):
    """The service levels as a user would find them: one run, and a plain weighted average."""
    queue = replace(queue, servers=q.Schedule(plan.servers.starts, servers))
    times = np.concatenate(
        [a + (b - a) * (np.arange(120) + 0.5) / 120 for a, b in itertools.pairwise(plan.edges)]
    )
    level = q.transient(queue, times, "exact", initial).service_level(plan.within)
    rate = np.array([queue.arrival.rate_at(t) for t in times]) + 1e-300
    levels = np.average(level.reshape(-1, 120), weights=rate.reshape(-1, 120), axis=1)
    return np.where(plan.arrivals > 0, levels, 1)


@pytest.mark.parametrize(
    ("queue", "options"),
    [
        (q.Queue(RUSH, ONE), {}),
        (q.Queue(RUSH, ONE), {"within": 0, "target": 0.99, "initial": 12}),
        (q.Queue(RUSH, ONE), {"within": 2.5, "interval": 2, "horizon": 5}),
        (q.Queue(RUSH, ONE), {"within": 0.5, "interval": 2.5, "horizon": 7.5, "max_servers": 9}),
        (q.Queue(RUSH, ONE, capacity=11, patience=ONE), {}),
        (q.Queue(RUSH, q.fit_moments(0.5, 3)), {}),
        (q.Queue(q.Poisson(lambda t: 3 + 2 * math.sin(t)), ONE), {"horizon": 8}),
    ],
)
def test_the_plan_holds_and_is_lean(queue, options):
    plan = q.staff(queue, **DAY | options)
    servers, initial = plan.servers.values, options.get("initial", 0)
    assert plan.method == "exact"
    assert plan.service_level.min() >= plan.target
    assert servers.max() <= options.get("max_servers", queue.capacity)
    assert plan.service_level == pytest.approx(checked(queue, plan, servers, initial), abs=5e-4)
    for k in np.flatnonzero(servers):
        fewer = servers - (np.arange(servers.size) == k)
        assert checked(queue, plan, fewer, initial).min() < plan.target


def test_long_steady_intervals_need_what_erlang_c_says():
    plan = q.staff(q.Queue(q.Poisson(10), q.Exponential(mean=3)), 3000, 1000, 1 / 3, 0.8)
    assert plan.servers.values.tolist() == [erlang_c_servers(10, 3, 1 / 3, 0.8)] * 3
    assert plan.service_level[-1] == pytest.approx(erlang_c_level(35, 10, 3, 1 / 3), abs=1e-6)


def test_a_function_that_jumps_is_weighted_as_its_schedule_is():
    burst = q.Schedule([0, 1.37, 1.41], [2, 150, 2])
    function, schedule = (
        assess(q.Queue(q.Poisson(rate), ONE, servers=5), 4, 4, 0.2, 0.8)
        for rate in (lambda t: 150 if 1.37 <= t < 1.41 else 2, burst)
    )
    assert function.arrivals == pytest.approx(schedule.arrivals)
    assert function.service_level == pytest.approx(schedule.service_level, abs=1e-3)


def test_closed_hours_need_nobody():
    queue = q.Queue(q.Poisson(q.Schedule([0, 4, 8], [0, 3, 0])), ONE)
    plan = q.staff(queue, 16, 4, 0, 0.8)
    assert (plan.servers.values > 0).tolist() == [False, True, False, False]
    assert plan.arrivals == pytest.approx([0, 12, 0, 0])


@settings(max_examples=6)
@given(st.lists(st.integers(0, 8), min_size=3, max_size=3), st.sampled_from([1e-6, 1e6]))
def test_the_unit_of_time_does_not_matter(rates, unit):
    def plan(u):
        arrival = q.Poisson(q.Schedule(np.arange(3) * 2 * u, np.divide(rates, u)))
        return q.staff(q.Queue(arrival, ONE.scaled(u)), 6 * u, 2 * u, 0.3 * u, 0.8)

    first, second = plan(1), plan(unit)
    assert second.servers.values.tolist() == first.servers.values.tolist()
    assert second.service_level == pytest.approx(first.service_level, abs=1e-6)


@pytest.mark.parametrize("patience", [None, ONE])
@pytest.mark.parametrize("within", [0, 0.5, 3])
def test_simulation_agrees_with_the_chain(patience, within):
    servers = q.Schedule([0, 2, 4, 6], [6, 2, 0, 7])
    queue = q.Queue(RUSH, q.Erlang(2, mean=1), servers, patience=patience)
    exact, simulated = (
        assess(queue, 10, 2, within, 0.8, initial=7, method=method, seed=1, replications=4000)
        for method in ("exact", "simulation")
    )
    error = np.abs(simulated.service_level - exact.service_level)
    assert (error <= 2 * simulated.half_width["service_level"] + 1e-3).all()


def test_other_laws_are_simulated_and_the_plan_holds_on_fresh_days():
    queue = q.Queue(RUSH, stats.lognorm(0.8))
    plan = q.staff(queue, **DAY, seed=1)
    assert (plan.method, plan.seed) == ("simulation", 1)
    assert (plan.service_level - plan.half_width["service_level"]).min() >= 0.8
    assert q.staff(queue, **DAY, seed=1).servers == plan.servers
    assert assess(replace(queue, servers=plan.servers), **DAY, seed=2).service_level.min() >= 0.8


def test_clockwork_needs_just_its_load():
    queue = q.Queue(q.Deterministic(1), q.Deterministic(3))
    assert q.staff(queue, 40, 20, 0, 0.99, replications=2).servers.values.tolist() == [3, 3]


def test_a_large_chain_is_simulated_or_refused():
    queue = q.Queue(q.Poisson(200), q.Erlang(4, mean=1))
    assert q.staff(queue, **DAY, seed=1, replications=20).method == "simulation"
    with pytest.raises(q.TooLargeError, match="simulation"):
        q.staff(queue, **DAY, method="exact")


@given(st.integers(0, 60), st.integers(0, 40))
def test_fewest(answer, guess):
    assert fewest(lambda n: n >= answer, guess, 40) == min(answer, 40)


@given(st.lists(st.integers(1, 30), min_size=1, max_size=6))
def test_the_search_ends_sound_and_lean_when_neighbours_help_each_other(needs):
    def margin(plan, k):
        return plan[k] + 0.3 * sum(plan[max(k - 1, 0) : k + 2]) - needs[k]

    search = Search(margin, 1, math.inf)
    plan = search.prune(search.repair(search.sweep((5,) * len(needs))))
    assert min(margin(plan, k) for k in range(len(plan))) >= 0
    for j in np.flatnonzero(plan):
        fewer = np.subtract(plan, np.arange(len(plan)) == j)
        assert min(margin(fewer, k) for k in range(len(plan))) < 0


def test_the_result_shows_itself_and_can_be_covered():
    plan = pickle.loads(pickle.dumps(q.staff(q.Queue(RUSH, ONE), **DAY)))
    assert plan.server_time == plan.servers.values @ [4, 4, 3]
    assert plan.plot().figure.axes[1].lines[0].get_ydata() == pytest.approx(plan.service_level)
    assert "80% within 0.2" in plan._repr_html_()
    assert q.cover_shifts(plan, [4, 3]).cost == plan.server_time


@pytest.mark.parametrize(
    ("queue", "options", "message"),
    [
        (q.Queue(RUSH, ONE), {"target": 1}, "impossible"),
        (q.Queue(RUSH, ONE), {"target": 80}, "0.8"),
        (q.Queue(RUSH, ONE), {"max_servers": 5}, "impossible.*max_servers"),
        (q.Queue(RUSH, ONE, capacity=4), {}, "impossible.*capacity"),
        (q.Queue(RUSH, ONE), {"within": -1}, "within"),
        (q.Queue(RUSH, ONE), {"interval": 1e-9}, "intervals"),
        (q.Queue(RUSH, ONE), {"method": "guess"}, "method"),
        (q.Queue(RUSH, ONE), {"method": "simulation", "replications": 10**8}, "replications"),
        (q.Queue(RUSH, q.Deterministic(1)), {"method": "exact"}, "Use 'simulation'"),
        (q.Queue(RUSH, q.Deterministic(1), capacity=50), {}, "finite capacity"),
        (q.Queue(RUSH, q.StateDependent(lambda n: ONE)), {}, "state-dependent"),
        ("M/M/c", {}, "Queue"),
    ],
)
def test_what_cannot_be_planned(queue, options, message):
    with pytest.raises(q.ModelError, match=message):
        q.staff(queue, **DAY | options)


def test_assess_needs_servers_that_keep_to_the_intervals():
    with pytest.raises(q.ModelError, match="multiples"):
        assess(q.Queue(RUSH, ONE, q.Schedule([0, 3], [5, 6])), **DAY)


def test_erlang_c_names_a_bad_mean_service():
    with pytest.raises(q.ModelError, match="mean_service"):
        erlang_c_level(2, 1, -1, 0)


@pytest.mark.parametrize("unit", [1, 0.1])
@pytest.mark.parametrize("servers", [3, 10**9])
def test_simulated_clockwork_is_always_in_time(unit, servers):
    queue = q.Queue(q.Deterministic(unit), q.Deterministic(3 * unit), servers)
    plan = assess(queue, 30 * unit, 10 * unit, 0, 0.8, replications=2)
    assert plan.service_level.tolist() == [1, 1, 1]
