"""Driving the network's loop: room for its state, and random numbers for it to use."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.checks import Array
from qlib.distributions import Trace
from qlib.errors import ModelError, TooLargeError, UnstableError
from qlib.models import Line, Model, Queue, stations_of
from qlib.recursions import events, network
from qlib.recursions.layout import UNLIMITED, Layout, is_poisson, layout_of
from qlib.recursions.network import BLOCKED, HELD, PRESENT, RELEASED, Log, State
from qlib.recursions.streams import GAPS, SERVICES, Batch

#: How many numbers a stream draws at a time: few enough to stay in the processor's cache.
BLOCK = 64_000
#: The most bytes that one batch of recorded replications may need.
MAX_BYTES = 4e9


def new_state(layout: Layout, inside: int) -> State:
    """The state at time 0, with room for ``inside`` customers beyond the population."""
    stations = len(layout.servers)
    room = 2 ** int(inside + layout.population.sum() + 1).bit_length()
    state = State(
        counts=np.zeros((stations, 10), np.int64),
        totals=np.zeros(11, np.int64),
        clock=np.zeros(2),
        ends=np.zeros(room),
        tickets=np.zeros(room, np.int64),
        held=np.zeros((stations, room), np.int64),
        time_with=np.zeros((stations, room)),
        time_blocked=np.zeros(stations),
        updated=np.zeros(stations),
        changed=np.zeros(stations + 2, np.int64),
    )
    network.restart(layout, state)
    return state


def new_log(layout: Layout, gaps: int, services: int) -> Log:
    """A log that can hold every visit that so many gaps, and services at each station, allow."""
    stations = len(layout.servers)
    rows, who = stations * services + gaps, np.zeros((stations, services), np.int64)
    return Log(np.empty((rows, 4)), np.empty((rows, 4), np.int64), who, np.zeros(who.shape))


def check_size(stations: int, gaps: float, services: float, size: int) -> None:
    """Refuse to record ``size`` replications of so many gaps, and services at each station."""
    if (needed := (stations * services + gaps) * (100 + 16 * size)) > MAX_BYTES:
        raise TooLargeError(
            f"Following {gaps:,.0f} arrivals and {stations * services:,.0f} services one by one "
            f"needs about {needed / 1e9:,.0f} GB. Ask for fewer customers, or for steady_state "
            "with method='simulation', which keeps no record."
        )


def check_deadlock(layout: Layout, state: State) -> None:
    """Refuse a state in which some stations can never release a customer again."""
    counts = state.counts
    full = counts[:, PRESENT] == layout.capacity
    stuck = set(np.flatnonzero(full & (counts[:, BLOCKED] == layout.servers)).tolist())
    feeders = {}
    for to in range(len(counts)) if stuck else ():
        places = np.arange(counts[to, RELEASED], counts[to, HELD]) % state.ends.size
        feeders[to] = set((state.held[to, places] % (1 << network.BITS)).tolist())
    while hopeful := {i for to in feeders if to not in stuck for i in feeders[to]} & stuck:
        stuck -= hopeful
    if stuck:
        raise UnstableError(
            f"The model reaches a deadlock: stations {sorted(stuck)} are full, and each holds "
            "only customers bound for another of them. Raise a capacity, or lower the population."
        )


def check_trace(name: str, law: Any, needed: int) -> None:
    """Refuse a ``Trace`` of fewer than ``needed`` values."""
    if isinstance(law, Trace) and law.values.size < needed:
        raise ModelError(
            f"The Trace of {name} holds {law.values.size} values, and at least {needed} are "
            "needed. Ask for fewer customers, or draw from the values with Empirical."
        )


def check_services(model: Model, needed: ArrayLike) -> None:
    """``check_trace`` at every station. ``needed`` is one number, or one for each."""
    stations = stations_of(model)
    for i, count in enumerate(np.broadcast_to(needed, len(stations))):
        check_trace(f"station {i}'s services", stations[i].service, count)


def block_rows(batch: Batch, customers: int) -> int:
    """How many customers' times a stream draws at once."""
    return max(1, min(BLOCK // batch.size, customers))


def draw(batch: Batch, source: int, law: Any, rows: int, customers: int) -> Array:
    """A source's first ``rows`` times, replications by rows, in a run of ``customers``.

    They are drawn in the blocks that the vectorised recursions use, so that they are the same.
    """
    stream, step = batch.stream(source, law), block_rows(batch, customers)
    values = np.empty((batch.size, rows))
    starts = itertools.chain(range(0, customers, step), itertools.count(customers, step))
    for first, last in itertools.pairwise(starts):
        if first >= rows:
            break
        values[:, first:last] = stream.draw(last - first)[: rows - first].T
    return values


def draw_services(model: Model, batch: Batch, rows: int, customers: int) -> Array:
    """Service times: replications by stations by ``rows``."""
    laws = enumerate(each.service for each in stations_of(model))
    return np.stack([draw(batch, SERVICES + i, law, rows, customers) for i, law in laws], axis=1)


def arrivals_of(model: Queue | Line) -> Any:
    """What ``draw_gaps`` draws from. A rate that changes is tabulated here, once for a run."""
    return events.Epochs(model) if isinstance(model, Line) and changes(model) else model.gap


def draw_gaps(arrivals: Any, batch: Batch, rows: int, customers: int) -> Array:
    """Gaps between offered arrivals: replications by ``rows``."""
    if isinstance(arrivals, events.Epochs):
        return np.diff(arrivals.draw(batch.generator(GAPS), batch.size, rows), prepend=0.0)
    return draw(batch, GAPS, arrivals, rows, customers)


def changes(model: Queue | Line) -> bool:
    """Whether the law of the gaps changes with time."""
    return getattr(model.gap, "varies", not hasattr(model.gap, "mean"))


def offered_per_admission(model: Queue | Line) -> float:
    """About how many gaps must be drawn for each customer who gets in."""
    stations = stations_of(model)
    if stations[0].capacity == math.inf or is_poisson(model) or changes(model):
        return 1.0
    if isinstance(model.gap, Trace):
        return 1.0
    slowest = max(each.service.mean() / min(each.servers, each.capacity) for each in stations)
    if model.gap.mean() == 0:
        raise ModelError(
            "Every gap is 0 and the capacity is finite, so time never passes and endless arrivals "
            "are lost. For a station that is always supplied, use Poisson with a high rate."
        )
    return max(1.0, slowest / model.gap.mean())


class LongRun:
    """One replication that keeps no record of customers, so it can go on for any time.

    It is replication ``lane`` of ``batch``.
    """

    rows = 8192

    def __init__(self, model: Model, batch: Batch, lane: int = 0, pausing: bool = False) -> None:
        self.layout = layout_of(model, pausing or is_poisson(model))
        self.state, self.log = new_state(self.layout, 60), new_log(self.layout, 0, 0)
        stations, self.lane = stations_of(model), lane
        self.streams = [batch.stream(SERVICES + i, s.service) for i, s in enumerate(stations)]
        self.services = np.stack([each.draw(self.rows)[:, lane] for each in self.streams])
        self.arrivals = batch.stream(GAPS, getattr(model, "gap", stations[0].service))
        self.gaps, self.closed = np.empty(0), not isinstance(model, Queue | Line)

    def until(self, departures: int) -> None:
        """Go on until station 0 has seen so many departures since time 0."""
        while True:
            status = network.advance(
                *(self.layout, self.state, self.log, self.gaps, self.services),
                *(departures, UNLIMITED, UNLIMITED),
            )
            if self.closed:
                check_deadlock(self.layout, self.state)
            if status == network.NO_GAPS:
                self.gaps = np.ascontiguousarray(self.arrivals.draw(self.rows)[:, self.lane])
                self.state.totals[network.GAPS_USED] = 0
            elif status == network.NO_ROOM:
                self._enlarge()
            elif status >= 0:
                self.services[status] = self.streams[status].draw(self.rows)[:, self.lane]
                self.state.counts[status, network.USED] = 0
            else:
                return

    def _enlarge(self) -> None:
        old = self.state
        if 64 * old.held.size > MAX_BYTES:
            raise TooLargeError(
                f"More than {old.ends.size - 2:,} customers are present at once, which is too "
                "many to simulate. Try method='exact', or a smaller capacity."
            )
        # A ring laid twice end to end keeps every entry where its counter now points.
        self.state = old._replace(
            ends=np.tile(old.ends, 2),
            tickets=np.tile(old.tickets, 2),
            held=np.tile(old.held, 2),
            time_with=np.hstack([old.time_with, np.zeros_like(old.time_with)]),
        )
