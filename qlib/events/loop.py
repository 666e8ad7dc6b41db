"""The loop: do whatever takes no time, and then go to the next timer.

It goes in small steps, each of which draws at most one time from each stream. So it can stop
after any of them, and go on when it is called again.
"""

import math

from numpy.random import Generator

from qlib.compiled import inlined, uncounted
from qlib.events import customers, disciplines, phases
from qlib.events.customers import touch
from qlib.events.design import BY_NUMBER, Layout
from qlib.events.routing import OUTSIDE, pick
from qlib.events.state import (
    ARRIVAL,
    AT_DOOR,
    FINISH,
    GIVE_UP,
    HELD,
    IDLE,
    IN_GAP,
    LOOK,
    NOBODY,
    PHASE,
    SHADOW,
    SHIFT,
    Goal,
    Notes,
    State,
    Supply,
    draw,
    next_due,
    place_of,
    return_timer,
    set_timer,
    station_timer,
)
from qlib.sampling.shifts import UNLIMITED
from qlib.sampling.tournament import TIE

#: Why ``advance`` returned: the goal is reached, nothing more can happen, or it needs attention.
REACHED, AT_REST, IN_NEED = range(3)
#: A timer of any kind that is due at time t stands in the calendar before t times this.
LATEST = TIE ** (LOOK + 1)


@uncounted
def advance(
    layout: Layout, goal: Goal, state: State, supply: Supply, notes: Notes, rng: Generator
) -> int:
    """Take steps until the wanted replications are done or something is needed, and say which."""
    run = state.run[0]
    for _ in range(2**21):  # then Python gets a turn, and can be interrupted
        while not run.short and (run.moving != NOBODY or run.placing or run.arriving):
            if run.moving == NOBODY:
                _bring(layout, goal, state)
            if run.moving != NOBODY:
                customers.knock(layout, goal, state, supply, notes, rng)
        while not run.short and run.unsettled and run.moving == NOBODY:
            _settle(layout, goal, state, supply, notes, rng)
        if run.short:
            break
        if run.moving != NOBODY:
            continue
        if not run.running:
            if run.done == run.wanted:
                return REACHED
            _restart(layout, goal, state, supply)
        elif run.paced >= run.pause or run.visits >= run.enough:
            return REACHED
        elif run.finished >= goal.watched or next_due(state) > goal.horizon * LATEST:
            run.running = 0
            run.done += 1
        elif state.calendar.time[0, 1] == math.inf:
            return AT_REST
        else:
            _ring(layout, goal, state, supply, notes, rng)
    return IN_NEED


@inlined
def _ring(
    layout: Layout, goal: Goal, state: State, supply: Supply, notes: Notes, rng: Generator
) -> None:
    """Move the clock to the next timer, and do what it was set for."""
    run, index = state.run[0], state.calendar.leaf[0, 1]
    timer = state.timers[index]
    kind, who = timer.kind, timer.who
    run.now = timer.due
    run.rung = index
    if len(notes.events):
        run.event = run.events
        event = notes.events[run.event]
        event.replication = run.done
        event.cause = timer.cause
        event.station = state.customers[who].station if kind == FINISH else OUTSIDE
        event.inside = run.inside
        event.time = run.now
        run.events += 1
        run.short |= run.events == len(notes.events)

    if kind in (FINISH, GIVE_UP):
        return_timer(state, who)
    if kind == PHASE:
        rates = supply.service_moves[state.stations[who].present]
        who = phases.move_service(state, who, rates, notes.flows.size + len(notes.visits) > 0, rng)
    if kind == FINISH or (kind == PHASE and who != NOBODY):
        customers.finish(layout, state, notes, who, rng)
    elif kind == ARRIVAL:
        _arrive(layout, goal, state, supply, who, rng)
    elif kind == GIVE_UP:
        customers.give_up(layout, goal, state, notes, who, rng)
    elif kind == SHIFT:
        touch(layout, state, who)
    elif kind == LOOK:
        _look(layout, goal, state, supply, notes)


