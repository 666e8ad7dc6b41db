"""Gaps and service times in the forms that compiled code draws from."""

import math
from typing import Any, NamedTuple

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled as _compiled
from qlib.distributions import Poisson, StateDependent, TimeVarying, Trace
from qlib.recursions.events_rates import Table

#: Where values come from: nowhere, a pool of random draws, a Trace, a Table, or ``moves`` by level.
ABSENT, POOL, TRACE, TIMED, LEVELS = range(5)

# Nothing here allocates, so Numba's reference counts are off: they would only slow the loop.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INLINE: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
compiled = _compiled(**_OPTIONS)
#: For a step that only compiled code calls. It is cached as part of its caller.
inlined = _compiled(**_INLINE, **_OPTIONS)


class Source(NamedTuple):
    """Arrivals or services. The kind says which of the next three fields is in use."""

    kind: int
    values: Array
    table: Table
    #: The ``moves`` that hold with 0, 1, 2, ... customers present.
    levels: Array


def kind_of(law: Any) -> int:
    """Where the values of ``law`` come from."""
    if isinstance(law, TimeVarying) or (isinstance(law, Poisson) and law.varies):
        return TIMED
    if isinstance(law, StateDependent):
        return LEVELS
    return ABSENT if law is None else TRACE if isinstance(law, Trace) else POOL


def typical(law: Any) -> float:
    """The mean of ``law``, at time 0 or with one customer present if it changes."""
    if isinstance(law, TimeVarying | StateDependent):
        return law.at(0.0 if isinstance(law, TimeVarying) else 1).mean()
    return law.mean()


@inlined
def pick(rates: Array, rng: np.random.Generator) -> int:
    """An index, drawn in proportion to ``rates``."""
    left, chosen = rng.random() * total(rates), 0
    for j in range(rates.size):
        if rates[j] > 0:
            chosen, left = j, left - rates[j]
            if left < 0:
                break
    return chosen


@inlined
def total(rates: Array) -> float:
    """The sum of ``rates``."""
    result = 0.0
    for j in range(rates.size):
        result += rates[j]
    return result


@inlined
def exponential(rng: np.random.Generator) -> float:
    """An exponential of mean 1."""
    return -math.log(1.0 - rng.random())


@inlined
def _cell(edges: Array, value: float, guess: int) -> int:
    """The last cell whose left edge is at most ``value``."""
    if edges[guess] <= value < edges[guess + 1]:
        return guess
    low, high = 0, edges.size - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= value else (low, middle)
    return low


@inlined
def _rate(points: Array, cell: int, x: float, row: int, column: int) -> float:
    """One parabola, at a share ``x`` of the way through its cell."""
    a, b = points[cell, 0, row, column], points[cell, 1, row, column]
    return max(a + x * (2 * (b - a) + x * (a - 2 * b + points[cell, 2, row, column])), 0.0)


@inlined
def finish(table: Table, start: float, guess: int, rng: np.random.Generator) -> tuple[float, int]:
    """When a gap or a service that begins at ``start`` ends, and in which cell of the table.

    This is thinning. Candidate moves come at the rate of the bound, found by inverting its
    integral, so a quiet spell is crossed in one step and a burst cannot be jumped. Each becomes
    a move with the chance that the true rate bears to the bound. Past the table it gives ``inf``.
    """
    edges, points, bound, mass, cyclic, _ = table
    phases, end = mass.shape[0], edges[-1]
    origin = np.floor(start / end) * end if cyclic else 0.0
    t = max(start - origin, 0.0)
    if t >= end and not cyclic:
        return math.inf, guess
    cell, phase = _cell(edges, t, guess), 0
    if phases > 1:
        x, best = (t - edges[cell]) / (edges[cell + 1] - edges[cell]), math.inf
        for j in range(phases):  # the first of these clocks to ring follows the start vector
            weight = _rate(points, cell, x, phases, j)
            ring = exponential(rng) / weight if weight > 0 else math.inf
            if ring < best:
                phase, best = j, ring
    while phase < phases:
        target = mass[phase, cell] + bound[cell, phase] * (t - edges[cell]) + exponential(rng)
        if target >= mass[phase, -1]:
            if not cyclic:
                return math.inf, guess
            origin += target // mass[phase, -1] * end
            target %= mass[phase, -1]
        cell = _cell(mass[phase], target, cell)
        t = edges[cell] + (target - mass[phase, cell]) / bound[cell, phase]
        x = (t - edges[cell]) / (edges[cell + 1] - edges[cell])
        left = rng.random() * bound[cell, phase]
        for j in range(phases + 1):
            left -= _rate(points, cell, x, phase, j)
            if left < 0:
                phase = j
                break
    return max(origin + t, start), cell


@compiled
def fill_epochs(table: Table, rng: np.random.Generator, out: Array) -> bool:
    """Arrival times, replications by customers. False if the table ends before they do."""
    cell = 0
    for customer in range(out.shape[1]):
        for row in range(out.shape[0]):
            last = out[row, customer - 1] if customer else 0.0
            out[row, customer], cell = finish(table, last, cell, rng)
            if out[row, customer] == math.inf:
                return False
    return True
