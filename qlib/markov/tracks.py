"""A law's rates over time, as polynomials between breakpoints.

A ``Schedule`` says where it jumps. A function does not, so it is scanned on a fine grid and split
until a polynomial reproduces every value seen in each part. A burst then has parts of its own,
and an integrator that stops at every breakpoint cannot step over it.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from qlib import checks
from qlib.checks import Array
from qlib.distributions import PhaseType, Poisson, Schedule, TimeVarying
from qlib.errors import TooLargeError, warn_approximation
from qlib.features import laws_of
from qlib.models import Model

#: The default readings of a function up to any time. A phase type is slower to make than a rate.
SCAN = {Poisson: 50_000, TimeVarying: 4_000}
#: A polynomial may be off by this share of a rate, or by this many events over its whole part.
TOLERANCE = 1e-8
MAX_PARTS = 20_000

_DEGREE = 16
_ORDERS = np.arange(_DEGREE + 1.0)
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))

#: From a list of times to the law at each, one flattened law a row.
Reader = Callable[[Array], Array]


@dataclass(frozen=True)
class Part:
    """A flattened law from ``start`` to ``end``: a row for each Chebyshev coefficient."""

    start: float
    end: float
    coefficients: Array
    #: Whether a function was found to jump at ``start``.
    jumps: bool = False

    @property
    def steady(self) -> bool:
        return len(self.coefficients) == 1

    def __call__(self, time: float) -> Array:
        if len(self.coefficients) == 1:
            return self.coefficients[0]
        x = 2 * (time - self.start) / (self.end - self.start) - 1
        return np.cos(_ORDERS * math.acos(max(-1.0, min(1.0, x)))) @ self.coefficients

    def after(self, time: float, elapsed: Array) -> Array:
        """The law at each ``time + elapsed``, one a row, with no digits lost to that sum."""
        if self.steady:
            return self.coefficients.repeat(elapsed.size, axis=0)
        x = 2 * (time - self.start + elapsed) / (self.end - self.start) - 1
        return np.cos(np.arccos(x.clip(-1, 1))[:, None] * _ORDERS) @ self.coefficients


def flatten(law: PhaseType) -> Array:
    """The start vector, the exit rates and the rows of the sub-generator, end to end."""
    return np.concatenate([law.alpha, law.exit_rates, law.generator.ravel()])


def track(law: Any, start: float, times: Array, resolution: float | None = None) -> list[Part]:
    """The parts of ``law`` from ``start`` to the last of ``times``.

    A function is read at ``times``, and on a grid no coarser than ``resolution``. Without that, one
    that looks like a step function gets a warning.
    """
    end = float(times[-1])
    if isinstance(law, PhaseType):
        return [Part(start, end, flatten(law)[None])]
    if isinstance(law, Poisson) and not callable(law.rate):
        return [Part(start, end, _poisson(np.array([law.rate])))]
    if isinstance(law, Poisson) and isinstance(law.rate, Schedule):
        starts, rates = changes(law.rate, start, end)
        ends = [*starts[1:], end]
        return [Part(*each) for each in zip(starts, ends, _poisson(rates)[:, None], strict=True)]

    def read(at: Array) -> Array:
        if isinstance(law, Poisson):
            return _poisson(_arrival_rates(law, at))
        return np.array([flatten(law.at(time)) for time in at.tolist()])

    if end == start:
        return [Part(start, end, read(times[-1:]))]
    parts = _split(law, read, _grid(law, start, times, resolution), times)
    if resolution is None and (doubt := _doubt(parts)):
        warn_approximation(
            f"{law!r} {doubt}. It was read every {spacing(law, end - start):.3g} at most, so a "
            "shorter burst may have been missed. Give resolution=, the length of its shortest "
            "step, or give a Poisson rate as a Schedule, whose steps are all known."
        )
    return parts


class RateCurve:
    """The rate of Poisson arrivals from 0 to the last of ``times``, to be read at many at once.

    It is smooth between its ``breaks``.
    """

    def __init__(self, law: Any, times: Array, resolution: float | None = None) -> None:
        if isinstance(getattr(law, "rate", None), Schedule):
            self.breaks, rates = changes(law.rate, 0.0, times[-1])
            self._series = rates[None]
        else:
            parts = track(law, 0.0, times, resolution)
            self.breaks = np.array([part.start for part in parts])
            self._series = np.zeros((max(len(part.coefficients) for part in parts), len(parts)))
            for column, part in zip(self._series.T, parts, strict=True):
                column[: len(part.coefficients)] = part.coefficients[:, 1]
        self.steps = len(self._series) == 1
        self.edges = np.append(self.breaks, times[-1])

    @property
    def cuts(self) -> Array:
        """The ``breaks``, and more, between which a polynomial of low degree will do."""
        shares = np.zeros(1) if self.steps else np.arange(4) / 4
        return (self.breaks[:, None] + np.diff(self.edges)[:, None] * shares).ravel()

    def total(self, times: Array) -> Array:
        """The integral of the rate from 0."""
        lengths = np.diff(self.edges)
        series = chebyshev.chebint(self._series, lbnd=-1) * lengths / 2
        i, x = self._place(times)
        before = np.append(0, np.cumsum(series.sum(axis=0)))
        return before[i] + chebyshev.chebval(x, series[:, i], tensor=False)

    def __call__(self, times: Array) -> Array:
        i, x = self._place(times)
        return chebyshev.chebval(x, self._series[:, i], tensor=False).clip(0)

    def _place(self, times: Array) -> tuple[Any, Array]:
        i = (np.searchsorted(self.breaks, times, side="right") - 1).clip(0)
        return i, 2 * (times - self.edges[i]) / (self.edges[i + 1] - self.edges[i] + 1e-300) - 1


def mean_rate(law: Any, times: Array) -> Array:
    """One over the mean of ``law`` at each of ``times``, or the rate of ``Poisson`` arrivals."""
    if isinstance(law, TimeVarying):
        return np.array([1 / law.at(time).mean() for time in times.tolist()])
    if not (isinstance(law, Poisson) and law.varies):
        return np.full(times.size, 1 / max(law.mean(), 1e-100))
    return law.rate(times) if isinstance(law.rate, Schedule) else _arrival_rates(law, times)


def is_function(law: Any) -> bool:
    """Whether ``law`` changes with time in a way that can only be found by reading it."""
    rate = law.rate if isinstance(law, Poisson) else None
    return isinstance(law, TimeVarying) or (callable(rate) and not isinstance(rate, Schedule))


def spacing(law: Any, span: float) -> float:
    """The default distance between readings of a function, for an answer after this ``span``."""
    return float(span / SCAN[Poisson if isinstance(law, Poisson) else TimeVarying])


def reading(model: Model, times: Array, resolution: float | None) -> dict[str, float]:
    """For a result's details: the widest gap between readings of a function, if there is one."""
    laws = [law for law in laws_of(model) if is_function(law)]
    gaps = [resolution or spacing(law, times[-1]) for law in laws]
    return {"resolution": max(gaps)} if gaps else {}


