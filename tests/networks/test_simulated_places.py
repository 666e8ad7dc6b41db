"""Simulation of stations, classes and groups, against ``exact``, closed forms and Ciw."""

import math
import pickle

import ciw
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qlib as q
from tests.networks.small_models import KINDS, small

M, P, S, D = q.Exponential, q.Poisson, q.Schedule, q.Deterministic


def assert_near(simulated, truth, names):
    for name in names:
        allowed = 2.3 * simulated.half_width[name] + 1e-7
        assert np.isclose(getattr(simulated, name), getattr(truth, name), 0, allowed).all(), name


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_a_day_agrees_with_the_chain(kind, seed):
    model, times = small(kind, seed), [0, 1, 1.5, 3]
    initial = 0 if kind == "loop" else 2
    exact = q.transient(model, times, "exact", initial)
    simulated = q.transient(model, times, "simulation", initial, seed=seed)
    names = [name for name in exact.further if name not in ("mean_wait", "p_abandon")]
    assert_near(simulated, exact, [*exact.measures, *names])
    assert_allclose(simulated.pmf([0, 2]), exact.pmf([0, 2]), atol=0.025)
    change = simulated.arrived - simulated.served - simulated.abandoned - simulated.lost
    assert_allclose(simulated.mean_number - simulated.mean_number[0], change, atol=1e-9)
    if kind in ("network", "groups"):
        assert_near(simulated, exact, ["mean_wait", "p_abandon"])
        assert_allclose(
            simulated.service_level(0.4, False), exact.service_level(0.4, False), atol=0.025
        )


@pytest.mark.filterwarnings("ignore:.*too rare")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_the_long_run_agrees_with_the_chain(kind, seed):
    model = small(kind, seed, changing=False)
    exact = q.steady_state(model, "exact")
    simulated = q.steady_state(model, "simulation", seed=seed, customers=5000, replications=40)
    assert_near(simulated, exact, [*exact.measures, *exact.further])
    assert_allclose(simulated.pmf([0, 1, 2]), exact.pmf([0, 1, 2]), atol=0.01)


def test_jacksons_network_with_feedback():
    routing, outside = np.array([[0, 0.6, 0.3], [0.2, 0.1, 0.4], [0.25, 0, 0]]), [1, 0, 0.5]
    rates, loads = np.linalg.solve(np.eye(3) - routing.T, outside), np.array([0.6, 0.5, 0.7])
    stations = [q.Station(M(mean=mean)) for mean in loads / rates]
    network = q.OpenNetwork({2: P(0.5), 0: P(1)}, stations, routing)
    state = q.steady_state(network, "simulation", seed=1, customers=20_000)
    assert np.all(
        abs(state.mean_number - loads / (1 - loads)) < 2 * state.half_width["mean_number"]
    )
    assert_allclose(state.throughput, rates, rtol=0.01)
    late = loads * np.exp(-rates * (1 / loads - 1) * 0.5)
    assert_allclose(state.service_level(0.5), 1 - late, atol=0.01)
    assert_allclose(q.steady_state(network).service_level(0.5), 1 - late)
    assert_allclose(state.wait_quantile(0.9), q.steady_state(network).wait_quantile(0.9), rtol=0.05)


@pytest.mark.parametrize(
    ("preemptive", "flows"),
    [
        (False, [1 + 0.45 / 0.7, 2 + 0.45 / (0.7 * 0.4)]),
        (True, [1 + 0.15 / 0.7, 2 / 0.7 + 0.45 / (0.7 * 0.4)]),
    ],
)
def test_cobhams_formula(preemptive, flows):
    # Each class has a load of 0.3. The mean work left on the server is 0.15 + 0.3.
    classes = [q.CustomerClass(P(0.3), D(1)), q.CustomerClass(P(0.15), D(2))]
    queue = q.PriorityQueue(classes, preemptive=preemptive)
    formula = q.steady_state(queue)
    assert_allclose(formula.mean_flow_time, flows)
    assert_near(
        q.steady_state(queue, "simulation", seed=1, customers=20_000), formula, formula.measures
    )
    assert_allclose(q.sample_path(queue, 200_000, seed=1).system_time, flows, rtol=0.02)
    # Late in a day, a newcomer's wait is that until a first start.
    day = q.transient(queue, [150], "simulation", seed=1, replications=4000)
    first = [0.15 / 0.7 if preemptive else 0.45 / 0.7, 0.45 / (0.7 * 0.4)]
    assert np.all(abs(day.mean_wait - first) < 2 * day.half_width["mean_wait"])
    assert_allclose(day.by_interval([50, 150])["mean_wait"], first, rtol=0.03)


