"""Who is served: earlier classes first, and each class in order of arrival."""

from qlib.compiled import inlined
from qlib.events.state import NOBODY, SERVING, WAITING, State, append, insert, remove


@inlined
def join(state: State, i: int, customer: int) -> None:
    """Put a new ``customer`` in the line of station ``i``."""
    state.stations[i].in_line += 1
    append(state, customer, state.lists[i, WAITING, state.customers[customer].klass])


@inlined
def rejoin(state: State, i: int, customer: int) -> None:
    """Put back a ``customer`` whose service was interrupted."""
    head = state.lists[i, WAITING, state.customers[customer].klass]
    state.stations[i].in_line += 1
    insert(state, customer, head, head)


@inlined
def step_out(state: State, i: int, customer: int) -> None:
    """Take ``customer`` out of the line of station ``i``."""
    state.stations[i].in_line -= 1
    remove(state, customer)


@inlined
def next_in_line(state: State, i: int) -> int:
    """Whom station ``i`` would serve next, if anyone is in line."""
    klass = 0
    while not state.customers[state.lists[i, WAITING, klass]].count:
        klass += 1
    return state.customers[state.lists[i, WAITING, klass]].next


@inlined
def displaced_by(state: State, i: int, customer: int) -> int:
    """Under pre-emption, who gives way: the last to start of the last class, if that is later.

    Servers who only finish their work after a shift has ended cannot be taken.
    """
    own, displaced, kept = state.customers[customer].klass, NOBODY, 0
    for klass in range(state.tallies.shape[1]):
        head = state.customers[state.lists[i, SERVING, klass]]
        if klass <= own:
            kept += head.count
        elif head.count:
            displaced = head.previous
    return displaced if kept < state.stations[i].on_duty else NOBODY


@inlined
def must_wait(state: State, i: int, klass: int, preemptive: bool) -> bool:
    """Whether one of ``klass`` who comes to station ``i`` now finds no server for it."""
    ahead = state.stations[i].present
    for later in range(klass + 1, state.tallies.shape[1] if preemptive else 0):
        ahead -= state.tallies[i, later].present
    return ahead >= state.stations[i].on_duty