def _grid(law: Any, start: float, times: Array, resolution: float | None) -> Array:
    """Where a function is read. Up to each time, that does not depend on the later ones."""
    spans = times[times > start] - start
    # Counted in readings from the start, the way to each time is as fine as if it were the last.
    with np.errstate(over="ignore"):
        lengths = np.diff(spans, prepend=0)
        readings = np.cumsum(
            lengths / resolution if resolution else lengths / spans / spacing(law, 1)
        )
    numbers = readings[-1] * (getattr(law, "phases", 1) + 1) ** 2
    checks.size(f"Reading {law!r}", numbers, 5e7, "numbers in memory", "Give a larger resolution=.")
    # An irrational offset keeps the grid out of step with a function that has a round period.
    counts = np.arange(0.381966, readings[-1])
    grid = start + np.interp(counts, np.append(0, readings), np.append(0, spans))
    asked = times[:: 1 + times.size // int(1 + readings[-1])]
    return np.union1d(grid, [start, *asked, times[-1]])


def _doubt(parts: list[Part]) -> str | None:
    """The sign of a step function, whose short steps can fall between two readings."""
    # A root's steep start is no jump.
    if jumps := [part.start for part in parts if part.jumps and part.start > 1e-15 * parts[-1].end]:
        return f"jumps at time {jumps[0]:.6g}"
    return "looks constant" if len(parts) == 1 and parts[0].steady else None


def changes(schedule: Schedule, start: float, end: float) -> tuple[Array, Array]:
    """``start`` and each later time up to ``end`` at which the value changes, with the values."""
    starts, values = schedule.steps(end)
    first = np.searchsorted(starts, start * (1 + 4e-16), side="right") - 1
    starts = np.append(start, starts[first + 1 :])
    values = values[first:]
    new = values != np.append(-1, values[:-1])
    return starts[new], values[new]


def _poisson(rates: Array) -> Array:
    return np.column_stack([np.ones(rates.size), rates, -rates])


def _arrival_rates(law: Poisson, times: Array) -> Array:
    """``law.rate_at`` each time, with the checks made on all the values at once."""
    if times.size > 1000 and (rates := _all_at_once(law, times)) is not None:
        return rates
    values = list(map(law.rate, times.tolist()))
    if set(map(type, values)) <= {float, int, np.float64}:
        rates = np.array(values, dtype=float)
        if np.all((rates >= 0) & (rates < math.inf)):
            return rates
    return np.array([law.rate_at(time) for time in times.tolist()])


def _all_at_once(law: Poisson, times: Array) -> Array | None:
    """The rates from one call, if the function takes an array and then agrees with itself."""
    try:
        with np.errstate(all="raise", under="ignore"), warnings.catch_warnings(action="error"):
            rates = np.asarray(law.rate(times.copy()))
    except Exception:
        return None
    if rates.shape != times.shape or rates.dtype != float:
        return None
    if not np.all((rates >= 0) & (rates < math.inf)):
        return None
    tried = [*range(0, times.size, times.size // 50), rates.argmin(), rates.argmax()]
    singly = [law.rate_at(time) for time in times[tried].tolist()]
    return rates if np.allclose(rates[tried], singly, rtol=1e-13, atol=0) else None


def _split(law: object, read: Reader, grid: Array, asked: Array) -> list[Part]:
    """Cut the span of ``grid`` until each part has a polynomial that fits all that was read."""
    # A row for each rate, and a column for each time: sums along rows are far the quicker.
    values = np.ascontiguousarray(read(grid).T)
    phases = math.isqrt(len(values) + 1) - 1
    few_events = TOLERANCE * min(1.0, np.abs(values[phases:]).mean() * np.ptp(grid))
    parts: list[Part] = []
    jumps = set()
    pending = [(float(grid[0]), float(grid[-1]), grid[:-1], values[:, :-1])]
    while pending:
        start, end, times, values = pending.pop()
        # A jump at the very end belongs to the next part.
        nodes = np.minimum(start + (end - start) * (_NODES + 1) / 2, np.nextafter(end, start))
        at_nodes = read(nodes)
        places = np.searchsorted(times, nodes)
        times = np.insert(times, places, nodes)
        values = np.array(
            [np.insert(row, places, new) for row, new in zip(values, at_nodes.T, strict=True)]
        )
        low, high = values.min(axis=1), values.max(axis=1)
        if np.all(low == high) or end - start <= 1e-14 * max(end, 1e-6 * grid[-1]):
            parts.append(Part(start, end, at_nodes[[_DEGREE // 2]], start in jumps))
            continue
        size = np.maximum(high, -low)
        # An error in a starting probability matters as often as a phase ends.
        weight = np.where(np.arange(size.size) < phases, size[phases:].max(), 1.0)
        # Large rates after the next time that is asked for must not excuse an error before it.
        soon = asked[np.searchsorted(asked[:-1], start, side="right")]
        early = values[:, : np.searchsorted(times, soon, side="right")]
        size = np.minimum(size, 100 * np.abs(early).max(axis=1))
        allowed = np.maximum(TOLERANCE * size, few_events / (weight * (end - start)))
        coefficients = _TO_COEFFICIENTS @ at_nodes
        allowed -= np.abs(coefficients[-2:]).sum(axis=0)
        if allowed.min() >= 0 and _fits(coefficients, (start, end), times, values, allowed):
            parts.append(Part(start, end, coefficients, start in jumps))
            continue
        if len(parts) > MAX_PARTS:
            raise TooLargeError(
                f"{law!r} jumps or turns more than {MAX_PARTS:,} times by time "
                f"{checks.shown(start)}. Give a smoother function or a Schedule, or end sooner."
            )
        jumps.add(jump := _jump(read, times, values, weight))
        cut = jump or (start + end) / 2
        count = np.searchsorted(times, cut)
        pending.append((cut, end, times[count:], values[:, count:]))
        pending.append((start, cut, times[:count], values[:, :count]))
    return parts


def _fits(
    coefficients: Array, span: tuple[float, float], times: Array, values: Array, allowed: Array
) -> bool:
    """Whether each rate stays so near its polynomial. It goes in blocks that stay in the cache."""
    for first in range(0, times.size, 4096):
        x = 2 * (times[first : first + 4096] - span[0]) / (span[1] - span[0]) - 1
        fitted = coefficients.T @ chebyshev.chebvander(x, _DEGREE).T
        if (np.abs(fitted - values[:, first : first + 4096]).max(axis=1) > allowed).any():
            return False
    return True


def _jump(read: Reader, times: Array, values: Array, weight: Array) -> float | None:
    """The time of the steepest change, by bisection, if it turns out to be a jump."""
    rises = weight @ np.abs(np.diff(values))
    i = int(np.argmax(rises / np.maximum(np.diff(times), 1e-9 * np.ptp(times))))
    (left, right), (before, after) = times[i : i + 2], values.T[i : i + 2]
    for _ in range(64):
        middle = (left + right) / 2
        if not left < middle < right:
            break
        value = read(np.array([middle]))[0]
        if np.abs(value - before) @ weight > np.abs(after - value) @ weight:
            right, after = middle, value
        else:
            left, before = middle, value
        if np.abs(after - before) @ weight < rises[i] / 4:
            return None
    return float(right) if right > times[0] else None