@inlined
def _settle(
    layout: Layout, goal: Goal, state: State, supply: Supply, notes: Notes, rng: Generator
) -> None:
    """At the last unsettled station: let in one who is held, or start all who can start."""
    run = state.run[0]
    i = state.unsettled[run.unsettled - 1]
    station, node = state.stations[i], layout.nodes[i]
    if station.holding and station.present < node.capacity:
        customers.unblock(layout, state, notes, state.customers[state.lists[i, HELD, 0]].next, i)
        return

    while station.in_line and (station.busy < station.on_duty or node.preemptive):
        if run.short:
            return
        customer = disciplines.next_in_line(state, i)
        displaced = NOBODY
        if station.busy >= station.on_duty:
            displaced = disciplines.displaced_by(state, i, customer)
            if displaced == NOBODY:
                break
        if layout.reserving and not _has_place_ahead(layout, state, i):
            break
        disciplines.step_out(state, i, customer)
        if state.customers[customer].number < 0:
            _note_offer(state, notes, customer)
            continue
        if displaced != NOBODY:
            customers.interrupt(state, displaced)
        customers.start(layout, state, supply, notes, customer, rng)

    station.unsettled = 0
    run.unsettled -= 1
    station.stalled = max(min(station.present, station.on_duty) - station.busy, 0)
    # A change of shift is an event only if it may let someone start.
    if station.change < math.inf and station.in_line and station.busy < node.most + node.preemptive:
        set_timer(state, station_timer(state, i, SHIFT), SHIFT, i, station.change)
    if layout.service[i, 0] == BY_NUMBER:
        phases.time_services(state, i, supply.service_moves[station.present], rng)
    for j in range(node.first_source, node.end_source):
        if state.sources[j].stage != IN_GAP or len(supply.arrival_moves):
            _await_arrival(layout, goal, state, supply, j, rng)


@inlined
def _note_offer(state: State, notes: Notes, customer: int) -> None:
    """A shadow or a newcomer could start now. It takes no server, and is gone."""
    run, row = state.run[0], state.customers[customer]
    if row.number == SHADOW:
        notes.visits[row.visit].offer = run.now
    else:
        notes.start[run.done, -2 - row.number, place_of(state, row.station, row.klass)] = run.now
        run.finished += 1
    customers.discard(state, customer)


@inlined
def _has_place_ahead(layout: Layout, state: State, i: int) -> bool:
    if i + 1 == len(state.stations):
        return True
    return state.stations[i + 1].present + state.stations[i].busy < layout.nodes[i + 1].capacity


@inlined
def _await_arrival(
    layout: Layout, goal: Goal, state: State, supply: Supply, j: int, rng: Generator
) -> None:
    """Set the timer of source ``j``, if it is not set and an arrival is wanted."""
    run, source, gap = state.run[0], layout.sources[j], state.sources[j]
    station, capacity = state.stations[source.station], layout.nodes[source.station].capacity
    if run.offered >= goal.offers or run.admitted >= goal.admits or gap.stage == AT_DOOR:
        return
    if source.stream == BY_NUMBER:
        if gap.stage == IDLE:
            gap.phase = phases.next_phase(supply.arrival_moves[station.before, -1], rng)
        rate = supply.arrival_moves[station.present, gap.phase, -1]
        gap.due = run.now + phases.lasting(rate, rng)
    elif goal.by_admission and source.memoryless and capacity < UNLIMITED:
        if station.present == capacity:
            return
        gap.due = run.now + draw(state, supply, source.stream)
    else:
        # One who is not watched matters only from the front of the line, so it is sent for late.
        needless = run.admitted >= goal.watched and station.present > station.busy
        if (
            needless
            and goal.by_admission
            and capacity == UNLIMITED
            and not len(supply.service_moves)
        ):
            return
        gap.due += draw(state, supply, source.stream)
    gap.stage = IN_GAP
    due = max(gap.due, run.now) if gap.due <= goal.door * TIE else math.inf
    set_timer(state, 1 + j, ARRIVAL, j, due)


