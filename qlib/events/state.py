"""All that the loop remembers, and the lists and timers in which it keeps its customers.

The loop allocates nothing. When it is about to run out of something it sets ``short`` and returns,
and ``Run`` supplies the need.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qlib.checks import Array
from qlib.compiled import inlined, record
from qlib.sampling.thinning import RateTable
from qlib.sampling.tournament import TIE, Tournament, put

#: What a timer stands for. At equal times they ring in this order, and the older first.
SHIFT, FINISH, PHASE, GIVE_UP, ARRIVAL, LOOK = range(6)
#: The lists of a station: for each class those who wait and those in service, and those who are
#: held upstream because it is full. State-dependent services are listed by phase, not by class.
WAITING, SERVING, HELD = range(3)
#: No customer has row 0, which is the head of a list.
NOBODY = 0


class Goal(NamedTuple):
    """What is asked of each replication."""

    #: It ends when so many of the first admitted have left, or so many newcomers have started, ...
    watched: int
    #: ... or past this time.
    horizon: float
    #: Arrivals stop after so many, or so many admissions, or this time.
    offers: int
    admits: int
    door: float
    #: The places of the initial customers, and whether they come only with the first arrival.
    crowd: Any
    crowd_waits: bool
    #: Whether the aim is to follow admitted customers. Then those who would be lost are not drawn.
    by_admission: bool
    #: When a newcomer is sent in, and whether the rates feel its presence.
    looks: Array
    tagged: bool
    #: Whether the lost are noted too, and a shadow waits on for whoever gives up.
    shadows: bool = False
    #: Whether the time in service is left out of a flow time.
    waits: bool = False


RUN = record(
    # The replications that are done and wanted, the ``paced`` and visits at which to pause, and
    # what is needed: a longer table of rates, or more of the Trace that is ``spent``.
    "done wanted pause enough running short outgrown spent "
    # What is under way at this instant.
    "placing placed arriving source event rung "
    # Totals of this replication. ``paced`` counts admissions: to station 0, if the model is closed.
    "offered admitted paced inside finished looked timers_set visits events cell",
    "now",
    rows="moving unsettled spare idle",
)
STATION = record(
    # A busy server is serving, or blocked after service. A stalled one may not start.
    "present before busy blocked stalled on_duty unsettled finished "
    # How many are in its lines, and how many are held upstream because it is full.
    "in_line holding",
    "change updated time_blocked phase_rate",
)
#: One class at one station. One who is blocked has not yet been ``served``.
TALLY = record("present busy admitted lost waited abandoned served", "time_busy")
#: A source is idle, or in a gap, or has a customer at the door who waits for the initial ones.
IDLE, IN_GAP, AT_DOOR = range(3)
ARRIVALS = record("stage phase", "due")
#: ``number`` counts admissions. The newcomer of look j, who takes no room, has number -2 - j.
#: ``patience`` is when a waiting customer will give up, and during a service how much is left.
SHADOW = -1
CUSTOMER = record(
    "count station number visit",
    "need patience admitted worked",
    rows="next previous list klass timer",
)
TIMER = record("kind cause", "due", rows="who")
#: ``offer`` is when the visitor, or the shadow of one who gave up, first reached a server.
VISIT = record(
    "replication customer station klass initial lost abandoned",
    "arrival start service departure offer",
)
#: ``cause`` is the event at which its timer was set, and ``station`` is where a service ended.
EVENT = record("replication cause station inside", "time")


class State(NamedTuple):
    """Where a replication has got to."""

    run: Any
    stations: Any
    #: Stations by classes. Taken in that order, they are the places.
    tallies: Any
    sources: Any
    #: The heads of the lists, and then a row for each customer that there is room for.
    customers: Any
    #: Stations by kinds by classes: the row of each list's head.
    lists: Any
    #: Stacks of the rows that are not in use, and of the stations where more may happen at once.
    spare: Any
    unsettled: Any
    #: The timers of the looks, the sources, the phases and any shifts, and then those that are lent
    #: to customers. The fewer there are, the quicker the calendar. Those not lent are ``idle``.
    timers: Any
    idle: Any
    calendar: Tournament
    ranks: Any
    #: Places by numbers present: the time spent with each. It is empty if that is not wanted.
    time_with: Array


class Supply(NamedTuple):
    """Random times, and the laws that cannot be drawn ahead."""

    #: A row for each replication, or one that they use in turn. Stream s has the columns from
    #: ``first[s]`` to ``first[s + 1]``.
    times: Array
    first: Any
    used: Any
    table: RateTable
    #: The ``moves`` of a state-dependent law with 0, 1, 2, ... present. Otherwise they are empty.
    arrival_moves: Array
    service_moves: Array


class Notes(NamedTuple):
    """What the loop writes down. Whatever is not wanted is empty."""

    #: Replications by watched customers.
    flows: Array
    #: Replications by looks by places.
    number: Array
    start: Array
    #: The same, by the five ``counts`` of ``Looks``.
    counts: Array
    visits: Any
    events: Any


@inlined
def draw(state: State, supply: Supply, stream: int) -> float:
    """The next time of ``stream``."""
    run = state.run[0]
    s, row = np.uint32(stream), np.uint32(run.done if len(supply.times) > 1 else 0)
    column = supply.first[s] + supply.used[s]
    supply.used[s] += 1
    run.short |= column + 1 == supply.first[s + 1]
    return supply.times[row, np.uint64(column)]


@inlined
def place_of(state: State, i: int, klass: int) -> int:
    """The number that a class at station ``i`` has among all the places."""
    return i * state.tallies.shape[1] + klass


@inlined
def tally_of(state: State, customer: int) -> Any:
    """The tally of the class of ``customer``, at its station."""
    row = state.customers[customer]
    return state.tallies[np.uint32(row.station), row.klass]


@inlined
def insert(state: State, customer: int, head: int, behind: int) -> None:
    """Put ``customer`` in a list, just ``behind`` a member or the head."""
    rows = state.customers
    following = rows[behind].next
    rows[customer].list = head
    rows[customer].previous = behind
    rows[customer].next = following
    rows[behind].next = customer
    rows[following].previous = customer
    rows[head].count += 1


@inlined
def append(state: State, customer: int, head: int) -> None:
    """Put ``customer`` at the back of a list."""
    insert(state, customer, head, state.customers[head].previous)


@inlined
def remove(state: State, customer: int) -> None:
    """Take ``customer`` out of its list."""
    rows = state.customers
    row = rows[customer]
    rows[row.previous].next = row.next
    rows[row.next].previous = row.previous
    rows[row.list].count -= 1


@inlined
def station_timer(state: State, i: int, kind: int) -> int:
    """Station i's timer for its next ``SHIFT``, or station 0's for a change of ``PHASE``."""
    return 1 + len(state.sources) + (0 if kind == PHASE else 1 + i)


@inlined
def timer_of(state: State, customer: int) -> int:
    """A customer's one timer, for the end of its patience or service. It is lent one if need be."""
    run, row = state.run[0], state.customers[customer]
    if not row.timer:
        run.idle -= 1
        run.short |= run.idle == 0
        row.timer = state.idle[run.idle]
    return row.timer


