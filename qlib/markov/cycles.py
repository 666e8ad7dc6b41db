"""Schedules that repeat: once a queue's cycle has settled, later cycles need not be solved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial, wraps
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.distributions import Schedule
from qlib.errors import held_warnings
from qlib.markov.reports import ByArrivals
from qlib.markov.tracks import is_function
from qlib.models import Initial, Queue, Settled
from qlib.results import Transient
from qlib.results.answers import COUNTS, Answers

#: The moments of a cycle at which it is compared with another.
_LOOKS = np.array([0.0, 0.236, 0.618, 0.854])

Solver = Callable[..., Transient]


def in_cycles(noise: float | None) -> Callable[[Solver], Solver]:
    """Let a method of ``transient``, whose figures are good to ``noise``, skip settled cycles.

    With ``None`` it skips none. Either way, its answers can ask it again at other times.
    """

    def decorated(solve: Solver) -> Solver:
        @wraps(solve)
        def skipping(queue: Queue, times: Array, initial: Initial, **options: Any) -> Transient:
            at = partial(solve, queue, initial=initial, **options)
            times = np.asarray(times, dtype=float)
            if not isinstance(queue, Queue):
                return at(times)
            period, cycle = math.inf, 0
            if noise and isinstance(initial, Settled) and initial.period:
                period = initial.period
            elif noise and (found := _settled(queue, at, times[-1], noise))[1]:
                period, cycle = found
            result = _folded(at, times, period, cycle) if times[-1] > period else at(times)
            result._answers.at_times = partial(_answers_at, skipping, queue, initial, options)
            return result

        return skipping

    return decorated


def _answers_at(solve: Solver, queue: Queue, initial: Any, options: Any, times: Array) -> Answers:
    return solve(queue, times, initial, **options)._answers


def _folded(at: Solver, times: Array, period: float, cycle: int) -> Transient:
    """The result at ``times``, with those after ``cycle`` read from that cycle."""
    # The nudge is that of ``Schedule``, which keeps a time on the right side of a step.
    folded = np.minimum(times, period * cycle + times * (1 + 4e-16) % period)
    ends = period * cycle, period * (cycle + 1)
    distinct, where = np.unique(np.append(folded, ends), return_inverse=True)
    result = at(distinct)
    skipped = np.round((times - folded) / period)
    given: dict[str, Any] = dict.fromkeys(Transient.measures)
    given |= {name: getattr(result, name)[where[:-2]] for name in result.measures}
    return replace(
        result,
        time=times,
        details={**result.details, "cycles": cycle + 1},
        _answers=_Folded(result._answers, where[:-2], where[-2:], skipped),
        **given,
    )


@dataclass
class _Folded(ByArrivals):
    """Answers at some times, from those ``where`` they stand in one cycle, whose ends are known."""

    inner: Any
    where: Any
    ends: Any
    skipped: Array

    def __post_init__(self) -> None:
        self.queue = self.inner.queue if isinstance(self.inner, ByArrivals) else None
        self.resolution = getattr(self.inner, "resolution", None)
        self.tolerance = getattr(self.inner, "tolerance", self.tolerance)

    def field(self, name: str) -> Array:
        values = self.inner.field(name)[self.where]
        return values + self.skipped * self._each_cycle(name) if name in COUNTS else values

    def _each_cycle(self, name: str) -> float:
        if name == "served":  # so that the counts still balance after very many cycles
            return self._each_cycle("arrived") - sum(map(self._each_cycle, ["abandoned", "lost"]))
        return np.diff(self.inner.field(name)[self.ends]).item()

    def pmf(self, n: Any) -> Array:
        return self.inner.pmf(n)[self.where]

    def quantile(self, p: Array) -> Array:
        return self.inner.quantile(p)[self.where]

    def service_level(self, within: float, patient: bool) -> Array:
        return self.inner.service_level(within, patient)[self.where]

    def wait_quantile(self, p: Array) -> Array:
        return self.inner.wait_quantile(p)[self.where]

    def flows(self, within: float | None, patient: bool) -> Array:
        return self.inner.flows(within, patient)[:, self.where]


def period_of(queue: Queue) -> tuple[float, float]:
    """The period of everything that changes in ``queue``, and the time from which it holds.

    The period is ``inf`` if there is none.
    """
    parts = getattr(queue.arrival, "rate", None), queue.servers
    schedules = [each for each in parts if isinstance(each, Schedule)]
    periods = [each.period for each in schedules if each.period]
    if not periods or is_function(queue.arrival) or is_function(queue.service):
        return math.inf, 0.0
    ratio = Fraction(max(periods) / min(periods)).limit_denominator(1000)
    if not math.isclose(ratio, max(periods) / min(periods), rel_tol=1e-14):
        return math.inf, 0.0
    start = max((each.starts[-1] for each in schedules if not each.period), default=0.0)
    return max(periods) * ratio.denominator, start


def _settled(queue: Queue, at: Solver, horizon: float, noise: float) -> tuple[float, int]:
    """The period, and a cycle that all later ones equal: 0 if there is none worth finding."""
    period, start = period_of(queue)
    first, cycles = math.ceil(start / period), 4
    while 8 * (first + cycles) < horizon / period:
        looks = period * (first + np.add.outer([0, cycles // 2, cycles], _LOOKS)).ravel()
        with held_warnings():
            result = at(looks)
        figures = np.array([getattr(result, name) for name in result.measures])
        figures = (figures / (1 + figures.max(axis=1, keepdims=True))).reshape(-1, 3, _LOOKS.size)
        before, since = np.abs(np.diff(figures, axis=1)).max(axis=(0, 2))
        # Either the change has died down to noise, or it is harmless even if it goes on to the end.
        if since < min(noise, before / 1000) or since * horizon / period < 1e-6 * cycles / 2:
            return period, first + cycles
        cycles *= 2
    return period, 0
