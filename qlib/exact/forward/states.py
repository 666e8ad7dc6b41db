"""The states of the forward equations, and the window of them that holds the probability.

A state is the number in service, how those are spread over the phases of service (a row of
``servers.occupancies``), the number waiting, and the phase of the current gap. The number in
service is kept apart from the number waiting because it exceeds the servers after a shift ends.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qlib.checks import Array
from qlib.errors import TooLargeError
from qlib.markov import servers as pool
from qlib.markov.servers import Counts

#: A state with less probability than this is dropped, and counted as lost.
NEGLIGIBLE = 1e-15
MAX_STATES = 2_000_000


@dataclass(frozen=True)
class Snapshot:
    """The distribution of a queue at ``time``. ``mass`` has a column for each phase of a gap."""

    time: float
    busy: Counts
    row: Counts
    waiting: Counts
    mass: Array
    #: The probability that truncation has dropped so far.
    lost: float = 0.0

    def pmf(self) -> Array:
        """The chance of each number present, from 0 to the largest that holds any probability."""
        return np.bincount(self.busy + self.waiting, self.mass.sum(axis=1)).astype(float)

    def where(self, keep: NDArray[np.bool_]) -> "Snapshot":
        """Only the states that ``keep`` marks."""
        kept = self.busy[keep], self.row[keep], self.waiting[keep], self.mass[keep]
        return Snapshot(self.time, *kept, self.lost)

    def trimmed(self) -> "Snapshot":
        """Without the states of negligible probability."""
        total = self.mass.sum(axis=1)
        keep = total > NEGLIGIBLE
        return replace(self.where(keep), lost=self.lost + float(np.abs(total[~keep]).sum()))


@dataclass(frozen=True)
class StateWindow:
    """The states with between so many in service and so many waiting, ends included.

    They are listed by the number waiting, then the number in service, then the row, so that the
    generator is banded. Nobody waits while a server is free.
    """

    servers: int | float
    phases: int
    busy_range: tuple[int, int]
    waiting_range: tuple[int, int]

    @classmethod
    def around(
        cls, state: Snapshot, servers: float, phases: int, capacity: float, down: int, up: int
    ) -> "StateWindow":
        """The window that holds ``state``, with room for so many departures and arrivals."""
        low, high = int(state.busy.min()), int(state.busy.max())
        few, many = int(state.waiting.min()), int(state.waiting.max())
        many += int(max(0, up - max(0, servers - high)))
        high = int(max(high, min(high + up, servers, capacity)))
        low = int(max(0, low - down, min(low, servers) - max(0, down - few)))
        many = int(min(many, capacity - max(low, servers))) if high >= servers else 0
        return cls(servers, phases, (low, high), (max(0, few - down), many))

    def covers(self, other: "StateWindow") -> bool:
        """Whether every state of ``other`` is here too."""
        pairs = (self.busy_range, other.busy_range), (self.waiting_range, other.waiting_range)
        inside = all(mine[0] <= theirs[0] and theirs[1] <= mine[1] for mine, theirs in pairs)
        return inside and self.servers == other.servers

    def _below(self, busy: float) -> int:
        """How many ways there are to have fewer than ``busy`` in service, in this window."""
        low, high = self.busy_range
        top, m = int(max(low, min(busy, high + 1))), self.phases
        return math.comb(top + m - 1, m) - math.comb(low + m - 1, m)

    @cached_property
    def _stride(self) -> int:
        return self._below(math.inf) - self._below(self.servers)

    @cached_property
    def size(self) -> int:
        """The number of states, the phase of the gap aside. Nothing is allocated to find it."""
        few, many = self.waiting_range
        return self._below(math.inf) + (many - few) * self._stride

    @cached_property
    def _offsets(self) -> Counts:
        counts = _row_counts(*self.busy_range, self.phases)
        return np.cumsum(counts) - counts

    def index(self, busy: Counts, row: Counts, waiting: Counts) -> Counts:
        """The position of each state, or -1 if it lies outside."""
        (low, high), (few, many) = self.busy_range, self.waiting_range
        inside = (low <= busy) & (busy <= high) & (few <= waiting) & (waiting <= many)
        offsets = self._offsets[np.where(inside, busy - low, 0)]
        return np.where(inside, offsets + row + (waiting - few) * self._stride, -1)

    def queues(self, busy: Counts) -> tuple[Counts, Counts]:
        """Each position in ``busy``, once for each number waiting that can go with it."""
        (low, high), (few, many) = self.busy_range, self.waiting_range
        inside = (low <= busy) & (busy <= high)
        which, rank = _repeat(np.where(busy < self.servers, 1, many - few + 1) * inside)
        return which, few + rank

    @cached_property
    def states(self) -> tuple[Counts, Counts, Counts]:
        """The number in service, the row and the number waiting, for each position."""
        level, row = _repeat(_row_counts(*self.busy_range, self.phases))
        which, waiting = self.queues(level + self.busy_range[0])
        listed = level[which] + self.busy_range[0], row[which], waiting
        table = np.empty((3, self.size), dtype=np.int64)
        table[:, self.index(*listed)] = listed
        return table[0], table[1], table[2]

    def spread(self, state: Snapshot) -> Array:
        """The probabilities of ``state``, a row for each position."""
        mass = np.zeros((self.size, state.mass.shape[1]))
        mass[self.index(state.busy, state.row, state.waiting)] = state.mass
        return mass


def check_size(count: float, limit: int = MAX_STATES, what: str = "states") -> None:
    """Refuse a chain that is too large, before it is built."""
    if count > limit:
        figure = f"{count:,.0f}" if count < 1e12 else "more than a trillion"
        raise TooLargeError(
            f"method='exact' needs {figure} {what} for this model, and the limit is {limit:,}. "
            "Use method='simulation', or 'reduced' if the servers are fixed and nobody gives up."
        )


def ladder(low: int, high: int, phases: int) -> tuple[Counts, Counts, Counts, Counts]:
    """Every way to have ``low`` to ``high`` in service.

    Returns the number in service, the row, the count in each phase, and for each phase the row
    that is reached when one more service starts there.
    """
    level, row = _repeat(_row_counts(low, high, phases))
    if phases == 1:
        return level + low, row, (level + low)[:, None], row[:, None]
    counts = np.concatenate([pool.occupancies(busy, phases) for busy in range(low, high + 1)])
    more = np.concatenate([pool.with_one_more(busy, phases) for busy in range(low, high + 1)])
    return level + low, row, counts, more


def start_services(state: Snapshot, servers: float, beta: Callable[[int], Array]) -> Snapshot:
    """Let those who wait take the free servers. ``beta(n)`` starts a service with n present."""
    number = state.busy + state.waiting
    final = np.maximum(state.busy, np.minimum(number, servers)).astype(np.int64)
    moving = final > state.busy
    if not moving.any():
        return state
    phases = beta(int(number.max())).size
    if phases == 1:
        return _merged(replace(state, busy=final, waiting=number - final))
    top = int(final.max())
    check_size(pool.state_count(top, phases) * (int(np.ptp(number[moving])) + 1) * phases)
    for busy in range(int(state.busy[moving].min()), top):
        starting = (state.busy == busy) & (state.waiting > 0)
        some, rest = state.where(starting), state.where(~starting)
        queues, which = np.unique(some.waiting, return_inverse=True)
        chances = np.reshape([beta(busy + w) for w in queues.tolist()], (-1, phases))[which]
        i, j = np.nonzero(chances)
        state = replace(
            state,
            busy=np.append(rest.busy, some.busy[i] + 1),
            row=np.append(rest.row, pool.with_one_more(busy, phases)[some.row[i], j]),
            waiting=np.append(rest.waiting, some.waiting[i] - 1),
            mass=np.concatenate([rest.mass, some.mass[i] * chances[i, j, None]]),
        )
        state = _merged(state)
    return state


def _merged(state: Snapshot) -> Snapshot:
    """``state`` with the probabilities of repeated states added up."""
    order = np.lexsort((state.row, state.busy, state.waiting))
    keys = np.stack([state.busy, state.row, state.waiting])[:, order]
    first = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
    busy, row, waiting = keys[:, first]
    mass = np.add.reduceat(state.mass[order], first)
    return replace(state, busy=busy, row=row, waiting=waiting, mass=mass)


def _row_counts(low: int, high: int, phases: int) -> Counts:
    if phases == 1:
        return np.ones(high - low + 1, dtype=np.int64)
    return np.array([pool.state_count(busy, phases) for busy in range(low, high + 1)])


def _repeat(counts: Counts) -> tuple[Counts, Counts]:
    """Each position of ``counts`` that many times, and which repeat of it each is."""
    which = np.repeat(np.arange(counts.size), counts)
    return which, np.arange(which.size) - (np.cumsum(counts) - counts)[which]
