"""One run of a model, customer by customer (chapter 3)."""

import math
from typing import Any

import numpy as np

from qlib import checks
from qlib.models import ClosedLine, Line, Model, Network, Queue, check_model, stations_of
from qlib.recursions import events, network, runs
from qlib.recursions.layout import OUTSIDE, UNLIMITED, layout_of, reachable, routing_of
from qlib.recursions.network import ARRIVAL, CUSTOMER, DEPARTURE, SERVICE, START, STATION, Log
from qlib.recursions.path_result import SamplePath
from qlib.recursions.streams import Batch


def sample_path(model: Model, customers: int, seed: checks.Seed = None) -> SamplePath:
    """Run a model once, and keep the times of every customer at every station.

    Parameters
    ----------
    model
        A ``Queue``, ``Line``, ``ClosedLine`` or ``Network``. It may be overloaded. A ``Trace`` of
        services is used in order of starting, so a lost customer uses none of it.
    customers
        How many arrivals are offered. In a closed model: how many visits to each station are kept.
    seed
        Fixes the path. Two models run with one seed share their random numbers.

    Examples
    --------
    >>> queue = q.Queue(q.Trace([1, 1, 1]), q.Trace([3, 2, 1]), capacity=2)
    >>> path = q.sample_path(queue, customers=3)
    >>> path.departure[:, 0], path.lost
    (array([4., 6.]), 1)
    """
    check_model(model)
    customers, seed = checks.whole("customers", customers), checks.seed(seed)
    if isinstance(model, ClosedLine | Network):
        return _closed(model, customers, seed)
    runs.check_trace("gaps", model.gap, customers)
    runs.check_size(len(stations_of(model)), customers, customers, 1)
    if isinstance(model, Queue) and events.needed(model):
        return _by_events(model, customers, seed)
    return _open(model, customers, seed)


def _open(model: Queue | Line, customers: int, seed: int) -> SamplePath:
    gaps = runs.draw_gaps(runs.arrivals_of(model), Batch(seed), customers, customers)[0]
    state, log = _recorded(model, np.append(gaps, math.inf), customers, customers, seed)
    runs.check_services(model, state.counts[:, network.ENTERED])
    admitted = int(state.totals[network.ADMITTED])
    visits = log.links[:, STATION] != OUTSIDE
    times = np.empty((4, admitted, len(state.counts)))
    times[:, log.links[visits, CUSTOMER], log.links[visits, STATION]] = log.times[visits].T
    return _path(model, times, customers - admitted, seed)


def _closed(model: ClosedLine | Network, customers: int, seed: int) -> SamplePath:
    """Draw more services until each station has seen enough visits, or can see no more."""
    stations, routing = model.stations, routing_of(model)
    rows = 2 * (customers + sum(model.population))
    while True:
        runs.check_size(len(stations), 0, rows, 1)
        state, log = _recorded(model, np.empty(0), rows, customers, seed)
        times = np.full((4, customers, len(stations)), math.inf)
        for i in range(len(stations)):
            visits = log.times[log.links[:, STATION] == i][:customers]
            times[:, : len(visits), i] = visits.T
        alive = reachable(routing, np.flatnonzero(state.counts[:, network.PRESENT]))
        short = [i for i in sorted(alive) if np.isinf(times[DEPARTURE, :, i]).any()]
        if not short:
            return _path(model, times, 0, seed)
        runs.check_deadlock(layout_of(model), state)
        if (used := state.counts[:, network.USED]).max() < rows:
            runs.check_services(model, used)
        rows *= 2


def _recorded(model: Model, gaps: Any, rows: int, customers: int, seed: int) -> tuple[Any, Log]:
    """Run until nothing is left to happen, or a station has used ``rows`` services."""
    layout = layout_of(model)
    services = runs.draw_services(model, Batch(seed), rows, customers)[0]
    state = runs.new_state(layout, min(gaps.size, sum(layout.capacity.tolist())))
    log = runs.new_log(layout, gaps.size, rows)
    network.advance(layout, state, log, gaps, services, UNLIMITED, UNLIMITED, UNLIMITED)
    visits = state.totals[network.VISITS]
    return state, log._replace(times=log.times[:visits], links=log.links[:visits])


def _path(model: Model, times: Any, lost: int, seed: int) -> SamplePath:
    return SamplePath(
        arrival=times[ARRIVAL],
        start=times[START],
        service=times[SERVICE],
        departure=times[DEPARTURE],
        abandoned=np.zeros(times.shape[1], bool),
        lost=lost,
        seed=seed,
        model=model,
    )


def _by_events(queue: Queue, customers: int, seed: int) -> SamplePath:
    path = events.path(queue, customers, seed)
    return SamplePath(
        arrival=path.arrival[:, None],
        start=path.start[:, None],
        service=(path.departure - path.start)[:, None],
        departure=path.departure[:, None],
        abandoned=path.abandoned,
        lost=int(path.lost),
        seed=seed,
        model=queue,
    )
