"""Many short replications through the network's loop, with each customer followed.

Numba's cache of this file holds a copy of that loop. After editing it, delete ``__pycache__``.
"""

import math
from dataclasses import dataclass

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.distributions import Trace
from qlib.errors import ModelError
from qlib.models import Line, Queue
from qlib.recursions import runs
from qlib.recursions.layout import OUTSIDE, UNLIMITED, Layout, is_poisson, layout_of
from qlib.recursions.network import (
    ADMITTED,
    AT_REST,
    CUSTOMER,
    DEPARTURE,
    LEFT_BY,
    NO_GAPS,
    REACHED,
    SERVICE,
    STARTED_BY,
    STATION,
    USED,
    VISITS,
    Log,
    State,
    advance,
    restart,
)
from qlib.recursions.streams import Batch

#: What ``Traced`` can differentiate: the sum of the flow times, and the time of the last exit.
TOTAL_FLOW, LAST_EXIT = 0, 1


@dataclass
class Traced:
    """The first ``customers`` of a queue or a line, after ``initial`` others.

    If ``overtaken``, arrivals go on until those have left, since a later one may pass them.
    ``first_gap`` says whether the clock starts a gap before customer 1, or at that arrival.
    """

    model: Queue | Line
    customers: int
    initial: int = 0
    overtaken: bool = False
    first_gap: bool = False

    def __post_init__(self) -> None:
        self._arrivals = runs.arrivals_of(self.model)

    def run(self, batch: Batch, measure: int = -1) -> tuple[Array, Array, Array, Array]:
        """Flow times, last exits, the terms of the derivative of ``measure``, and total services.

        Replications are the last axis. Station i's term is the derivative by its mean service
        time, times that mean.
        """
        layout = layout_of(self.model, is_poisson(self.model))
        stations, total = len(layout.servers), self.initial + self.customers
        flows, exits = np.empty((batch.size, total)), np.empty(batch.size)
        terms = np.zeros((batch.size, stations))
        spare = total // 2 + 32 if self.overtaken else 0
        loses = layout.capacity[0] < UNLIMITED and not layout.pausing
        gap_rows = math.ceil((total + spare) * runs.offered_per_admission(self.model) * (1 + loses))
        service_rows, done = total + spare, 0
        while True:
            runs.check_size(stations, gap_rows, service_rows, batch.size)
            gaps = self._gaps(batch, layout, gap_rows)
            services = runs.draw_services(self.model, batch, service_rows, self.customers)
            state = runs.new_state(layout, min(gaps.shape[1], sum(layout.capacity.tolist())))
            log = runs.new_log(layout, gaps.shape[1], service_rows)
            # Behind unlimited room, only those who have begun service can affect anyone ahead.
            admit = service_rows if layout.capacity[0] == UNLIMITED else UNLIMITED
            done, status = _replicate(
                *(layout, state, log, gaps, services, admit if self.overtaken else total),
                *(measure, done, flows, exits, terms),
            )
            if status == REACHED:
                work = services[:, :, :total].sum(axis=2)
                return np.ascontiguousarray(flows.T[self.initial :]), exits, terms.T, work.T
            if status == AT_REST:
                self._refuse_traces(state)
            if status != NO_GAPS:
                service_rows *= 2
            gap_rows *= 2

    def _gaps(self, batch: Batch, layout: Layout, rows: int) -> Array:
        """The gaps, after one of 0 for each initial customer."""
        gaps = runs.draw_gaps(self._arrivals, batch, rows, self.customers)
        if not self.first_gap and not (layout.pausing and self.initial == layout.capacity[0]):
            gaps[:, 0] = 0
        return np.hstack([np.zeros((batch.size, self.initial)), gaps]) if self.initial else gaps

    def _refuse_traces(self, state: State) -> None:
        """Name the ``Trace`` whose end brought the run to rest."""
        runs.check_services(self.model, state.counts[:, USED])
        name = "The Trace of gaps" if isinstance(self.model.gap, Trace) else "The arrival process"
        raise ModelError(
            f"{name} ends when {state.totals[ADMITTED] - self.initial} customers have been "
            f"admitted, and {self.customers} are needed. Ask for fewer customers."
        )


@compiled
def _replicate(
    layout: Layout,
    state: State,
    log: Log,
    gaps: Array,
    services: Array,
    admit: int,
    measure: int,
    done: int,
    flows: Array,
    exits: Array,
    terms: Array,
) -> tuple[int, int]:
    """Run replications from ``done`` on. Return how many are done, and why the last one ended."""
    watched, last = flows.shape[1], len(layout.servers) - 1
    for r in range(done, len(flows)):
        restart(layout, state)
        status = advance(layout, state, log, gaps[r], services[r], UNLIMITED, admit, watched)
        if status != REACHED:
            return r, status
        if watched < admit <= state.counts[0, USED]:
            return r, 0
        visits, exits[r] = state.totals[VISITS], state.clock[0]
        for visit in range(visits):
            customer, station = log.links[visit, CUSTOMER], log.links[visit, STATION]
            if customer < watched and station == OUTSIDE:
                flows[r, customer] = -log.times[visit, DEPARTURE]
            elif customer < watched and station == last:
                flows[r, customer] += log.times[visit, DEPARTURE]
        if measure >= 0:
            _trace_back(log, visits, measure, exits[r], terms[r])
    return len(flows), REACHED


@compiled
def _trace_back(log: Log, visits: int, measure: int, end: float, terms: Array) -> None:
    """Add up each station's services, each weighted by how far it moves the measure.

    A service that grows delays every event that it sets off, directly or not, by as much. Going
    backwards hands each event's weight to its cause, and gives all derivatives in one pass.
    """
    weight, final = np.zeros(visits), True
    for visit in range(visits - 1, -1, -1):
        station, cause = log.links[visit, STATION], log.links[visit, STARTED_BY]
        if measure == TOTAL_FLOW:
            weight[visit] += (station == len(terms) - 1) - (station == OUTSIDE)
        elif final and station == len(terms) - 1 and log.times[visit, DEPARTURE] == end:
            weight[log.links[visit, LEFT_BY]], final = 1.0, False
        if station != OUTSIDE:
            terms[station] += weight[visit] * log.times[visit, SERVICE]
        if cause >= 0:
            weight[cause] += weight[visit]
