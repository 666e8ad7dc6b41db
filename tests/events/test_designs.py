"""Several sources, random routes, classes and batches in the loop, against closed forms."""

import math

import numpy as np
import pytest

import qlib as q
from qlib.events.design import Design, Node, Source
from qlib.events.routing import at_random
from qlib.events.run import OPEN_ENDED, Run
from qlib.events.simulator import EventLoop
from qlib.sampling.estimates import ratio
from qlib.sampling.shifts import shifts_of
from qlib.sampling.streams import Batch

M = q.Exponential


def node(*services, servers=1, capacity=math.inf, patience=None, **more):
    shifts = shifts_of(q.Queue(q.Poisson(1), M(mean=1), servers))
    return Node(shifts, services, [patience] * len(services), capacity, **more)


def loop(sources, nodes, routes=None, retries=None):
    nowhere = np.zeros((len(nodes),) * 2)
    tables = (at_random(nowhere if each is None else each) for each in (routes, retries))
    return EventLoop(Design(sources, nodes, *tables))


def assert_mean_numbers(simulator, truth):
    _, *parts = simulator.stretches([2_000] + [10_000] * 20, True, Batch(1))
    mean, width = ratio(np.array([p.present for p in parts]), np.array([p.time for p in parts]))
    assert np.all(abs(mean - truth) < 2 * width)
    assert np.all(width < 0.05 * mean)


def test_jacksons_network_with_feedback():
    routes, outside = np.array([[0, 0.6, 0.3], [0.2, 0.1, 0.4], [0.25, 0, 0]]), [1, 0, 0.5]
    rates = np.linalg.solve(np.eye(3) - routes.T, outside)
    loads = np.array([0.6, 0.5, 0.7])
    sources = [Source(M(rate=0.5), station=2), Source(M(rate=1))]
    nodes = [node(M(mean=load / rate)) for load, rate in zip(loads, rates, strict=True)]
    assert_mean_numbers(loop(sources, nodes, routes), loads / (1 - loads))


def test_those_who_give_up_or_are_turned_away_try_elsewhere():
    source, orbit, retries = (
        Source(M(rate=2)),
        node(M(mean=3), servers=math.inf),
        [[0, 0.5], [0, 0]],
    )
    for first in ({"capacity": 1}, {"capacity": 4, "patience": M(mean=0.5)}):
        alone = q.steady_state(q.Queue(q.Poisson(2), M(mean=1), **first), "exact")
        retrying = 2 * 0.5 * (alone.p_loss + alone.p_abandon)
        simulator = loop([source], [node(M(mean=1), **first), orbit], retries=retries)
        assert_mean_numbers(simulator, [alone.mean_number, 3 * retrying])


def test_arrivals_in_groups():
    # With groups of X, the mean number in M/M/1 is load / (1 - load) times E[X (X + 1)] / 2 E[X].
    simulator = loop([Source(M(rate=0.25), batch=[0.5, 0, 0.5])], [node(M(mean=1))])
    assert_mean_numbers(simulator, [(0.5 * 2 + 0.5 * 12) / 4])


@pytest.mark.parametrize(
    ("preemptive", "flows"),
    [
        (False, [1 + 0.45 / 0.7, 2 + 0.45 / (0.7 * 0.4)]),
        (True, [1 + 0.15 / 0.7, 2 / 0.7 + 0.45 / (0.7 * 0.4)]),
    ],
)
def test_cobhams_formula(preemptive, flows):
    # Each class has a load of 0.3. The mean work left on the server is 0.15 + 0.3.
    services = [q.Deterministic(1), q.Deterministic(2)]
    sources = [Source(M(rate=0.3)), Source(M(rate=0.15), klass=1)]
    simulator = loop(sources, [node(*services, preemptive=preemptive)])
    run = Run(simulator, Batch(1), OPEN_ENDED._replace(offers=200_000), 10_000, visits=True)
    run.advance()
    visits = run.notes.visits[: run.totals.visits]
    stay = visits["departure"] - visits["arrival"]
    assert [stay[visits["service"] == s].mean() for s in (1, 2)] == pytest.approx(flows, rel=0.02)