@inlined
def _arrive(
    layout: Layout, goal: Goal, state: State, supply: Supply, j: int, rng: Generator
) -> None:
    """The gap of source ``j`` ends, or moves to another phase."""
    run, source, gap = state.run[0], layout.sources[j], state.sources[j]
    station = state.stations[source.station]
    shut_out = station.present == layout.nodes[source.station].capacity
    needless = shut_out or (goal.by_admission and run.admitted >= goal.watched)
    if needless and run.inside and next_due(state) == math.inf:
        return  # nobody present will ever move, so more arrivals are no use
    touch(layout, state, source.station)
    if source.stream == BY_NUMBER and gap.stage == IN_GAP:
        rates = supply.arrival_moves[station.present, gap.phase]
        gap.phase = phases.next_phase(rates, rng)
        if gap.phase < supply.arrival_moves.shape[1] - 1:
            return
    if run.placed < len(goal.crowd):
        run.placing = 1
        gap.stage = AT_DOOR
        set_timer(state, 1 + j, ARRIVAL, j, run.now)
        return
    sizes = layout.batch_sizes[source.first_size : source.end_size]
    gap.stage = IDLE
    run.source = j
    size = 1 + pick(sizes, rng.random()) if len(sizes) > 1 else 1
    run.arriving = min(size, goal.offers - run.offered)


@inlined
def _bring(layout: Layout, goal: Goal, state: State) -> None:
    """Set the next initial customer on the move, or else the next who is arriving."""
    run = state.run[0]
    if run.placing and run.placed < len(goal.crowd):
        i, klass = divmod(goal.crowd[run.placed], state.tallies.shape[1])
        run.moving = customers.create(state, i, klass, -1)
        run.placed += 1
    elif run.placing:
        run.placing = 0
        for station in state.stations:
            station.before = station.present
    else:
        source = layout.sources[run.source]
        run.moving = customers.create(state, source.station, source.klass, -1)
        run.arriving -= 1
        run.offered += 1


@inlined
def _look(layout: Layout, goal: Goal, state: State, supply: Supply, notes: Notes) -> None:
    """Count those present, and send a newcomer to each place to see when it would start."""
    run = state.run[0]
    for place in range(state.tallies.size):
        i, klass = divmod(place, state.tallies.shape[1])
        station, tally = touch(layout, state, i), state.tallies[i, klass]
        notes.number[run.done, run.looked, place] = tally.present
        if notes.counts.shape[3]:
            counts = notes.counts[run.done, run.looked, place]
            counts[0] = tally.admitted + tally.lost
            counts[1] = tally.served
            counts[2] = tally.abandoned
            counts[3] = tally.lost
            counts[4] = tally.busy
        full = station.present == layout.nodes[i].capacity and station.busy >= station.on_duty
        if full and not goal.shadows:
            run.finished += 1  # it would be lost, so there is nothing to wait for
            continue
        disciplines.join(state, i, customers.create(state, i, klass, -2 - run.looked))
        if goal.tagged and station.present < layout.nodes[i].capacity:
            customers.count_in(state, supply, i)
    run.looked += 1
    if run.looked < len(goal.looks):
        set_timer(state, 0, LOOK, 0, goal.looks[run.looked])


@inlined
def _restart(layout: Layout, goal: Goal, state: State, supply: Supply) -> None:
    """Begin a replication: at time 0, with nobody present and every station unsettled."""
    run = state.run[0]
    run.offered = run.admitted = run.inside = run.finished = run.looked = run.placed = 0
    run.paced = 0
    run.now = 0.0
    run.event = run.rung = -1
    run.running = 1
    run.placing = not goal.crowd_waits
    run.spare = len(state.spare)
    for j in range(len(state.spare)):
        state.spare[j] = len(state.customers) - 1 - j
    run.idle = len(state.idle)
    for j in range(len(state.idle)):
        state.idle[j] = len(state.timers) - 1 - j
    for head in range(state.lists.size):
        state.customers[head].next = state.customers[head].previous = head
        state.customers[head].count = 0
    for node in range(state.calendar.time.shape[1]):
        state.calendar.time[0, node] = math.inf
    for timer in state.timers:
        timer.due = math.inf
    for stream in range(len(supply.used) if len(supply.times) > 1 else 0):
        supply.used[stream] = 0
    for gap in state.sources:
        gap.stage = IDLE
        gap.due = 0.0
    for i, station in enumerate(state.stations):
        station.present = station.busy = station.blocked = station.stalled = 0
        station.in_line = station.holding = station.finished = 0
        for tally in state.tallies[i]:
            tally.present = tally.busy = 0
            tally.admitted = tally.lost = tally.abandoned = tally.served = 0
        station.change = station.updated = 0.0
        touch(layout, state, i)
    if len(goal.looks):
        set_timer(state, 0, LOOK, 0, goal.looks[0])
