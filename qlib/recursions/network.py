"""The recursion for a network, evaluated in order of time.

A station's n-th arrival is the n-th smallest of the departures routed to it. A heap of the
services under way yields those departures in order, so each is known when it is needed. This one
loop follows one replication of any model of fixed stations (chapter 3).
"""

from typing import Any, NamedTuple

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.recursions.layout import OUTSIDE, Ints, Layout

#: Why ``advance`` returned. A station's number means that its services have run out.
REACHED, AT_REST, NO_GAPS, NO_ROOM = -1, -2, -3, -4
#: The columns of ``State.counts``. A busy server is serving, or blocked after service; a stalled
#: one may not start. ``HELD`` and ``RELEASED`` count entries into and out of ``State.held``.
PRESENT, BUSY, BLOCKED, STALLED, USED, ENTERED, LEFT, ROUTE, HELD, RELEASED = range(10)
#: The entries of ``State.totals``: counts so far, ...
ADMITTED, LOST, WAITED, GAPS_USED, INSIDE, FINISHED = range(6)
#: ... the size of the heap and of the log, the station just left, the event now happening, and
#: the one that began the current gap.
SERVING, VISITS, FREED, EVENT, OPENER = range(6, 11)
#: The columns of ``Log.times`` and of ``Log.links``.
ARRIVAL, START, SERVICE, DEPARTURE = range(4)
CUSTOMER, STATION, STARTED_BY, LEFT_BY = range(4)

#: Times this close, in proportion, are equal: rounding must not decide who is lost.
TIE = 1e-12
#: A ticket is a visit's number, shifted by this many bits, plus its station.
BITS = 20
#: The loop allocates nothing, and runs faster if Numba does not count references to its arrays.
_UNCOUNTED: Any = {"_nrt": False}


class State(NamedTuple):
    """Where a replication has got to. Each array's long side exceeds the number inside."""

    counts: Ints
    totals: Ints
    #: The time now, and that of the next arrival, which is negative until it is drawn.
    clock: Array
    #: The heap: when each service under way ends, and its ticket.
    ends: Array
    tickets: Ints
    #: For each station, a ring of the tickets of those who are blocked by it.
    held: Ints
    #: For each station: the time spent with each number present, ...
    time_with: Array
    #: ... the server time lost to blocking, and when both were last brought up to date.
    time_blocked: Array
    updated: Array
    #: The stations at which a service may now start.
    changed: Ints


class Log(NamedTuple):
    """A row for each visit to a station, in order of starting, and for each admission.

    ``STARTED_BY`` and ``LEFT_BY`` give the row whose end set off the start and the departure:
    the winning branch of each maximum. A log without rows records nothing.
    """

    times: Array
    links: Ints
    #: For each station, who its arrivals are, in order, and when they came.
    who: Ints
    when: Array


@compiled
def restart(layout: Layout, state: State) -> None:
    """Go back to time 0."""
    counts, totals = state.counts, state.totals
    counts.fill(0)
    totals.fill(0)
    for i in range(len(counts)):
        counts[i, PRESENT] = counts[i, ENTERED] = layout.population[i]
        counts[i, ROUTE] = layout.first_route[i]
        totals[INSIDE] += layout.population[i]
    totals[FREED] = totals[EVENT] = totals[OPENER] = -1
    state.clock[0], state.clock[1] = 0.0, np.inf if totals[INSIDE] else -1.0