def test_unlimited_servers_follow_the_offered_load_with_any_law():
    stations = [q.Station(law, math.inf) for law in (q.Erlang(3, mean=1), q.fit_moments(2, 4))]
    network = q.OpenNetwork(
        {0: P(lambda t: 3 + 2 * np.sin(t), [0.5, 0.5])}, stations, [[0, 0.5], [1, 0]]
    )
    day = q.transient(network, [1, 4, 8], "simulation", seed=1)
    assert np.all(
        abs(day.mean_number - q.offered_load(network, day.time)) < 2 * day.half_width["mean_number"]
    )


def replayed(times):
    return ciw.dists.Sequential([*times, 1e9])


def ciw_records(network):
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(1e8)
    return sorted(simulation.get_all_records(), key=lambda record: record.arrival_date)


@pytest.mark.parametrize("seed", range(3))
def test_a_network_has_the_path_of_ciw(seed):
    rng, servers = np.random.default_rng(seed), [2, 1, 3]
    gaps, services = (
        rng.exponential(1.5, (2, 150)),
        rng.exponential(0.5, (3, 2000)) * np.c_[servers],
    )
    stations = [
        q.Station(q.Trace(each), count) for each, count in zip(services, servers, strict=True)
    ]
    routing = [[0.1, 0.4, 0.3], [0.3, 0, 0.3], [0.2, 0.2, 0]]
    network = q.OpenNetwork({0: q.Trace(gaps[0]), 2: q.Trace(gaps[1])}, stations, routing)
    path = q.sample_path(network, 300, seed=seed)
    visits = path.to_frame().reset_index().sort_values("arrival")

    class Replay(ciw.routing.NodeRouting):
        def next_node(self, individual):
            stops = visits.station[visits.customer == individual.id_number].tolist()
            done = len(individual.data_records) + 1
            return self.simulation.nodes[stops[done] + 1 if done < len(stops) else -1]

    records = ciw_records(
        ciw.create_network(
            arrival_distributions=[replayed(gaps[0]), None, replayed(gaps[1])],
            service_distributions=[*map(replayed, services)],
            number_of_servers=servers,
            routing=ciw.routing.NetworkRouting([Replay() for _ in servers]),
        )
    )
    theirs = [
        (r.id_number, r.node - 1, r.arrival_date, r.service_start_date, r.exit_date)
        for r in records
    ]
    assert_allclose(visits[["customer", "station", "arrival", "start", "departure"]], theirs)
    stays = visits.groupby("customer").agg({"arrival": "min", "departure": "max"})
    assert_allclose(path.flow_time, stays.departure - stays.arrival)
    assert path.mean_flow_time == pytest.approx(path.flow_time.mean())


@pytest.mark.parametrize("preemptive", [False, True])
@pytest.mark.parametrize("servers", [1, 3])
def test_classes_have_the_path_of_ciw(servers, preemptive):
    rng, names = np.random.default_rng(servers), "abc"
    gaps, services = rng.exponential(3.3, (3, 100)), rng.exponential(servers, (3, 100))
    classes = [q.CustomerClass(q.Trace(g), q.Trace(s)) for g, s in zip(gaps, services, strict=True)]
    path = q.sample_path(q.PriorityQueue(classes, servers, preemptive=preemptive), 300)
    ranks = {name: k for k, name in enumerate(names)}
    records = ciw_records(
        ciw.create_network(
            arrival_distributions={name: [replayed(gaps[k])] for name, k in ranks.items()},
            service_distributions={name: [replayed(services[k])] for name, k in ranks.items()},
            number_of_servers=[servers],
            priority_classes=(ranks, ["resume" if preemptive else False]),
        )
    )
    assert any(r.record_type == "interrupted service" for r in records) == preemptive
    ends = [
        (ranks[r.customer_class], r.arrival_date, r.exit_date)
        for r in records
        if r.record_type == "service"
    ]
    assert_allclose(np.column_stack([path.klass, path.arrival, path.departure]), ends)


