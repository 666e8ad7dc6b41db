"""Schedules that repeat: once a queue's cycle has settled, later cycles need not be solved."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial, wraps
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.distributions import Schedule
from qlib.errors import held_warnings
from qlib.markov.tracks import is_function
from qlib.models import Queue
from qlib.results import Transient

#: The moments of a cycle at which it is compared with another.
_LOOKS = np.array([0.0, 0.236, 0.618, 0.854])

Solver = Callable[..., Transient]


def skipping_cycles(noise: float) -> Callable[[Solver], Solver]:
    """Let a method of ``transient``, whose figures are good to ``noise``, skip settled cycles."""

    def decorated(solve: Solver) -> Solver:
        @wraps(solve)
        def skipping(queue: Queue, times: Array, initial: int, **options: Any) -> Transient:
            at = partial(solve, queue, initial=initial, **options)
            times = np.asarray(times, dtype=float)
            period, cycle = _settled(queue, at, times[-1], noise)
            if not cycle:
                return at(times)
            # The nudge is that of ``Schedule``, which keeps a time on the right side of a step.
            folded = np.minimum(times, period * cycle + times * (1 + 4e-16) % period)
            distinct, where = np.unique(folded, return_inverse=True)
            result = at(distinct)
            levels = result._service_level
            return replace(
                result,
                time=times,
                details={**result.details, "cycles": cycle + 1},
                _service_level=levels and partial(_unfolded, levels, where),
                **{name: getattr(result, name)[where] for name in result.measures},
            )

        return skipping

    return decorated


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


def _unfolded(levels: Callable[[float], Array], where: Any, within: float) -> Array:
    return levels(within)[where]
