"""Making models with stations, classes and groups, their errors, and how their results look."""

import copy
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qlib as q
from qlib import classical, lattice, particles, reduced, surrogate
from qlib.exact import forward

M, P, S = q.Exponential(mean=1), q.Poisson, q.Station
DESK, LAB = S(M, 2, name="desk"), S(M, name="lab")
CLINIC = q.OpenNetwork({0: P(0.5)}, [DESK, LAB], [[0, 0.5], [1, 0]])
URGENT, ROUTINE = (
    q.CustomerClass(P(0.3), M, name="urgent"),
    q.CustomerClass(P(0.4), M, name="routine"),
)
TRIAGE = q.PriorityQueue([URGENT, ROUTINE])
GROUPS = q.Queue(P(0.2, [0.5, 0.5]), M)


def network(routing, rate=0.1, stations=(DESK, LAB), **more):
    return q.OpenNetwork({0: P(rate)}, stations, routing, **more)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: network([[0, 0.5], [0.7, 0.4]]), r"station 1 \('lab'\) sums to 1.1"),
        (lambda: network([[0, 0], [0, 0]], retry=[[1, 1], [0, 0]]), r"retry for station 0 \('desk"),
        (lambda: network([[0, -0.1], [0, 0]]), "desk.*negative"),
        (lambda: network([[0, math.nan], [0, 0]]), "desk.*finite"),
        (lambda: network([[0, 0.5], [0]]), "lab.*2 stations"),
        (lambda: network([[0, 0.5], [0, 1]]), "Nobody can leave.*lab"),
        (lambda: network([[0, 1], [0, 1]]), "Nobody can leave.*lab"),
        (lambda: network([[0.1, 0.9], [1, 0]]), "Nobody can leave.*desk"),
        (lambda: network([[0]], stations=[S(M, capacity=1)], retry=[[1]]), "station 0.*for ever"),
        (
            lambda: network([[0]], stations=[S(M, patience=q.Deterministic(0))], retry=[[1]]),
            "for ever",
        ),
        (lambda: q.transient(CLINIC, [1], "exact", [10**9, 0]), "initial customers"),
        (lambda: q.OpenNetwork({2: P(1)}, [DESK], [[0]]), "names station 2"),
        (lambda: q.OpenNetwork({0: P(1), "desk": P(1)}, [DESK], [[0]]), "twice"),
        (lambda: q.OpenNetwork([P(1)], [DESK], [[0]]), "must map"),
        (lambda: q.OpenNetwork({0: 2}, [DESK], [[0]]), r"Poisson\(rate\)"),
        (lambda: q.PriorityQueue([DESK]), "must be a CustomerClass"),
        (lambda: q.PriorityQueue([URGENT], preemptive="no"), "True or False"),
        (lambda: S(M, name=3), "name must be"),
        (lambda: S(M, q.Schedule([0], [1.5])), "servers at time 0"),
        (lambda: P(1, batch=[1, 1]), "sum to 1, not 2"),
        (lambda: P(1, batch=3), "list"),
        (lambda: q.TimeVarying(lambda t: P(1, [0, 1])), "brings groups"),
        (lambda: q.transient(CLINIC, [1], initial=[1]), "each of the 2 stations"),
        (lambda: q.transient(TRIAGE, [1], initial=[1, -1]), "routine"),
        (lambda: q.transient(q.PriorityQueue([URGENT] * 2, 1, 3), [1], initial=[2, 2]), "4 in all"),
        (lambda: q.transient(q.ClosedLine([DESK, LAB], [2, 0]), [1], initial=1), "population"),
        (lambda: q.transient(CLINIC, [1], initial="steady"), "Start from a number"),
        (lambda: q.transient(TRIAGE, [1], "fluid"), "'exact' or 'simulation'"),
        (lambda: q.transient(GROUPS, [1], "gaussian"), "groups"),
        (
            lambda: q.transient(q.Queue(GROUPS.arrival, q.Erlang(2, mean=1)), [1], "exact"),
            "exponential",
        ),
        (lambda: q.transient(CLINIC, [1]).of("ward"), "'desk', 'lab'"),
        (lambda: q.staff(GROUPS, 2, 1, 0.2, 0.7), "groups"),
        (lambda: q.relaxation_time(GROUPS), "groups"),
        (lambda: q.gradient(GROUPS, 5), "groups"),
        (lambda: q.gradient(q.Line(P(1), [S(M, patience=M)]), 5), "patience"),
        (lambda: q.steady_state(network([[0]], stations=[S(stats.pareto(1.9))])), "infinite"),
    ],
)
def test_bad_input_names_its_cause(make, words):
    with pytest.raises(q.ModelError, match=words):
        make()


@pytest.mark.parametrize("method", ["auto", "exact", "simulation"])
@pytest.mark.parametrize(
    ("model", "words"),
    [
        (network([[0, 0.6], [1, 0]], 0.7), r"station 1 \('lab'\).*load is 1.05"),
        (network([[0, 0.4], [0, 0]], 6), "desk.*load is 3"),
        (network([[0, 1], [0, 0]], 3, [S(M, 3, 6), LAB]), "lab"),
        (
            network(
                [[0, 0], [1, 0]],
                3,
                [S(M, 2, 2, name="desk"), S(M, math.inf)],
                retry=[[0, 1], [0, 0]],
            ),
            "desk",
        ),
        (q.PriorityQueue([URGENT, ROUTINE, ROUTINE, URGENT]), r"class 2 \('routine'\)"),
        (q.PriorityQueue([q.CustomerClass(P(2), M, M), ROUTINE]), "routine"),
        (
            network(
                [[0, 0.1], [0, 0]], 1.5, [S(M, patience=M), S(M, 1, 1)], retry=[[1, 0], [0, 0]]
            ),
            "station 0",
        ),
        (q.Queue(P(0.7, [0.5, 0.5]), M), "load is 1.05"),
        (q.Line(P(1.5), [DESK, LAB]), "lab"),
    ],
)
def test_an_unstable_station_or_class_is_named(model, words, method):
    with pytest.raises(q.UnstableError, match=words):
        q.steady_state(model, method)


