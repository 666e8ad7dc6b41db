"""Where a customer goes next: by a fixed cycle of destinations, or at random."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from qlib.checks import Array
from qlib.compiled import inlined

#: Where customers go to leave the model.
OUTSIDE = -1


class Routes(NamedTuple):
    """Station i's destinations are ``to[first[i]:first[i + 1]]``."""

    first: Any
    to: Any
    #: The chance of each destination. If this is empty, they are taken in turn.
    chance: Array


def in_turn(cycles: Sequence[Sequence[int]]) -> Routes:
    """Station i's successive departures go to those of ``cycles[i]``, over and over."""
    first = np.cumsum([0, *map(len, cycles)], dtype="i8")
    return Routes(first, np.concatenate(cycles).astype("i8"), np.zeros(0))


def at_random(chances: ArrayLike) -> Routes:
    """From i to j with chance ``chances[i][j]``. The rest leave."""
    rows = np.asarray(chances, float)
    routes = in_turn([[*np.flatnonzero(row), OUTSIDE] for row in rows])
    return routes._replace(chance=np.concatenate([[*row[row > 0], 1.0] for row in rows]))


def shares(routes: Routes) -> Array:
    """The share of each station's departures (a row) that go to each station."""
    lengths = np.diff(routes.first)
    table = np.zeros((lengths.size, lengths.size + 1))
    origin = np.repeat(np.arange(lengths.size), lengths)
    np.add.at(
        table, (origin, routes.to), routes.chance if routes.chance.size else 1 / lengths[origin]
    )
    return table[:, :OUTSIDE]


def reachable(routes: Routes, starts: Any) -> set[int]:
    """The stations that a customer at one of ``starts`` can come to, those included."""
    found = {int(i) for i in starts}
    new = set(found)
    while new:
        onward = {int(to) for i in new for to in routes.to[routes.first[i] : routes.first[i + 1]]}
        new = onward - found - {OUTSIDE}
        found |= new
    return found


@inlined
def destination(routes: Routes, i: int, turn: int, rng: Generator) -> int:
    """Where departure number ``turn`` from station ``i`` goes."""
    first, end = routes.first[i], routes.first[i + 1]
    if end == first + 1:
        return routes.to[first]
    if not len(routes.chance):
        return routes.to[first + turn % (end - first)]
    # Counting is quicker than stopping at the right one, which the processor cannot foresee.
    draw, chosen = rng.random(), np.uint64(first)
    for j in range(chosen, np.uint64(end - 1)):
        draw -= routes.chance[j]
        chosen += np.uint64(draw >= 0)
    return routes.to[chosen]


@inlined
def pick(weights: Array, draw: float) -> int:
    """The weight that covers ``draw`` when they are laid end to end, or else the last above 0."""
    chosen = 0
    for j in range(len(weights)):
        if weights[j] > 0:
            chosen = j
            draw -= weights[j]
            if draw < 0:
                break
    return chosen
