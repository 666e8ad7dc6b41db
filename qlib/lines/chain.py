"""The Markov chain of a run of consecutive stations (chapter 9, "The exact chain").

A state gives each station a count and a phase. Column 0 is the *source*, a server that always
has work: the arrival process, or a stand-in for whatever lies upstream. The stations follow.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from qlib.checks import Array
from qlib.distributions import PhaseType

Integers = NDArray[np.int64]
Columns = NDArray[np.int32]

#: The phases of a server that is not serving. ``_FRESH`` lasts only while a move is worked out.
IDLE, BLOCKED, _FRESH = -1, -2, -3


class LineEvent(IntEnum):
    """What a transition does. A window takes the rates of all but the first from its neighbours."""

    INSIDE = 0
    ARRIVE = 1  # the source finishes
    LEAVE = 2  # the last station finishes, and its customer goes on
    BLOCK = 3  # the last station finishes, and its customer is held
    RELEASE = 4  # the customer held at the last station goes on


@dataclass(frozen=True)
class LineChain:
    """Stations in series, with manufacturing blocking.

    Parameters
    ----------
    laws
        The phase types of the source and of each station's service.
    capacities
        The capacity of each station.
    source_waits
        Whether a full first station blocks the source. Otherwise the customer is lost.
    end_blocks
        Whether the last station can be blocked from outside.
    """

    laws: Sequence[PhaseType]
    capacities: Sequence[int]
    source_waits: bool = False
    end_blocks: bool = False

    @property
    def size(self) -> int:
        """The number of states, counted without listing them."""
        free, held = self.laws[0].phases, int(self.source_waits)
        for law, capacity in zip(self.laws[1:], self.capacities, strict=True):
            # A blocked server needs a full station after it.
            ways = free * capacity + held
            free, held = free + ways * law.phases, ways
        return free + held * self.end_blocks

    @cached_property
    def states(self) -> tuple[Columns, Columns]:
        """The counts and the phases: a row for each state, ordered by the first station's count."""
        own = [BLOCKED] * self.source_waits + list(range(self.laws[0].phases))
        count, phase = np.ones((len(own), 1), np.int32), np.array(own, np.int32)[:, None]
        for i, capacity in enumerate(self.capacities, 1):
            blocks = i < len(self.capacities) or self.end_blocks
            own = [BLOCKED] * blocks + list(range(self.laws[i].phases))
            n = np.append(0, np.repeat(np.arange(1, capacity + 1), len(own))).astype(np.int32)
            j = np.append(IDLE, np.tile(own, capacity)).astype(np.int32)
            before, here = np.nonzero((phase[:, -1:] != BLOCKED) | (n == capacity))
            count = np.column_stack([count[before], n[here]])
            phase = np.column_stack([phase[before], j[here]])
        order = np.argsort(self._keys(count, phase))
        return np.asfortranarray(count[order]), np.asfortranarray(phase[order])

    def finishing(self, column: int) -> Array:
        """In each state, the rate at which the server of ``column`` finishes."""
        return np.append(self.laws[column].exit_rates, [0, 0])[self.states[1][:, column]]

    def transitions(self) -> tuple[Integers, Integers, Array, Integers]:
        """The origin, target, rate and ``LineEvent`` of every change of state."""
        known = self._keys(*self.states)
        parts = []
        for origin, count, phase, rate, event in self._moves():
            row, keys, chance = self._fresh_starts(count, phase)
            target = np.searchsorted(known, keys)
            moved = target != origin[row]
            row = row[moved]
            events = np.full(row.size, event, np.int8)
            parts.append((origin[row], target[moved], rate[row] * chance[moved], events))
        origins, targets, rates, events = map(np.concatenate, zip(*parts, strict=True))
        return origins, targets, rates, events

    def inflows(self) -> sparse.csr_array:
        """The rates into each state (a row) from each other state (a column)."""
        origin, target, rate, _ = self.transitions()
        where = target.astype(np.int32), origin.astype(np.int32)
        return sparse.csr_array((rate, where), shape=(self.size, self.size))

    def _moves(self) -> Iterator[tuple[Integers, Columns, Columns, Array, LineEvent]]:
        """Each kind of move: the states that it starts from, what it makes of them, its rates."""
        counts, phases = self.states
        last = len(self.capacities)

        def select(where: NDArray[np.bool_]) -> tuple[Integers, Columns, Columns]:
            rows = np.flatnonzero(where)
            return rows, np.asfortranarray(counts[rows]), np.asfortranarray(phases[rows])

        for i, law in enumerate(self.laws):
            for j, k in np.argwhere(law.generator > 0):
                rows, count, phase = select(phases[:, i] == j)
                phase[:, i] = k
                yield rows, count, phase, np.full(rows.size, law.generator[j, k]), LineEvent.INSIDE
            rate = self.finishing(i)
            rows, count, phase = select(rate > 0)
            self._finish(i, count, phase)
            event = (
                LineEvent.ARRIVE if i == 0 else LineEvent.LEAVE if i == last else LineEvent.INSIDE
            )
            yield rows, count, phase, rate[rows], event
        if self.end_blocks:
            rows, count, phase = select(rate > 0)
            phase[:, last] = BLOCKED
            yield rows, count, phase, rate[rows], LineEvent.BLOCK
            rows, count, phase = select(phases[:, last] == BLOCKED)
            self._finish(last, count, phase)
            yield rows, count, phase, np.ones(rows.size), LineEvent.RELEASE

    def _finish(self, i: int, count: Columns, phase: Columns) -> None:
        """Change the states as server ``i`` finishes. A place that it frees passes upstream."""
        leaves = np.ones(len(count), dtype=bool)
        if i < len(self.capacities):
            leaves = count[:, i + 1] < self.capacities[i]
            phase[~leaves, i] = BLOCKED if i or self.source_waits else _FRESH
            phase[count[:, i + 1] == 0, i + 1] = _FRESH
            count[:, i + 1] += leaves
        for k in range(i, 0, -1):
            refilled = leaves & (phase[:, k - 1] == BLOCKED)
            count[:, k] -= leaves & ~refilled
            phase[leaves, k] = np.where(count[leaves, k] > 0, _FRESH, IDLE)
            leaves = refilled
        phase[leaves, 0] = _FRESH

    def _fresh_starts(self, count: Columns, phase: Columns) -> tuple[Integers, Integers, Array]:
        """Every way to give the fresh services a phase: the row, the state's key, the chance."""
        fresh = phase == _FRESH
        row, chance = np.arange(len(count)), np.ones(len(count))
        keys = self._keys(count, np.where(fresh, 0, phase))
        for i in np.flatnonzero(fresh.any(axis=0)).tolist():
            alpha, starting = self.laws[i].alpha, fresh[row, i]
            if alpha[0] < 1:
                ways = np.where(starting[:, None], alpha, np.arange(alpha.size) == 0)
                old, j = np.nonzero(ways)
                row, chance = row[old], chance[old] * ways[old, j]
                keys = keys[old] + j * self._weights[1][i]
        return row, keys, chance

    @cached_property
    def _weights(self) -> tuple[Integers, Integers]:
        """The place value of each count and phase in a state's key."""
        columns = len(self.laws)
        by_count, by_phase, value = np.zeros(columns, np.int64), np.zeros(columns, np.int64), 1
        for i in [0, *range(columns - 1, 0, -1)]:
            by_phase[i] = value
            value *= self.laws[i].phases + 2
            if i:
                by_count[i] = value
                value *= self.capacities[i - 1] + 1
        return by_count, by_phase

    def _keys(self, count: Columns, phase: Columns) -> Integers:
        return count @ self._weights[0] + phase @ self._weights[1]


def reachable(law: PhaseType) -> PhaseType:
    """``law`` without the phases that it never enters."""
    steps = csgraph.shortest_path(law.generator > 0, indices=np.flatnonzero(law.alpha))
    used = steps.min(axis=0) < math.inf
    return law if used.all() else PhaseType(law.alpha[used], law.generator[np.ix_(used, used)])
