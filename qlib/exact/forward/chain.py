"""The transitions of a queue within a window of states.

The rate of each is a count times up to three of the model's parameters, such as the exit rate of
a phase, the chance that the next gap starts in another, and the chance that a service starts in a
third. The list is built once, and only the parameters change with time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.exact.forward.states import StateWindow, check_size, ladder
from qlib.markov.ode import PhaseRates
from qlib.markov.servers import Counts

MAX_TRANSITIONS = 10_000_000

#: Two states follow the window's. One takes what leaks out of it, and the other takes the
#: customers whose wait is being followed, when their service starts.
LEAKED, STARTED = -2, -1


@dataclass(frozen=True)
class LawSlots:
    """Where the parameters of a gap or a service stand in the list of all parameters."""

    #: Which of them are ever above 0.
    used: PhaseRates
    #: From the number present to the position of the flattened law that holds then.
    position: Callable[[Counts], Counts]

    def alpha(self, number: Counts, phase: Counts) -> Counts:
        return self.position(number) + phase

    def exit(self, number: Counts, phase: Counts) -> Counts:
        return self.position(number) + self.used.alpha.size + phase

    def move(self, number: Counts, before: Counts, after: Counts) -> Counts:
        return self.position(number) + self.used.alpha.size * (2 + before) + after

    def moves(self) -> tuple[Counts, ...]:
        """The pairs of phases between which it can move."""
        return np.nonzero(self.used.generator & ~np.eye(self.used.alpha.size, dtype=bool))

    def renewals(self) -> tuple[Counts, ...]:
        """The pairs of a phase from which one can end and a phase in which the next can start."""
        return np.nonzero(np.outer(self.used.exit_rates, self.used.alpha))


@dataclass(frozen=True)
class WindowChain:
    """A list of transitions. Parameter 0 is the number 1, which pads ``factors``."""

    window: StateWindow
    size: int
    source: Counts
    target: Counts
    count: Array
    factors: Counts

    def rates(self, parameters: Array) -> Array:
        """The rate of each transition."""
        return self.count * parameters[self.factors].prod(axis=0)

    def leaving(self, rates: Array) -> Array:
        """The total rate out of each state."""
        return np.bincount(self.source, rates, self.size).astype(float)

    def derivative(self, parameters: Array, p: Array) -> Array:
        """The right-hand side of the forward equations."""
        return _flows(p, self.source, self.target, self.count, self.factors, parameters)

    def bandwidth(self) -> int:
        """How far apart in the list two states can be that a transition joins."""
        inside = self.target < self.size + LEAKED
        return int(np.abs(self.source - self.target)[inside].max(initial=1))


def build(
    window: StateWindow, gap: LawSlots | None, service: LawSlots, capacity: float, patience: float
) -> WindowChain:
    """The chain of a queue whose waiting customers each give up at the rate ``patience``.

    Without ``gap`` nobody arrives, and the chain ends in ``STARTED`` when a server falls free.
    """
    phases = 1 if gap is None else gap.used.alpha.size
    check_size(window.size * phases)
    pairs = service.moves()[0].size + service.renewals()[0].size
    each = phases * (2 + pairs * min(1, window.busy_range[1] / window.phases))
    if gap is not None:
        each += gap.moves()[0].size + gap.renewals()[0].size * service.used.alpha.sum()
    check_size(window.size * each, MAX_TRANSITIONS, "transitions")
    size = window.size * phases + 2
    low, high = window.busy_range
    rungs = ladder(max(low - 1, 0), high, window.phases)
    same = np.arange(phases)
    groups: list[tuple[Any, ...]] = [
        (source, target, same, same, count, *factors, 0)
        for source, target, count, *factors in _departures(window, rungs, service, patience)
    ]
    if gap is not None:
        groups += _arrivals(window, rungs, gap, service, capacity)
    lists: list[list[Any]] = [[] for _ in range(6)]
    for source, target, before, after, *rest in groups:
        outside: Any = size + LEAKED
        if gap is None:
            outside = np.where(target[0] < window.servers, size + STARTED, outside)[:, None]
        i, j = window.index(*source)[:, None], window.index(*target)[:, None]
        columns = i * phases + before, np.where(j < 0, outside, j * phases + after), *rest
        for listed, column in zip(lists, np.broadcast_arrays(*columns), strict=True):
            listed.append(column.ravel())
    source, target, count, *factors = map(np.concatenate, lists)
    real = source != target
    stacked = np.stack([factor[real] for factor in factors])
    return WindowChain(window, size, source[real], target[real], count[real].astype(float), stacked)


def _departures(
    window: StateWindow, rungs: tuple[Counts, ...], service: LawSlots, patience: float
) -> Iterator[tuple[Any, ...]]:
    """What leaves the gap alone: a source, a target, a count and two factors for each kind."""
    others, rows, counts, more = rungs

    def one_server(j: Counts, allowed: Callable[[Counts, Counts], Any]) -> tuple[Any, ...]:
        """Each state with a server in a phase of ``j``, seen as that server and the others."""
        rung, waiting = window.queues(others + 1)
        keep = np.broadcast_to(allowed(others[rung] + 1, waiting), rung.shape)
        pair = np.tile(np.arange(j.size), keep.sum())
        rung, waiting = np.repeat(rung[keep], j.size), np.repeat(waiting[keep], j.size)
        source = others[rung] + 1, more[rung, j[pair]], waiting
        number = others[rung] + 1 + waiting
        return rung, pair, source, counts[rung, j[pair], None] + 1, number[:, None]

    def someone_starts(busy: Counts, waiting: Counts) -> Any:
        return (waiting > 0) & (busy <= window.servers)

    # A service moves to another phase.
    j, k = service.moves()
    if j.size:
        rung, pair, source, count, n = one_server(j, lambda busy, waiting: True)
        target = source[0], more[rung, k[pair]], source[2]
        yield source, target, count, service.move(n, j[pair, None], k[pair, None]), 0
    # A service ends, and the next starts.
    j, k = service.renewals()
    rung, pair, source, count, n = one_server(j, someone_starts)
    target = source[0], more[rung, k[pair]], source[2] - 1
    yield source, target, count, service.exit(n, j[pair, None]), service.alpha(n, k[pair, None])
    # A service ends, and the server falls idle or goes home.
    j = np.flatnonzero(service.used.exit_rates)
    rung, pair, source, count, n = one_server(j, lambda *state: ~someone_starts(*state))
    yield source, (others[rung], rows[rung], source[2]), count, service.exit(n, j[pair, None]), 0
    # Someone gives up.
    if patience:
        busy, row, waiting = (each[window.states[2] > 0] for each in window.states)
        yield (busy, row, waiting), (busy, row, waiting - 1), patience * waiting[:, None], 0, 0


def _arrivals(
    window: StateWindow,
    rungs: tuple[Counts, ...],
    gap: LawSlots,
    service: LawSlots,
    capacity: float,
) -> Iterator[tuple[Any, ...]]:
    """What the gap does: a source, a target, its phase in each, a count and three factors."""
    busy, row, waiting = window.states
    number = busy + waiting
    # The gap moves to another phase.
    j, k = gap.moves()
    if j.size:
        yield window.states, window.states, j, k, 1, gap.move(number[:, None], j, k), 0, 0
    # An arrival waits, or is lost.
    j, k = gap.renewals()
    kept = (busy >= window.servers) | (number >= capacity)
    source, n = (busy[kept], row[kept], waiting[kept]), number[kept, None]
    target = source[0], source[1], source[2] + (number[kept] < capacity)
    yield source, target, j, k, 1, gap.exit(n, j), gap.alpha(n, k), 0
    # An arrival starts service.
    busy, row, _, more = rungs
    free = (window.busy_range[0] <= busy) & (busy < min(window.servers, capacity))
    rung, phase = np.nonzero(np.outer(free, service.used.alpha))
    n, nobody = busy[rung, None], np.zeros_like(rung)
    source, target = (busy[rung], row[rung], nobody), (busy[rung] + 1, more[rung, phase], nobody)
    yield source, target, j, k, 1, gap.exit(n, j), gap.alpha(n, k), service.alpha(n, phase[:, None])


@compiled
def _flows(
    p: Array, source: Counts, target: Counts, count: Array, factors: Counts, values: Array
) -> Array:
    change = np.zeros(p.size)
    for e in range(source.size):
        rate = count[e] * values[factors[0, e]] * values[factors[1, e]] * values[factors[2, e]]
        flow = rate * p[source[e]]
        change[source[e]] -= flow
        change[target[e]] += flow
    return change
