"""The compiled loop that takes one queue from event to event.

The loop allocates nothing. When it runs short of anything it returns a status, and the caller
supplies the need and calls again: all that it remembers is in a ``STATE`` record and a ``Room``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from qlib.checks import Array
from qlib.recursions.events_laws import (
    ABSENT,
    LEVELS,
    POOL,
    TIMED,
    TRACE,
    Source,
    compiled,
    exponential,
    finish,
    inlined,
    pick,
    total,
)
from qlib.recursions.events_room import (
    Room,
    admit,
    enter_phase,
    move_service,
    pop,
    push,
    stop_waiting,
)

(DONE, GOING, ENDED, NO_GAPS, NO_DRAWS, NO_LEVEL, NO_ROOM) = range(7)
(SHORT_ARRIVAL, SHORT_SERVICE, SHORT_PATIENCE) = range(7, 10)

#: Times within this ratio count as equal, so that rounding does not decide the order of events.
TIE = 1 + 1e-12
#: Stands for an unlimited count.
MANY = 2**62

_COUNTS = (
    # What is asked, which the loop never changes.
    "replications capacity initial patience offers admits wanted pause tagged "
    # Where the run is, and how much of the pools it has used.
    "replication running gaps_used draws_used arrival_cell service_cell "
    # The queue: ``head`` is the first who waits, and ``before`` the number at the last event.
    "servers shift cycle busy waiting head deadlines before phase unplaced placing knocking "
    # Totals of this replication.
    "offered admitted queued started abandoned left seen answered"
)
_TIMES = "period door horizon within now arrival_at shift_at"
STATE = np.dtype(
    [(name, np.int64) for name in _COUNTS.split()] + [(name, float) for name in _TIMES.split()]
)


class Records(NamedTuple):
    """What the loop writes down. Whatever is not wanted is empty."""

    times: Array
    #: For each time, the number of the first customer to come after it, or -1 if the queue is full.
    ahead: Any
    #: Replications by times by (number present, all busy, a newcomer would start in time).
    looks: Array
    #: Replications by customers by (arrival, start, departure). Who gives up has start -1.
    log: Array


@inlined
def _note(s: Any, log: Array, customer: int, column: int, value: float) -> None:
    if 0 <= customer - s.initial < log.shape[1]:
        log[s.replication, customer - s.initial, column] = value
        s.left += column == 2


@inlined
def _next_shift(s: Any, shifts: Array) -> None:
    s.servers = int(shifts[s.shift, 1])
    s.shift += 1
    if s.shift == len(shifts):
        s.shift, s.cycle = 0, s.cycle + 1
    s.shift_at = shifts[s.shift, 0] + (s.cycle * s.period if s.cycle else 0.0)


@inlined
def _next_arrival(s: Any, arrival: Source, rng: Generator) -> bool:
    """Begin a gap. False if it runs past a table that can grow."""
    if s.offered >= s.offers or s.admitted >= s.admits:
        s.arrival_at = math.inf
    elif arrival.kind == POOL:
        s.arrival_at += arrival.values[s.gaps_used]
        s.gaps_used += 1
    elif arrival.kind == TRACE:
        s.arrival_at += arrival.values[s.offered] if s.offered < arrival.values.size else math.inf
    elif arrival.kind == TIMED:
        s.arrival_at, s.arrival_cell = finish(arrival.table, s.arrival_at, s.arrival_cell, rng)
        return s.arrival_at < math.inf or arrival.table.final
    else:
        s.phase = pick(arrival.levels[s.before, -1], rng)
    return True


@inlined
def _start(s: Any, service: Source, room: Room, rng: Generator) -> bool:
    """Serve the first in line. False if a Trace or a table is too short for that."""
    if service.kind == LEVELS:
        enter_phase(room, pick(service.levels[s.before, -1], rng), s.head)
    else:
        end = s.now + room.line[s.head & (len(room.line) - 1), 0]
        if service.kind == TRACE:
            if s.started == service.values.size:
                return False
            end = s.now + service.values[s.started]
        elif service.kind == TIMED:
            end, s.service_cell = finish(service.table, s.now, s.service_cell, rng)
            if end == math.inf and not service.table.final:
                return False
        push(room.finishes, s.busy, end, s.head)
    s.busy += 1
    s.started += 1
    stop_waiting(s, room.line, s.head)
    return True


@inlined
def _reset(s: Any, room: Room, shifts: Array, timed: bool) -> None:
    s.busy = s.waiting = s.head = s.deadlines = s.shift = s.cycle = s.knocking = 0
    s.offered = s.admitted = s.queued = s.started = s.abandoned = s.left = s.seen = s.answered = 0
    s.now = s.arrival_at = 0.0
    # The initial customers are there from time 0, or else from just before the first arrival.
    s.running, s.unplaced, s.placing, s.before = 1, s.initial, timed, s.initial * timed
    for phase in range(room.counts.size):
        room.counts[phase] = 0
    _next_shift(s, shifts)


@compiled
def advance(
    state: Any,
    arrival: Source,
    service: Source,
    patience: Array,
    shifts: Array,
    room: Room,
    records: Records,
    arrival_rng: Generator,
    service_rng: Generator,
) -> int:
    """Take steps until the run is done or something is needed, and say which."""
    s, size = state[0], len(room.line)
    times, ahead, looks, log = records
    for _ in range(2**22):  # then Python gets a turn, and can be interrupted
        n = s.busy + s.waiting
        if s.gaps_used == arrival.values.size and arrival.kind == POOL:
            return NO_GAPS
        if max(n, s.initial) >= len(arrival.levels) and arrival.kind == LEVELS:
            return NO_LEVEL
        if max(n, s.initial) >= len(service.levels) and service.kind == LEVELS:
            return NO_LEVEL

        # First, whatever takes no time.
        if not s.running:
            if s.replication == s.replications:
                return DONE
            _reset(s, room, shifts, times.size > 0)
            if not _next_arrival(s, arrival, arrival_rng):
                return SHORT_ARRIVAL
            continue
        free = s.busy < s.servers
        if s.answered < s.seen and ahead[s.answered] <= (s.head if free else -1):
            in_time = s.now <= (times[s.answered] + s.within) * TIE
            looks[s.replication, s.answered, 2] = in_time and ahead[s.answered] >= 0
            s.answered += 1
            continue
        if s.answered == times.size > 0 or s.left == s.wanted:
            s.running, s.replication = 0, s.replication + 1
            continue
        if free and s.waiting:
            _note(s, log, s.head, 1, s.now)
            if not _start(s, service, room, service_rng):
                return SHORT_SERVICE
            continue
        placing = s.placing and s.unplaced > 0
        if placing or s.knocking:
            if 2 * (s.admitted - s.head + s.busy + 1) > size:
                return NO_ROOM
            # The lost draw too, so that a seed gives customer n the same needs in every design.
            if (service.kind == POOL and s.draws_used == service.values.size) or (
                s.patience == POOL and s.draws_used == patience.size
            ):
                return NO_DRAWS
            if n < s.capacity:
                if s.patience == ABSENT or (s.tagged and s.seen and placing):
                    limit = math.inf
                elif s.patience == TRACE and s.admitted >= patience.size:
                    return SHORT_PATIENCE
                else:
                    limit = patience[s.draws_used if s.patience == POOL else s.admitted]
                _note(s, log, s.admitted, 0, s.now)
                admit(s, room, service.values[s.draws_used] if service.kind == POOL else 0.0, limit)
            s.draws_used += 1
            if placing:
                s.unplaced -= 1
                continue
            s.knocking, s.before, s.offered = 0, n, s.offered + 1
            if not _next_arrival(s, arrival, arrival_rng):
                return SHORT_ARRIVAL
            if s.offered == s.pause:
                return DONE
            continue

        # Then the next event. A state-dependent phase has no memory, so its clock is drawn anew.
        if arrival.kind == LEVELS and s.arrival_at < math.inf:
            s.arrival_at = s.now + exponential(arrival_rng) / total(arrival.levels[n, s.phase])
        finish_at = room.finishes[0, 0] if s.busy else math.inf
        if service.kind == LEVELS and s.busy:
            for phase in range(room.counts.size):
                room.rates[phase] = room.counts[phase] * total(service.levels[n, phase])
            finish_at = s.now + exponential(service_rng) / total(room.rates)
        s.deadlines *= s.waiting > 0
        while s.deadlines and room.deadlines[0, 1] < s.head:
            pop(room.deadlines, s.deadlines)
            s.deadlines -= 1
        quit_at = room.deadlines[0, 0] if s.deadlines else math.inf
        arrival_at = s.arrival_at if s.arrival_at <= s.door else math.inf
        look_at = times[s.seen] if s.seen < times.size else math.inf
        t = min(min(min(finish_at, quit_at), min(arrival_at, look_at)), s.shift_at)
        if t > s.horizon:
            s.running, s.replication = 0, s.replication + 1
            continue
        closed = s.waiting > 0 and s.busy == 0 and s.shift_at == quit_at == math.inf
        if not times.size and (t == math.inf or closed or (n == 0 and arrival_at == math.inf)):
            return ENDED
        if t > s.now:
            room.spent[n] += t - s.now
            s.now = t
        s.before, t = n, t * TIE
        if s.shift_at <= t:
            _next_shift(s, shifts)
        elif finish_at <= t:
            if service.kind == LEVELS:
                customer = move_service(service.levels[n], room, service_rng)
            else:
                customer = pop(room.finishes, s.busy)
            if customer >= 0:
                s.busy -= 1
                _note(s, log, customer, 2, s.now)
        elif quit_at <= t:
            customer = pop(room.deadlines, s.deadlines)
            s.deadlines -= 1
            if room.line[customer & (size - 1), 0] >= 0:
                s.abandoned += 1
                stop_waiting(s, room.line, customer)
                _note(s, log, customer, 1, -1.0)
                _note(s, log, customer, 2, s.now)
        elif arrival_at <= t:
            if arrival.kind == LEVELS:
                s.phase = pick(arrival.levels[n, s.phase], arrival_rng)
            if arrival.kind != LEVELS or s.phase == arrival.levels.shape[1] - 1:
                s.knocking, s.placing, s.before = 1, 1, n + s.unplaced
        else:
            looks[s.replication, s.seen, 0], looks[s.replication, s.seen, 1] = n, not free
            ahead[s.seen] = s.admitted if n < s.capacity else -1
            s.seen, s.unplaced = s.seen + 1, s.tagged
    return GOING
