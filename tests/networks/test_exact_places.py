"""``exact`` for stations, classes and groups, against a plain chain and closed forms."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qlib as q
from tests.networks.plain_chain import Plain
from tests.networks.small_models import KINDS, small

M, P, S = q.Exponential, q.Poisson, q.Schedule
CLINIC = (
    [q.Station(M(rate=2), 2, name="doctors"), q.Station(M(rate=1), name="tests")],
    [[0, 0.4], [1, 0]],
)
TRIAGE = [
    q.CustomerClass(P(S([0, 2], [0.5, 1.25])), M(rate=1)),
    q.CustomerClass(P(S([0, 2], [1.5, 3.75])), M(rate=2), M(mean=2)),
]


def columns(result, name):
    return np.reshape(getattr(result, name), (len(getattr(result, "time", [0])), -1))


@pytest.mark.parametrize(
    ("model", "time", "means"),
    [
        (q.Queue(P(1, batch=[0.5, 0, 0.5]), M(rate=1), 3), 4, 2.744588),
        (q.OpenNetwork({0: P(S([0, 3], [1, 3]))}, *CLINIC), 6, [3.347353, 1.971740]),
        (
            q.Line(P(2), [q.Station(M(rate=1), capacity=n) for n in (3, 2, 2)]),
            5,
            [2.464352, 1.196769, 0.773647],
        ),
        (q.PriorityQueue(TRIAGE, servers=2), 4, [1.502877, 3.283908]),
    ],
)
def test_reference_values(model, time, means):
    result = q.transient(model, [time])
    assert result.method == "exact"
    assert_allclose(result.mean_number[0], means, atol=6e-7, rtol=0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_in_time_it_is_the_plain_chain(kind, seed):
    model, times = small(kind, seed), [0, 1, 2, 3.5]
    count = Plain(model).count
    initial = None if kind == "loop" else [2, 1, 0][:count]
    result = q.transient(model, times, "exact", initial=2 if count == 1 else initial or 0)
    for k, (states, p) in enumerate(Plain(model).laws(times, initial)):
        number = states.sum(axis=2)
        assert_allclose(columns(result, "mean_number")[k], p @ number, atol=1e-8)
        assert_allclose(
            columns(result, "variance_number")[k], p @ (number - p @ number) ** 2, atol=1e-7
        )
        assert_allclose(columns(result, "mean_queue")[k], p @ states[:, :, 0], atol=1e-8)
        assert_allclose(np.ravel(result.pmf(1)[k]), p @ (number == 1), atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_the_steady_state_is_the_plain_chains(kind, seed):
    model = small(kind, seed, changing=False)
    state, (states, p) = q.steady_state(model, "exact"), Plain(model).steady()
    assert_allclose(state.mean_number, np.squeeze(p @ states.sum(axis=2)), atol=1e-9)
    assert_allclose(state.p_empty, np.squeeze(p @ (states.sum(axis=2) == 0)), atol=1e-9)


def test_unlimited_room_is_listed_far_enough():
    model = q.OpenNetwork({0: P(S([0, 3], [1, 4]))}, *CLINIC)
    *_, (states, p) = Plain(model, most=50).laws([3, 7])
    result = q.transient(model, [7], "exact")
    assert_allclose(result.mean_number[0], p @ states.sum(axis=2), atol=1e-7, rtol=0)
    assert result.details["lost_mass"] < 1e-8


def test_unlimited_servers_hold_poisson_numbers_under_a_smooth_rate():
    ward = [q.Station(M(mean=mean), math.inf) for mean in (1, 2)]
    model = q.OpenNetwork({0: P(lambda t: 6 + 4 * np.sin(t))}, ward, [[0.1, 0.5], [0.6, 0]])
    times = np.linspace(0, 9, 7)
    load = q.offered_load(model, times)
    for method in ("exact", "decomposition", "gaussian"):
        result = q.transient(model, times, method)
        assert_allclose([result.mean_number, result.variance_number], [load, load], atol=2e-5)
    assert_allclose(q.transient(model, times, "exact").mean_number, load, atol=1e-7, rtol=0)


@pytest.mark.parametrize("patience", [None, M(mean=2)])
def test_one_station_or_one_class_is_a_queue(patience):
    calls, rota = P(S([0, 2], [2, 5])), S([0, 1, 3], [4, 2, 3])
    queue = q.transient(q.Queue(calls, M(mean=1), rota, 9, patience), [1, 2.5, 4], "exact", 3)
    network = q.OpenNetwork({0: calls}, [q.Station(M(mean=1), rota, 9, patience)], [[0]])
    for method in ("exact", "decomposition"):
        result = q.transient(network, queue.time, method, [3]).of(0)
        for name in (*queue.measures, *queue.further):
            assert_allclose(getattr(result, name), getattr(queue, name), atol=2e-6, err_msg=name)
        assert_allclose(
            result.service_level(0.5, False), queue.service_level(0.5, False), atol=2e-6
        )
    alone = q.PriorityQueue([q.CustomerClass(calls, M(mean=1), patience)], rota, 9, True)
    assert_allclose(q.transient(alone, queue.time, initial=3).lost[:, 0], queue.lost, atol=1e-8)


@pytest.mark.parametrize("preemptive", [False, True])
@pytest.mark.parametrize("loads", [(0.3, 0.6), (0.2, 0.25, 0.3)])
def test_cobhams_formula(loads, preemptive):
    classes = [q.CustomerClass(P(load / (k + 1)), M(mean=k + 1)) for k, load in enumerate(loads)]
    queue = q.PriorityQueue(classes, preemptive=preemptive)
    chain, formula = q.steady_state(queue, "exact"), q.steady_state(queue, "formula")
    for name in chain.measures:
        assert_allclose(
            getattr(chain, name), getattr(formula, name), atol=1e-6, rtol=0, err_msg=name
        )
    means = np.arange(1, len(loads) + 1)
    work = np.dot(loads, means) / (1 - sum(loads))  # whoever goes first
    assert chain.mean_number @ means == pytest.approx(work, abs=1e-6)


def test_groups_at_one_server():
    # The mean number is load / (1 - load) times E[X (X + 1)] / 2 E[X].
    state = q.steady_state(q.Queue(P(0.45, batch=[0.5, 0, 0.5]), M(mean=1)))
    assert (state.method, state.mean_number) == ("exact", pytest.approx(9 * 7 / 4, abs=1e-6))
    assert state.p_wait == pytest.approx(1 - 0.1 / 2)


def test_the_product_form_is_the_chains():
    network = q.OpenNetwork({0: P(1.2), 1: P(0.02)}, *CLINIC)
    roomy = replace(network, stations=[replace(each, capacity=10**4) for each in network.stations])
    product, chain = q.steady_state(network), q.steady_state(roomy)
    assert "product" in product.details and "states" in chain.details
    for name in (*product.measures, "variance_number"):
        assert_allclose(getattr(product, name), getattr(chain, name), atol=1e-6, err_msg=name)


def test_a_closed_line_without_blocking_has_a_product_form():
    ring = [q.Station(M(mean=1), 2), q.Station(M(mean=3), math.inf), q.Station(M(mean=0.4))]
    loop = q.ClosedLine(ring, [7, 0, 0])
    state, (states, p) = q.steady_state(loop), Plain(loop).steady()
    assert_allclose(state.mean_number, p @ states.sum(axis=2))
    assert state.throughput == pytest.approx(p @ states[:, 0, 1])
    many = q.steady_state(q.ClosedLine([q.Station(M(mean=1e-3))] * 40, [100] * 40))
    assert_allclose(many.mean_number, 100)
    assert many.throughput == pytest.approx(1e3 * 4000 / 4039)


def test_a_line_of_single_servers_has_one_answer_from_both_chains():
    from qlib.exact.network import steady_state

    line = q.Line(P(0.5), [q.Station(M(mean=1), capacity=n) for n in (math.inf, 2, 3)])
    ours, theirs = steady_state(line), q.steady_state(line, "exact")
    for name in theirs.measures:
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7, err_msg=name)


def test_three_busy_stations_need_the_iteration():
    desks = [q.Station(M(mean=0.6), capacity=10**3)] * 3
    network = q.OpenNetwork({0: P(1)}, desks, np.eye(3, k=1))
    assert_allclose(q.steady_state(network, "exact").mean_number, 1.5, atol=1e-6, rtol=0)


@settings(max_examples=10)
@given(st.sampled_from(KINDS), st.integers(0, 10**6))
def test_counts_balance_and_chances_sum_to_1(kind, seed):
    model = small(kind, seed)
    result = q.transient(model, [0, 1.5, 3], "exact")
    assert_allclose(result.pmf(np.arange(9)).sum(axis=-1), 1)
    assert_allclose(result.mean_queue + result.mean_busy, result.mean_number, atol=1e-12)
    if kind == "network":  # those who come to a station were sent to it
        routing, retry = model.chances
        doors = {i: law for i, law in model.arrivals.items()}
        free = q.OpenNetwork(doors, [q.Station(M(mean=1e12), math.inf)] * len(routing), 0 * routing)
        sent = result.served @ routing + (result.abandoned + result.lost) @ retry
        assert_allclose(result.arrived, q.offered_load(free, result.time) + sent, atol=1e-7)
    if kind in ("line", "loop"):
        assert_allclose(result.arrived[:, 1:], result.served[:, :-1], atol=1e-8)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_rescaling_time_changes_no_number(unit):
    def clinic(unit):
        stations = [
            replace(each, service=each.service.scaled(unit), capacity=40) for each in CLINIC[0]
        ]
        return q.OpenNetwork({0: P(1 / unit)}, stations, CLINIC[1])

    for method in ("exact", "decomposition"):
        ours, theirs = (q.transient(clinic(u), [2 * u, 5 * u], method) for u in (unit, 1))
        assert_allclose(ours.mean_number, theirs.mean_number, atol=1e-6)
    assert_allclose(q.steady_state(clinic(unit)).mean_number, q.steady_state(clinic(1)).mean_number)


@pytest.mark.parametrize("capacity", [20, math.inf])
def test_a_large_chain_is_refused(capacity):
    network = q.OpenNetwork(
        {0: P(0.9)}, [q.Station(M(mean=1), capacity=capacity)] * 12, np.eye(12, k=1)
    )
    with pytest.raises(q.TooLargeError, match=r"250,000 states.*simulation"):
        q.transient(network, [50], "exact")


def test_a_wait_that_others_can_lengthen_is_left_to_simulation():
    result = pickle.loads(pickle.dumps(q.transient(q.PriorityQueue(TRIAGE, 2), [1])))
    assert result.served.shape == (1, 2)
    with pytest.raises(q.UnsupportedError, match="Use 'simulation'"):
        _ = result.mean_wait