def test_losses_may_shield_a_station():
    shielded = network([[0, 1], [0, 0]], 3, [S(M, 1, 1), LAB])
    exact = q.steady_state(shielded)
    assert_allclose(exact.throughput, 0.75)
    assert_allclose(
        q.steady_state(shielded, "simulation", seed=1).mean_number, exact.mean_number, rtol=0.03
    )


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_a_station_that_nobody_visits_stays_empty(method):
    idle = q.OpenNetwork({1: P(0.5)}, [DESK, LAB], np.zeros((2, 2)))
    assert_allclose(q.steady_state(idle, method).mean_number, [0, 1], atol=0.03)
    assert q.transient(idle, [1], method).mean_number[0, 0] == 0


@pytest.mark.parametrize("model", [CLINIC, TRIAGE, GROUPS])
def test_models_are_values(model):
    again = pickle.loads(pickle.dumps(model))
    assert again == model == copy.deepcopy(model) and hash(again) == hash(model)
    assert P(1, batch=[1, 0]) == P(1) != P(1, batch=[0, 1])
    with pytest.raises(TypeError):
        CLINIC.arrivals[1] = P(1)


@pytest.mark.parametrize("method", ["exact", "simulation"])
@pytest.mark.parametrize("model", [CLINIC, TRIAGE, q.ClosedLine([DESK, LAB], [2, 1])])
def test_tables_and_plots_use_the_names(model, method):
    names = [each.name for each in getattr(model, "classes", None) or model.stations]
    options = {"seed": 1, "replications": 20} if method == "simulation" else {}
    day, state = (
        q.transient(model, [1, 2, 3], method, **options),
        q.steady_state(model, method, **options),
    )
    assert day.to_frame().loc[(2, names[1]), "mean_number"] == day.mean_number[1, 1]
    assert [text.get_text() for text in day.plot().get_legend().get_texts()] == names
    assert state.to_frame().index.tolist() == names
    assert [text.get_text() for text in state.plot().get_xticklabels()] == names
    path = q.sample_path(model, 30, seed=1)
    assert path.summary().index.tolist() == names and path.plot().patches
    for shown in (repr(day), repr(state), path.to_frame().to_string()):
        assert all(name in shown for name in names)


def test_one_place_can_be_taken_out():
    day = q.transient(CLINIC, [1, 2], "simulation", seed=1, replications=200)
    lab = day.of("lab")
    assert_allclose(lab.half_width["served"], day.half_width["served"][:, 1])
    assert_allclose(lab.pmf([0, 1], half_width=True), day.pmf([0, 1], half_width=True)[:, 1])
    assert_allclose(lab.by_interval([0, 1, 2]), day.by_interval([0, 1, 2]).xs("lab", level=1))
    state = q.steady_state(CLINIC).of(1)
    assert (state.mean_number, state.variance_number, state.pmf(1)) == pytest.approx((1, 2, 0.25))
    with pytest.raises(q.ModelError, match="same stations"):
        q.compare(lab, reference=day)


def test_the_offered_load_of_groups_and_classes():
    assert_allclose(q.offered_load(GROUPS, [50]), 0.3)
    assert_allclose(q.offered_load(TRIAGE, [50]), [[0.3, 0.4]])
    assert_allclose(q.offered_load(CLINIC, [200]), [[1, 0.5]])


@pytest.mark.parametrize(
    "call",
    [
        classical.kingman,
        reduced.solve_levels,
        lambda queue: forward.transient(queue, [1.0], 0),
        lambda queue: forward.advance(queue, forward.start(q.Queue(P(1), M)), [1.0]),
        lambda queue: surrogate.transient(queue, [1.0], 0),
        lambda queue: lattice.flow_times(queue, 3, 0),
        lambda queue: particles.flow_times(queue, 3, 0),
        lambda queue: queue.arrival.gap,
    ],
)
def test_a_methods_own_function_does_not_ignore_groups(call):
    with pytest.raises(q.UnsupportedError, match="groups"):
        call(GROUPS)


def test_clockwork_bears_a_load_of_1():
    tick = q.Deterministic(1)
    for model in (
        q.OpenNetwork({0: tick}, [S(tick)], [[0]]),
        q.PriorityQueue([q.CustomerClass(tick, tick)]),
    ):
        assert_allclose(q.steady_state(model, "simulation", customers=1000).mean_number, 1)


def test_an_empty_fluid_waits_for_its_servers():
    late = S(M, q.Schedule([0, 1.5], [0, math.inf]))
    day = q.transient(
        q.OpenNetwork({0: P(1e-9)}, [S(M, math.inf), late], [[0, 0.5], [0, 0]]), [0], "fluid"
    )
    assert_allclose(day.mean_wait, [[0, 1.5]], atol=1e-6)