@inlined
def return_timer(state: State, customer: int) -> None:
    """Take back any timer of ``customer``, which has rung or been cancelled."""
    run, row = state.run[0], state.customers[customer]
    if row.timer:
        state.idle[run.idle] = row.timer
        run.idle += 1
        row.timer = 0


@inlined
def set_timer(state: State, timer: int, kind: int, who: int, due: float) -> None:
    """Set ``timer`` to ring at ``due``, or never if that is ``inf``."""
    run, row = state.run[0], state.timers[timer]
    row.kind = kind
    row.who = who
    row.cause = run.event
    row.due = due
    run.timers_set += 1
    run.rung = -1 if timer == run.rung else run.rung
    state.ranks[timer] = (kind << 56) + run.timers_set
    # A later kind is put off by a hair, so that rounding does not decide between equal times.
    put(state.calendar, 0, timer, due * (1 + kind * (TIE - 1)), state.ranks)


@inlined
def cancel(state: State, timer: int) -> None:
    """Stop ``timer`` from ringing."""
    if state.timers[timer].due < math.inf:
        state.timers[timer].due = math.inf
        put(state.calendar, 0, timer, math.inf, state.ranks)


@inlined
def next_due(state: State) -> float:
    """When the next timer rings. The last is cancelled only now, as it is often set again."""
    run = state.run[0]
    if run.rung >= 0:
        cancel(state, run.rung)
        run.rung = -1
    return state.calendar.time[0, 1]
