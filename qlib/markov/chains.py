"""A Markov chain as a list of states and a list of transitions.

A model says what its states are, as columns of whole numbers, and what each kind of move makes of
all of them at once. The rate of a transition is a weight times a product of the model's
parameters, so the list is built once, and only the parameters change. ``stepping`` solves such a
chain in time, and ``sparse_chain`` in the steady state.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from qlib import checks
from qlib.checks import Array

Integers = NDArray[np.int64]

#: The position of a state that is not listed.
OUTSIDE = -1


class StateList:
    """Distinct states in lexicographic order. ``table[i]`` holds coordinate i of every state."""

    def __init__(self, coordinates: Any) -> None:
        table = np.asarray(coordinates)
        self._low = table.min(axis=1, keepdims=True)
        # A state's key is the number whose digits are its coordinates. The highest digit is kept
        # for any coordinate out of range.
        self._highest = (table.max(axis=1, keepdims=True) - self._low + 1).astype(np.uint64)
        bases = (self._highest.ravel() + 1).tolist()
        bits = math.log2(math.prod(bases))
        checks.size("Numbering the states", bits, 64, "bits", "Use method='simulation'.")
        self._places = np.cumprod([1, *bases[:0:-1]], dtype=np.uint64)[::-1]
        self._keys, first = np.unique(self._key(table), return_index=True)
        self.table = table.take(first, axis=1)
        self.size = first.size

    def index(self, coordinates: Any) -> Integers:
        """The position of each of some states, or ``OUTSIDE``."""
        keys = self._key(coordinates)
        position = self._keys.searchsorted(keys)
        position[self._keys.take(position, mode="clip") != keys] = OUTSIDE
        return position

    def _key(self, coordinates: Any) -> NDArray[np.uint64]:
        # Read without its sign, a negative digit is a very large one.
        digits = np.subtract(coordinates, self._low, dtype=np.int64).view(np.uint64)
        return np.einsum("i,ij", self._places, np.minimum(digits, self._highest, out=digits))


class Move(NamedTuple):
    """One kind of transition, from many states at once. The entries are broadcast together."""

    source: ArrayLike
    target: ArrayLike
    weight: ArrayLike
    #: The positions of the parameters by which ``weight`` is multiplied.
    factors: tuple[ArrayLike, ...]


@dataclass(frozen=True)
class Transitions:
    """Every transition among ``size`` states. ``factors`` has a column for each."""

    size: int
    source: NDArray[np.int32]
    target: NDArray[np.int32]
    weight: Array
    factors: NDArray[np.int32]

    @classmethod
    def of(cls, size: int, moves: Iterable[Move]) -> "Transitions":
        """Gather ``moves``, which have equally many factors. Target -1 is the last state."""
        moves = list(moves)
        shapes = [np.broadcast(*move[:3], *move.factors).shape for move in moves]
        edges = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        table = np.empty((2 + len(moves[0].factors), edges[-1]), np.int32)
        weight = np.empty(edges[-1])
        for move, shape, (first, end) in zip(moves, shapes, pairwise(edges), strict=True):
            columns = move.weight, move.source, move.target, *move.factors
            for row, column in zip([weight, *table], columns, strict=True):
                row[first:end].reshape(shape)[...] = column
        table[1][table[1] < 0] += size
        every = cls(size, table[0], table[1], weight, table[2:])
        loops = every.source == every.target
        return every.take(np.flatnonzero(~loops)) if loops.any() else every

    def take(self, which: Integers) -> "Transitions":
        """Only the transitions at the positions ``which``, in that order."""
        columns: Any = self.source, self.target, self.weight, self.factors
        return Transitions(self.size, *(each.take(which, axis=-1) for each in columns))

    def rates(self, parameters: Array) -> Array:
        """The rate of each transition."""
        return self.weight * parameters.take(self.factors).prod(axis=0)

    def leaving(self, rates: Array) -> Array:
        """The total of ``rates`` out of each state."""
        return np.bincount(self.source, rates, self.size).astype(float)

    def matrix(self, parameters: Array) -> sparse.csr_array:
        """The rates from each state (a row) to each other state (a column)."""
        entries = self.rates(parameters), (self.source, self.target)
        return sparse.csr_array(entries, shape=(self.size, self.size))


def repeats(counts: Integers) -> tuple[Integers, Integers]:
    """Each position of ``counts`` that many times, and which repeat of it each is."""
    which = np.repeat(np.arange(counts.size), counts)
    return which, np.arange(which.size) - (np.cumsum(counts) - counts)[which]