def test_groups_with_a_capacity_have_the_path_of_ciw():
    services = np.random.default_rng(1).exponential(1, 400)
    path = q.sample_path(q.Queue(P(0.5, [0, 0, 1]), q.Trace(services), 2, 5), 300, seed=1)
    every = q.sample_path(q.Queue(P(0.5, [0, 0, 1]), D(1)), 300, seed=1).arrival[::3, 0]
    records = ciw_records(
        ciw.create_network(
            arrival_distributions=[replayed(np.diff(every, prepend=0))],
            batching_distributions=[ciw.dists.Deterministic(3)],
            service_distributions=[replayed(services)],
            number_of_servers=[2],
            queue_capacities=[3],
        )
    )
    served = sorted((r.id_number, r.exit_date) for r in records if r.record_type == "service")
    assert_allclose(path.departure[:, 0], [end for _, end in served])
    assert path.lost == 300 - len(served) > 0


def test_one_who_is_interrupted_has_only_the_rest_of_its_patience():
    urgent = q.CustomerClass(q.Trace([0, 3]), D(2))
    routine = q.CustomerClass(q.Trace([0.5]), D(5), patience=D(2))
    path = q.sample_path(q.PriorityQueue([urgent, routine], preemptive=True), 3)
    assert path.to_frame().iloc[1].tolist() == [0.5, 2, 1, 3.5, True, 1]


def test_a_line_and_a_cycle_by_hand():
    line = q.Line(q.Trace([0, 0, 0]), [q.Station(D(1)), q.Station(D(3), capacity=1)])
    day = q.transient(line, [0.5, 2.5, 4.5, 20], seed=1, replications=2)
    assert day.mean_number.tolist() == [[3, 0], [2, 1], [1, 1], [0, 0]]
    assert day.mean_wait.tolist() == [[6.5, 0], [4.5, 0], [2.5, 0], [0, 0]]
    cycle = q.Network(
        [q.Station(D(1)), q.Station(D(9)), q.Station(D(9))], [[1, 2], [0], [0]], [math.inf, 0, 0]
    )
    day = q.transient(cycle, [1.5, 3.5], seed=1, replications=2)
    assert day.mean_number.tolist() == [[math.inf, 1, 0], [math.inf, 2, 1]]
    assert day.mean_wait[:, 1].tolist() == [8.5, 15.5]


def test_a_network_of_cycles_agrees_with_its_closed_line():
    ring = [q.Station(stats.uniform(0, 2), capacity=2), q.Station(M(mean=1), S([0, 2], [0, 2]), 3)]
    ours, theirs = (
        q.transient(model, [1, 4], "simulation", seed=1, replications=500).mean_number
        for model in (q.Network(ring, [[1], [0]], [2, 2]), q.ClosedLine(ring, [2, 2]))
    )
    assert_allclose(ours, theirs)
    assert_allclose(ours.sum(axis=1), 4)


def test_a_wait_that_may_never_end_is_said_to():
    classes = [q.CustomerClass(P(2), M(mean=1)), q.CustomerClass(P(1), M(mean=1), M(mean=1))]
    day = q.transient(q.PriorityQueue(classes), [20], "simulation", seed=1, replications=200)
    assert day.p_abandon[0, 1] > 0.98
    assert day.service_level(1)[0, 1] < 0.02
    with pytest.raises(q.TooLargeError, match="earlier classes"):
        _ = day.mean_wait
    shut = q.Station(M(mean=1), S([0, 1], [1, 0]), patience=M(mean=1))
    network = q.OpenNetwork({0: P(1)}, [shut], [[0]], retry=[[1]])
    assert q.transient(network, [2], "simulation", seed=1, replications=20).mean_wait == math.inf


@pytest.mark.parametrize("start", ["steady", "periodic"])
def test_groups_have_settled_starts(start):
    queue = q.Queue(P(S([0, 1], [0.3, 0.3 + 1e-9], period=2), [0.5, 0.5]), M(mean=1))
    day = q.transient(queue, [0], initial=start, seed=1, replications=4000)
    assert abs(day.mean_number[0] - 0.45 / 0.55 * 4 / 3) < 2 * day.half_width["mean_number"][0]


def test_flow_times_in_groups():
    flows = q.flow_times(q.Queue(P(1e-9, [0, 0, 1]), D(1)), 5, seed=1, replications=10)
    assert_allclose(flows.mean, [1, 2, 3, 1, 2], atol=1e-4)


def test_workers_and_pickling_change_nothing():
    model = small("network", 0)
    one, two = (q.transient(model, [1, 3], "simulation", seed=1, workers=n) for n in (1, 2))
    assert_allclose(pickle.loads(pickle.dumps(one)).served, two.served)
