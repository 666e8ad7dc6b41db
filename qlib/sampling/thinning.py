"""Drawing a time whose rates change as it passes, by thinning each phase of a phase type."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from qlib.checks import Array
from qlib.compiled import inlined, uncounted
from qlib.sampling.counting import count_up_to


class RateTable(NamedTuple):
    """The ``moves`` of a law as functions of time: a parabola for each rate in each cell."""

    edges: Array
    #: Cells by 3 by ``moves``: each parabola's Bézier points, the largest of which bounds it.
    points: Array
    #: Cells by phases: a bound on the rate of leaving the phase.
    bound: Array
    #: Phases by edges: the integral of that bound from time 0.
    mass: Array
    #: Whether the table starts again at its last edge.
    cyclic: bool
    #: Whether time past the last edge is of no interest. If it is, the table must grow.
    final: bool


def tabulated(edges: Array, points: Array, *, cyclic: bool = False, final: bool) -> RateTable:
    """The table of these parabolas."""
    bound = np.maximum(points[:, :, :-1], 0.0).sum(axis=3).max(axis=1)
    mass = np.zeros((bound.shape[1], edges.size))
    mass[:, 1:] = np.cumsum(bound.T * np.diff(edges), axis=1)
    return RateTable(edges, np.ascontiguousarray(points), bound, mass, cyclic, final)


@uncounted
def fill_gaps(table: RateTable, clock: Array, rng: Generator, gaps: Array, cells: Any) -> None:
    """Gaps, customers by replications. ``clock`` and ``cells`` follow each one's latest arrival."""
    for k in range(len(gaps)):
        for r in range(len(clock)):
            if clock[r] == math.inf:
                gaps[k, r] = math.inf
                continue
            arrival, cells[r] = finish(table, clock[r], cells[r], rng)
            gaps[k, r] = arrival - clock[r]
            clock[r] = arrival


@inlined
def finish(table: RateTable, start: float, guess: int, rng: Generator) -> tuple[float, int]:
    """When a gap or a service that begins at ``start`` ends, and in which cell of the table.

    Candidate moves come at the rate of the bound, found by inverting its integral, so a quiet
    spell is crossed in one step and a burst cannot be jumped. Each becomes a move with the chance
    that the true rate bears to the bound. Past the table it gives ``inf``.
    """
    edges, points, bound, mass, cyclic, _ = table
    phases, end = len(mass), edges[-1]
    origin = np.floor(start / end) * end if cyclic else 0.0
    t = max(start - origin, 0.0)
    if t >= end and not cyclic:
        return math.inf, guess
    cell = _cell(edges, t, guess)
    phase = 0
    if phases > 1:
        phase = _pick(points, cell, _share(edges, cell, t), phases, rng.random())
    while phase < phases:
        target = mass[phase, cell] + bound[cell, phase] * (t - edges[cell])
        target += rng.standard_exponential()
        if target >= mass[phase, -1]:
            if not cyclic:
                return math.inf, guess
            origin += target // mass[phase, -1] * end
            target %= mass[phase, -1]
        cell = _cell(mass[phase], target, cell)
        t = edges[cell] + (target - mass[phase, cell]) / bound[cell, phase]
        if phases == 1 and points[cell, 0, 0, 1] == points[cell, 1, 0, 1] == points[cell, 2, 0, 1]:
            break  # the rate is constant here, so every candidate is kept
        draw = rng.random() * bound[cell, phase]
        phase = _pick(points, cell, _share(edges, cell, t), phase, draw)
    return max(origin + t, start), cell


@inlined
def _cell(edges: Array, value: float, guess: int) -> int:
    """The last cell whose left edge is at most ``value``. It is often near ``guess``."""
    ahead, width = value - edges[guess], edges[guess + 1] - edges[guess]
    if not 0 <= ahead < width and abs(ahead) < width * len(edges):
        guess += math.floor(ahead / width)
    return min(count_up_to(edges, value, guess + 1), len(edges) - 1) - 1


@inlined
def _share(edges: Array, cell: int, t: float) -> float:
    return (t - edges[cell]) / (edges[cell + 1] - edges[cell])


@inlined
def _pick(points: Array, cell: int, x: float, row: int, draw: float) -> int:
    """The move whose rate covers ``draw``, a share ``x`` through the cell. With none, no move."""
    for column in range(points.shape[3]):
        first = points[cell, 0, row, column]
        middle = points[cell, 1, row, column]
        last = points[cell, 2, row, column]
        draw -= max(first + x * (2 * (middle - first) + x * (first - 2 * middle + last)), 0.0)
        if draw < 0:
            return column
    return row if row < points.shape[2] - 1 else 0  # a start vector may round to less than 1
