"""Step functions of time, for arrival rates and staffing."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib import checks
from qlib.checks import Array
from qlib.distributions.immutable import Immutable
from qlib.errors import ModelError

#: The most steps that a repeating schedule is unrolled into.
MAX_STEPS = 10**7


class Schedule(Immutable):
    """A step function of time: ``values[i]`` holds from ``starts[i]`` until the next start.

    Parameters
    ----------
    starts
        When each step begins, in increasing order. The first is 0.
    values
        The rate, or the number of servers, in each step. Zero is allowed, and for servers ``inf``.
    period
        The length of a cycle, if the steps repeat. Without it the last value holds for ever.

    Examples
    --------
    >>> rate = q.Schedule([0, 8, 17], [1, 10, 4], period=24)
    >>> rate(9), rate(24 + 18)
    (10.0, 4.0)
    """

    def __init__(self, starts: ArrayLike, values: ArrayLike, period: float | None = None) -> None:
        self.starts = checks.increasing("starts", starts)
        self.values = checks.floats("values", values)
        if self.starts[0] != 0:
            raise ModelError(
                f"starts must begin at 0, not {self.starts[0]:g}: say what holds before then."
            )
        if self.values.shape != self.starts.shape:
            raise ModelError(
                f"A Schedule needs one value for each start, but has {self.starts.size} starts "
                f"and {self.values.size} values."
            )
        if not (sound := self.values >= 0).all():
            step = sound.argmin()
            checks.positive(f"values at time {self.starts[step]:g}", self.values[step], zero=True)
        self.period = None if period is None else checks.positive("period", period)
        if self.period is not None and self.period <= self.starts[-1]:
            raise ModelError(
                f"period must be longer than the last start, {self.starts[-1]:g}, not {period:g}."
            )

    def __repr__(self) -> str:
        cycle = "" if self.period is None else f", period={self.period:g}"
        if self.starts.size <= 6:
            return f"Schedule({self.starts.tolist()}, {self.values.tolist()}{cycle})"
        span = f"{self.values.min():g} to {self.values.max():g}"
        return f"Schedule({self.starts.size} steps, values {span}{cycle})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        return tuple(self.starts), tuple(self.values), self.period

    def __call__(self, time: ArrayLike) -> Any:
        """The value at ``time``, which is a number or an array."""
        t = checks.non_negative("time", time)
        if self.period is not None:
            # The nudge keeps 0.3 in the fourth cycle of length 0.1, whatever the rounding.
            t = t * (1 + 4e-16) % self.period
        values = self.values[np.searchsorted(self.starts, t, side="right") - 1]
        return values if np.ndim(values) else float(values)

    def check_finite(self, name: str) -> None:
        """Refuse an infinite value, which only servers may have. The error calls it ``name``."""
        step = self.values.argmax()
        checks.positive(f"{name} at time {self.starts[step]:g}", self.values[step], zero=True)

    def steps(self, horizon: float) -> tuple[Array, Array]:
        """The start and the value of every step that begins by ``horizon``, cycles unrolled."""
        horizon = checks.positive("horizon", horizon, zero=True)
        starts, values = self.starts, self.values
        if self.period is not None:
            cycles = math.floor(horizon / self.period) + 2
            what = f"Up to time {horizon:g}, {self!r}"
            remedy = "Shorten the horizon or lengthen the period."
            checks.size(what, cycles * starts.size, MAX_STEPS, "steps", remedy)
            starts = (self.period * np.arange(cycles)[:, None] + starts).ravel()
            values = np.tile(values, cycles)
        count = np.searchsorted(starts, horizon * (1 + 4e-16), side="right")
        return starts[:count], values[:count]
