"""The one heap: a knock-out tournament among times, whose winner is the earliest.

Node 1 is the final, and the nodes below node k are 2k and 2k + 1. Each contestant keeps its own
leaf, so any time can be changed or cancelled, by replaying the matches from there to the final.
Those are always the same number, which the processor does much better than it guesses branches.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qlib.checks import Array
from qlib.compiled import inlined, uncounted

#: Times within this ratio count as equal, so that rounding does not decide the order of events.
TIE = 1 + 1e-12

_ONE = np.uint64(1)  # an unsigned index spares Numba the test for a negative one


class Tournament(NamedTuple):
    """One tournament a row. At each node: the earliest time below it, and that time's leaf."""

    time: Array
    leaf: Any


def tournament(times: Array, leaves: int, ranks: Any = None) -> Tournament:
    """Tournaments among each row of ``times``, with room for at least ``leaves`` in each."""
    leaves = 1 << (max(leaves, times.shape[1], 1) - 1).bit_length()
    time = np.full((len(times), 2 * leaves), math.inf)
    leaf = np.tile(np.arange(leaves, dtype=np.uint32), (len(times), 2))
    if times.size:
        _enter(Tournament(time, leaf), times, ranks)
    return Tournament(time, leaf)


def entrants(heap: Tournament) -> Array:
    """The time at each leaf, ``inf`` where there is none."""
    return heap.time[:, heap.time.shape[1] // 2 :]


@uncounted
def _enter(heap: Tournament, times: Array, ranks: Any) -> None:
    for row in range(times.shape[0]):
        for leaf in range(times.shape[1]):
            if times[row, leaf] < math.inf:
                put(heap, row, leaf, times[row, leaf], ranks)


@inlined
def put(heap: Tournament, row: int, leaf: int, time: float, ranks: Any) -> None:
    """Change the time at ``leaf``. Of equal times the lower of ``ranks[leaf]`` wins, if given."""
    times, leaves = heap.time[row], heap.leaf[row]
    node = np.uint64(len(times) // 2 + leaf)
    times[node] = time
    while node > _ONE:
        rival = node ^ _ONE
        beaten = times[rival] < time
        if ranks is not None and float(times[rival]) - float(time) == 0:  # equal, and finite
            beaten = ranks[leaves[rival]] < ranks[leaves[node]]
        time = min(time, times[rival])
        winner = leaves[node ^ np.uint64(beaten)]
        node >>= _ONE
        times[node] = time
        leaves[node] = winner