@compiled(**_UNCOUNTED)
def advance(
    layout: Layout,
    state: State,
    log: Log,
    gaps: Array,
    services: Array,
    departures: int,
    admit: int,
    watched: int,
) -> int:
    """Move customers until a goal is reached or something runs out, and say which.

    The goals are ``departures`` from station 0, or the exit of the first ``watched`` customers.
    No more than ``admit`` are let in. A later call goes on from where this one stopped.
    """
    servers, capacity, _, routes, first_route, communication, pausing = layout
    counts, totals, clock, ends, tickets, held, time_with, time_blocked, updated, changed = state
    times, links, who, when = log
    stations, room, logging = len(servers), len(ends), len(times) > 0
    now, due = clock[0], clock[1]
    serving, visits, freed, event = totals[SERVING], totals[VISITS], totals[FREED], totals[EVENT]
    pending, status = stations, 0
    for i in range(stations):
        changed[i] = i

    while True:
        # Start every service that has a customer, a server and, if it needs one, a place ahead.
        short = OUTSIDE
        for slot in range(pending):
            i = changed[slot]
            ready = starts = min(counts[i, PRESENT], servers[i]) - counts[i, BUSY]
            if communication and i + 1 < stations:
                starts = min(ready, capacity[i + 1] - counts[i + 1, PRESENT] - counts[i, BUSY])
                _account(counts, time_with, time_blocked, updated, i, now)
                counts[i, STALLED] = ready - starts
            for _ in range(starts):
                used = counts[i, USED]
                if used == services.shape[1]:
                    short = i
                    break
                counts[i, USED], counts[i, BUSY] = used + 1, counts[i, BUSY] + 1
                _push(ends, tickets, serving, now + services[i, used], visits << BITS | i)
                if logging:
                    times[visits, ARRIVAL], times[visits, START] = when[i, used], now
                    times[visits, SERVICE], times[visits, DEPARTURE] = services[i, used], np.inf
                    links[visits, CUSTOMER], links[visits, STATION] = who[i, used], i
                    links[visits, STARTED_BY], links[visits, LEFT_BY] = event, -1
                serving, visits = serving + 1, visits + 1
        pending = 0
        if short != OUTSIDE or counts[0, LEFT] >= departures or totals[FINISHED] >= watched:
            status = REACHED if short == OUTSIDE else short
            break
        if due < 0 and not (pausing and counts[0, PRESENT] == capacity[0]):
            if totals[ADMITTED] >= admit:
                due = np.inf
            elif totals[GAPS_USED] == len(gaps):
                status = NO_GAPS
                break
            else:
                due, totals[OPENER] = now + gaps[totals[GAPS_USED]], event
                totals[GAPS_USED] += 1

        # Find who moves next: one who was blocked, one whose service ends, or a newcomer.
        arrival = due if due >= 0 else np.inf
        if freed != OUTSIDE and counts[freed, RELEASED] < counts[freed, HELD]:
            ticket, to = held[freed, counts[freed, RELEASED] & (room - 1)], freed
            i = ticket & ((1 << BITS) - 1)
            _account(counts, time_with, time_blocked, updated, i, now)
            counts[freed, RELEASED] += 1
            counts[i, BLOCKED] -= 1
        elif serving and ends[0] < np.inf and ends[0] <= arrival * (1 + TIE):
            now, ticket, serving = min(ends[0], arrival), tickets[0], serving - 1
            _pop(ends, tickets, serving)
            i, event = ticket & ((1 << BITS) - 1), ticket >> BITS
            to, following = routes[counts[i, ROUTE]], counts[i, ROUTE] + 1
            counts[i, ROUTE] = following if following < first_route[i + 1] else first_route[i]
            _account(counts, time_with, time_blocked, updated, i, now)
            if to != OUTSIDE and to != i and counts[to, PRESENT] == capacity[to]:
                held[to, counts[to, HELD] & (room - 1)], freed = ticket, OUTSIDE
                counts[to, HELD] += 1
                counts[i, BLOCKED] += 1
                continue
        elif arrival == np.inf or totals[INSIDE] + 1 >= room:
            status = AT_REST if arrival == np.inf else NO_ROOM
            break
        else:
            now, due, i, to, ticket = arrival, -1.0, OUTSIDE, 0, visits << BITS
            if counts[0, PRESENT] == capacity[0]:
                totals[LOST] += 1
                continue
            if logging:
                times[visits, SERVICE], links[visits, STARTED_BY] = 0.0, totals[OPENER]
                links[visits, CUSTOMER], links[visits, STATION] = totals[ADMITTED], OUTSIDE
            event, visits = visits, visits + 1
            totals[WAITED] += counts[0, PRESENT] >= servers[0]
            totals[ADMITTED] += 1
            totals[INSIDE] += 1

        # Move that customer from station i to station `to`.
        visit, freed = ticket >> BITS, i if i != to else OUTSIDE
        if i != OUTSIDE:
            counts[i, PRESENT] -= 1
            counts[i, BUSY] -= 1
            counts[i, LEFT] += 1
            changed[0], changed[1], pending = i, i - 1, 1 + (communication and i > 0)
        if to != OUTSIDE:
            _account(counts, time_with, time_blocked, updated, to, now)
            if logging and counts[to, ENTERED] < who.shape[1]:
                who[to, counts[to, ENTERED]] = links[visit, CUSTOMER]
                when[to, counts[to, ENTERED]] = now
            counts[to, PRESENT] += 1
            counts[to, ENTERED] += 1
            changed[pending], pending = to, pending + 1
        else:
            totals[INSIDE] -= 1
            totals[FINISHED] += logging and links[visit, CUSTOMER] < watched
        if logging:
            times[visit, DEPARTURE], links[visit, LEFT_BY] = now, event

    for i in range(stations):
        _account(counts, time_with, time_blocked, updated, i, now)
    clock[0], clock[1] = now, due
    totals[SERVING], totals[VISITS], totals[FREED], totals[EVENT] = serving, visits, freed, event
    return status


@compiled(**_UNCOUNTED)
def _account(
    counts: Ints, time_with: Array, time_blocked: Array, updated: Array, i: int, now: float
) -> None:
    """Bring station i's totals of time up to date, before anything there changes."""
    elapsed, updated[i] = now - updated[i], now
    time_with[i, counts[i, PRESENT]] += elapsed
    time_blocked[i] += elapsed * (counts[i, BLOCKED] + counts[i, STALLED])


@compiled(**_UNCOUNTED)
def _push(ends: Array, tickets: Ints, hole: int, end: float, ticket: int) -> None:
    """Add the newest ticket to a heap of ``hole`` entries."""
    while hole and end < ends[(hole - 1) >> 1]:
        parent = (hole - 1) >> 1
        ends[hole], tickets[hole], hole = ends[parent], tickets[parent], parent
    ends[hole], tickets[hole] = end, ticket


@compiled(**_UNCOUNTED)
def _pop(ends: Array, tickets: Ints, size: int) -> None:
    """Drop the soonest entry, leaving ``size``. Of equal times, the older ticket is the sooner."""
    end, ticket, hole, child = ends[size], tickets[size], 0, 1
    while child < size:
        left, right = ends[child], ends[child + 1]
        child += (right < left) | ((right == left) & (tickets[child + 1] < tickets[child]))
        if end < ends[child] or (end == ends[child] and ticket <= tickets[child]):
            break
        ends[hole], tickets[hole] = ends[child], tickets[child]
        hole, child = child, 2 * child + 1
    ends[hole], tickets[hole] = end, ticket
