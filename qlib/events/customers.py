"""What befalls a customer: it comes, knocks at a station, starts, finishes and leaves."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from qlib.compiled import inlined
from qlib.events import disciplines, phases
from qlib.events.design import BY_NUMBER, BY_TIME, NO_LAW, Layout
from qlib.events.routing import OUTSIDE, destination
from qlib.events.state import (
    FINISH,
    GIVE_UP,
    HELD,
    NOBODY,
    SERVING,
    SHADOW,
    Goal,
    Notes,
    State,
    Supply,
    append,
    cancel,
    draw,
    insert,
    place_of,
    remove,
    return_timer,
    set_timer,
    tally_of,
    timer_of,
)
from qlib.sampling import thinning
from qlib.sampling.shifts import on_duty
from qlib.sampling.tournament import TIE

#: In place of a customer's service time, until it is drawn.
UNDRAWN = -1.0


@inlined
def touch(layout: Layout, state: State, i: int) -> Any:
    """Station ``i``, brought up to date and marked as unsettled, before anything there changes."""
    run, station = state.run[0], state.stations[i]
    if not station.unsettled:
        elapsed = run.now - station.updated
        station.updated = run.now
        if len(state.time_with):
            station.time_blocked += elapsed * (station.blocked + station.stalled)
            for klass in range(state.tallies.shape[1]):
                tally = state.tallies[i, klass]
                tally.time_busy += elapsed * tally.busy
                state.time_with[place_of(state, i, klass), tally.present] += elapsed
        if run.now * TIE >= station.change:
            node = layout.nodes[i]
            shifts = layout.shifts[:, node.first_shift : node.end_shift]
            station.on_duty, station.change = on_duty(shifts, run.now)
        station.before = station.present
        station.unsettled = 1
        state.unsettled[run.unsettled] = i
        run.unsettled += 1
    return station


@inlined
def create(state: State, i: int, klass: int, number: int) -> int:
    """A new customer, bound for station ``i``."""
    run = state.run[0]
    run.spare -= 1
    if run.spare < state.tallies.size:  # a look needs a row for each place
        run.short = 1
    customer = state.spare[run.spare]
    row = state.customers[customer]
    row.station = i
    row.klass = klass
    row.number = number
    row.timer = 0
    row.worked = 0.0
    return customer


@inlined
def discard(state: State, customer: int) -> None:
    """Free the row of ``customer``."""
    run = state.run[0]
    state.spare[run.spare] = customer
    run.spare += 1


@inlined
def knock(
    layout: Layout, goal: Goal, state: State, supply: Supply, notes: Notes, rng: Generator
) -> None:
    """The customer on the move reaches its next station, or the way out."""
    run = state.run[0]
    customer, row = run.moving, state.customers[run.moving]
    run.moving = NOBODY
    i = np.uint32(row.station)  # with no sign, it need not be tested for one at each use
    if row.station == OUTSIDE:
        run.inside -= row.number >= 0
        if 0 <= row.number < notes.flows.shape[1]:
            notes.flows[run.done, row.number] = run.now - row.admitted - goal.waits * row.worked
            run.finished += 1
        discard(state, customer)
        return

    station, tally = touch(layout, state, i), state.tallies[i, row.klass]
    admitted = station.present < layout.nodes[i].capacity
    # The lost draw too, so that a seed gives the n-th arrival the same needs in every design.
    drawing = admitted or not goal.by_admission
    stream = layout.service[i, row.klass]
    row.need = UNDRAWN
    if stream >= 0 and drawing and not layout.traced[stream]:
        row.need = draw(state, supply, stream)
    stream = layout.patience[i, row.klass]
    patience = math.inf
    if stream != NO_LAW and (admitted or (drawing and not layout.traced[stream])):
        patience = _checked_draw(layout, state, supply, stream)
    if not admitted:
        tally.lost += 1
        if goal.shadows:
            _note_visit(state, notes, customer)
            notes.visits[row.visit].lost = 1
        _send(state, customer, destination(layout.retries, i, 0, rng))
        return

    run.paced += i == 0 if layout.closed else row.number < 0
    if row.number < 0:
        row.number = run.admitted
        row.admitted = run.now
        run.admitted += 1
        run.inside += 1
    tally.admitted += 1
    tally.waited += disciplines.must_wait(state, i, row.klass, layout.nodes[i].preemptive)
    tally.present += 1
    row.patience = run.now + patience
    waits = station.present >= station.on_duty
    count_in(state, supply, i)
    if len(notes.visits):
        _note_visit(state, notes, customer)
    if waits or station.in_line or layout.reserving or run.placing:
        disciplines.join(state, i, customer)
        _lose_patience(state, customer)
    else:
        start(layout, state, supply, notes, customer, rng)


@inlined
def count_in(state: State, supply: Supply, i: int) -> None:
    """One more is present at station ``i``, so a state-dependent law may be needed for more."""
    station = state.stations[i]
    station.present += 1
    if station.present == len(supply.arrival_moves) or station.present == len(supply.service_moves):
        state.run[0].short = 1


@inlined
def start(
    layout: Layout, state: State, supply: Supply, notes: Notes, customer: int, rng: Generator
) -> None:
    """``customer`` takes a server."""
    run, row = state.run[0], state.customers[customer]
    i = np.uint32(row.station)
    station = state.stations[i]
    stream, place, end = layout.service[i, row.klass], row.klass, math.inf
    if stream == BY_NUMBER:
        place = phases.next_phase(supply.service_moves[station.before, -1], rng)
    elif stream == BY_TIME:
        end, run.cell = thinning.finish(supply.table, run.now, run.cell, rng)
        if end == math.inf and not supply.table.final:
            run.short = run.outgrown = 1
    else:
        if row.need == UNDRAWN:
            row.need = _checked_draw(layout, state, supply, stream)
        end = run.now + row.need
    station.busy += 1
    tally_of(state, customer).busy += 1
    row.worked -= run.now
    row.patience -= run.now
    if layout.listing:
        append(state, customer, state.lists[i, SERVING, place])
    if end < math.inf:
        set_timer(state, timer_of(state, customer), FINISH, customer, end)
    elif row.timer:
        cancel(state, row.timer)
        return_timer(state, customer)
    if len(notes.visits) and notes.visits[row.visit].start == math.inf:
        notes.visits[row.visit].start = notes.visits[row.visit].offer = run.now
        notes.visits[row.visit].service = row.need


@inlined
def interrupt(state: State, customer: int) -> None:
    """A ``customer`` loses its server, and will resume where it stopped."""
    row, timer = state.customers[customer], timer_of(state, customer)
    row.need = max(state.timers[timer].due - state.run[0].now, 0.0)
    row.worked += state.run[0].now
    row.patience += state.run[0].now
    cancel(state, timer)
    return_timer(state, customer)
    _free_server(state, customer)
    remove(state, customer)
    disciplines.rejoin(state, row.station, customer)
    _lose_patience(state, customer)


@inlined
def finish(layout: Layout, state: State, notes: Notes, customer: int, rng: Generator) -> None:
    """A service ends. Its customer moves on, or is blocked and keeps its server."""
    i = np.uint32(state.customers[customer].station)
    station = touch(layout, state, i)
    to = destination(layout.routes, i, station.finished, rng)
    station.finished += 1
    state.customers[customer].worked += state.run[0].now
    if layout.listing:
        remove(state, customer)
    onward = layout.blocking and to != OUTSIDE and to != i
    if onward and state.stations[to].present == layout.nodes[to].capacity:
        station.blocked += 1
        state.stations[to].holding += 1
        append(state, customer, state.lists[to, HELD, 0])
    else:
        _free_server(state, customer).served += 1
        leave(layout, state, notes, customer, to)


@inlined
def unblock(layout: Layout, state: State, notes: Notes, customer: int, to: int) -> None:
    """A blocked ``customer`` is let into station ``to``."""
    station = touch(layout, state, state.customers[customer].station)
    state.stations[to].holding -= 1
    station.blocked -= 1
    _free_server(state, customer).served += 1
    remove(state, customer)
    leave(layout, state, notes, customer, to)


@inlined
def give_up(
    layout: Layout, goal: Goal, state: State, notes: Notes, customer: int, rng: Generator
) -> None:
    """A waiting ``customer`` runs out of patience."""
    row = state.customers[customer]
    touch(layout, state, row.station)
    tally_of(state, customer).abandoned += 1
    started = len(notes.visits) > 0 and notes.visits[row.visit].start < math.inf
    if goal.shadows and not started:
        shadow = create(state, row.station, row.klass, SHADOW)
        state.customers[shadow].visit = row.visit
        state.stations[row.station].in_line += 1
        insert(state, shadow, row.list, customer)
    disciplines.step_out(state, row.station, customer)
    if len(notes.visits):
        visit = notes.visits[row.visit]
        visit.abandoned = 1
        visit.start = min(visit.start, state.run[0].now)
        visit.service = row.worked if started else 0.0
    leave(layout, state, notes, customer, destination(layout.retries, row.station, 0, rng))


@inlined
def leave(layout: Layout, state: State, notes: Notes, customer: int, to: int) -> None:
    """``customer`` leaves its station, which has been touched, for station ``to``."""
    row = state.customers[customer]
    state.stations[np.uint32(row.station)].present -= 1
    tally_of(state, customer).present -= 1
    if layout.reserving and row.station > 0:
        touch(layout, state, row.station - 1)
    if len(notes.visits):
        notes.visits[row.visit].departure = state.run[0].now
    _send(state, customer, to)


@inlined
def _lose_patience(state: State, customer: int) -> None:
    """Set a waiting ``customer`` to give up, if it ever does."""
    due = state.customers[customer].patience
    if due < math.inf:
        set_timer(state, timer_of(state, customer), GIVE_UP, customer, due)


@inlined
def _free_server(state: State, customer: int) -> Any:
    """The server of ``customer`` falls free. Returns its tally."""
    state.stations[np.uint32(state.customers[customer].station)].busy -= 1
    tally = tally_of(state, customer)
    tally.busy -= 1
    return tally


@inlined
def _note_visit(state: State, notes: Notes, customer: int) -> None:
    run, row = state.run[0], state.customers[customer]
    row.visit = run.visits
    visit = notes.visits[row.visit]
    visit.replication = run.done
    visit.customer = row.number
    visit.station = row.station
    visit.klass = row.klass
    visit.initial = run.placing
    visit.arrival = run.now
    run.visits += 1
    run.short |= run.visits == len(notes.visits)


@inlined
def _send(state: State, customer: int, to: int) -> None:
    state.customers[customer].station = to
    state.run[0].moving = customer


@inlined
def _checked_draw(layout: Layout, state: State, supply: Supply, stream: int) -> float:
    """The next time of ``stream``. The first ``Trace`` to run out is noted."""
    time = draw(state, supply, stream)
    if time == math.inf and layout.traced[stream] and state.run[0].spent < 0:
        state.run[0].spent = stream
    return time
