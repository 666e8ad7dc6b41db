"""Servers, or places in a queue: units that are taken, and come free at known times."""

import math
from typing import Any, NamedTuple

import numpy as np

from qlib.checks import Array
from qlib.compiled import inlined
from qlib.sampling.shifts import UNLIMITED
from qlib.sampling.tournament import TIE, Tournament, put, tournament

#: Up to this many times are simply kept in order, from column 1 of the heap, which is quicker.
FEW = 16


class Units(NamedTuple):
    """When each unit that was taken comes free, for every replication."""

    heap: Tournament
    #: How many were taken. Some may have come free since, and are used again first.
    taken: Any
    #: From position ``taken`` on, the leaves of the heap that are not in use.
    vacant: Any


def units(times: Array, room: int) -> Units:
    """Units that come free at the finite ``times`` of each row, with room for so many in all."""
    taken = np.isfinite(times).sum(axis=1)
    times = np.sort(times, axis=1)[:, : taken.max()]
    heap = tournament(times, room)
    vacant = np.tile(np.arange(heap.time.shape[1] // 2, dtype=np.uint32), (len(taken), 1))
    if vacant.shape[1] <= FEW:
        heap.time[:] = math.inf
        heap.time[:, 1 : 1 + times.shape[1]] = times
    return Units(heap, taken, vacant)


def free_times(held: Units) -> Array:
    """When the units come free, in no order, and ``inf`` for the room that is left."""
    room = held.vacant.shape[1]
    return held.heap.time[:, 1 : 1 + room] if room <= FEW else held.heap.time[:, room:]


def widened(held: Units, most: float, more: int) -> Units:
    """``held``, with room to take ``more``, up to ``most`` in all. Unlimited units need none."""
    room = held.vacant.shape[1]
    if most >= UNLIMITED or room >= most or room >= (needed := held.taken.max() + more):
        return held
    return units(free_times(held), int(min(most, needed + more)))


@inlined
def soonest(held: Units, r: int) -> float:
    """When the first unit of replication ``r`` comes free."""
    return held.heap.time[r, 1]


@inlined
def is_free(held: Units, r: int, count: int, now: float) -> bool:
    """Whether one of ``count`` units is free at ``now``."""
    return held.taken[r] < count or soonest(held, r) <= now * TIE


@inlined
def take(held: Units, r: int, now: float, until: float) -> None:
    """Take a unit that has come free by ``now``, or else a new one."""
    if soonest(held, r) <= now * TIE:
        _replace_soonest(held, r, until)
        return
    held.taken[r] += 1
    if held.vacant.shape[1] > FEW:
        put(held.heap, r, held.vacant[r, held.taken[r] - 1], until, None)
    else:
        _sort_in(held.heap.time[r], 0, held.taken[r], until)


@inlined
def release(held: Units, r: int) -> None:
    """Give back the unit that comes free first."""
    held.vacant[r, held.taken[r] - 1] = held.heap.leaf[r, 1]
    _replace_soonest(held, r, math.inf)
    held.taken[r] -= 1


@inlined
def _replace_soonest(held: Units, r: int, time: float) -> None:
    if held.vacant.shape[1] > FEW:
        put(held.heap, r, held.heap.leaf[r, 1], time, None)
    else:
        _sort_in(held.heap.time[r], 1, held.taken[r], time)


@inlined
def _sort_in(times: Array, dropped: int, count: int, time: float) -> None:
    """Sort ``time`` in, to make ``count`` from position 1. The first goes if ``dropped``."""
    for j in range(1, count):
        other = times[j + dropped]
        times[j] = min(other, time)
        time = max(other, time)
    times[count] = time
