"""Poisson arrivals, and laws that change with time or with the number in the system."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib import checks
from qlib.checks import Array
from qlib.distributions.base import Distribution
from qlib.distributions.families import Exponential
from qlib.distributions.immutable import Immutable
from qlib.distributions.phase_type import PhaseType
from qlib.distributions.schedule import Schedule
from qlib.errors import ModelError, UnsupportedError, ZeroRateError


class Poisson(Distribution):
    """Arrivals that come independently of one another, at a rate that may change with time.

    With a constant rate, ``mean()``, ``cdf(x)`` and the rest describe the exponential gap
    between arrivals, or between groups.

    Parameters
    ----------
    rate
        Arrivals per unit of time: a number above 0, a function of time, or a ``Schedule``.
        The last two may be 0.
    batch
        For arrivals in groups: ``batch[k]`` is the chance that a group has k + 1 customers.
        ``rate`` then counts groups. Those of a group who fit are admitted, and the rest are not.

    Examples
    --------
    >>> q.Poisson(4).mean()
    0.25
    >>> q.Poisson(lambda t: 10 + t).rate_at(2)
    12.0
    >>> q.Queue(q.Poisson(1, batch=[0.5, 0, 0.5]), q.Exponential(mean=1), servers=4).load
    0.5
    """

    _foreign = "rate"
    batch: tuple[float, ...] | None = None

    def __init__(
        self, rate: float | Schedule | Callable[[float], float], batch: ArrayLike | None = None
    ) -> None:
        if batch is not None:
            self.batch = _group_sizes(batch)
        self.varies = callable(rate)
        self.rate: Any = rate if self.varies else checks.rate(rate)
        if isinstance(rate, Schedule):
            rate.check_finite("The arrival rate")
        self.rate_at(0.0)

    @property
    def kendall(self) -> str:  # type: ignore[override]
        return "M" + "^X" * bool(self.batch) + "(t)" * self.varies

    def __repr__(self) -> str:
        groups = f", batch={checks.shown(list(self.batch))}" if self.batch else ""
        return f"Poisson({_named(self.rate)}{groups})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Poisson) and (self.rate, self.batch) == (other.rate, other.batch)

    def __hash__(self) -> int:
        return hash(self.rate)

    def rate_at(self, time: float) -> float:
        """The rate at ``time``, checked to be a finite number of at least 0."""
        if not self.varies:
            return self.rate
        return checks.positive(f"The arrival rate at time {time:g}", self.rate(time), zero=True)

    @cached_property
    def gap(self) -> Exponential:
        """The time between arrivals, when the rate is constant and they come singly."""
        if self.batch:
            raise UnsupportedError(f"This needs single arrivals, and {self!r} brings groups.")
        return self._between

    @cached_property
    def _between(self) -> Exponential:
        if self.varies:
            raise ModelError(f"The gaps of {self!r} have no one distribution: its rate changes.")
        return Exponential(rate=self.rate)

    def _scaled(self, factor: float) -> Distribution:
        return Poisson(self._between.rate / factor, self.batch)

    def _moment(self, k: int) -> float:
        return self._between._moment(k)

    def _cdf(self, x: Array) -> Array:
        return self._between._cdf(x)

    def _lst(self, s: Array) -> Array:
        return self._between._lst(s)

    def _quantile(self, p: Array) -> Array:
        return self._between._quantile(p)

    def _draw(self, rng: np.random.Generator, n: int) -> Array:
        return self._between._draw(rng, n)


class _Changing(Immutable):
    """A phase type that is a function of one argument, with a fixed number of phases."""

    _argument: str
    _letter: str
    _first: float
    _foreign = "f"

    def __init__(self, f: Callable[[Any], PhaseType | Poisson]) -> None:
        if not callable(f):
            raise ModelError(
                f"{type(self).__name__} takes a function of the {self._argument} that returns a "
                f"phase type, not {checks.shown(f)}."
            )
        self.f = f
        self.phases = self._example().phases
        self.kendall = f"{'M' if self.phases == 1 else f'Ph{self.phases}'}({self._letter})"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({_named(self.f)})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.f == other.f

    def __hash__(self) -> int:
        return hash(self.kendall)

    def _example(self) -> PhaseType:
        return self._evaluate(self._first)

    def at(self, where: float) -> PhaseType:
        """The phase type that holds there."""
        law = self._evaluate(where)
        if law.phases != self.phases:
            raise ModelError(
                f"{self!r} has {law.phases} phases at {self._argument} {where:g} and "
                f"{self.phases} at {self._first:g}. The number of phases must not change."
            )
        return law

    def _evaluate(self, where: float) -> PhaseType:
        try:
            law = self.f(where)
            law = law.gap if isinstance(law, Poisson) else law
            if not isinstance(law, PhaseType):
                raise ModelError(f"it must return a phase type, not {checks.shown(law)}.")
        except (ModelError, ZeroDivisionError) as error:
            # A mean such as 1 / (6 - n) ends in a division by 0. At n = 0 that is a slip.
            zero = isinstance(error, ZeroRateError) or (where and not isinstance(error, ModelError))
            kind = ZeroRateError if zero else ModelError
            raise kind(f"{self!r} at {self._argument} {where:g}: {error}") from None
        return law


class TimeVarying(_Changing):
    """A phase type whose rates change with time, also during a gap or a service.

    Parameters
    ----------
    f
        ``f(t)`` is the phase type that holds at time ``t``. The number of phases is fixed.

    Examples
    --------
    >>> tiring = q.TimeVarying(lambda t: q.Erlang(2, mean=1 + t / 8))
    >>> tiring.at(8).mean()
    2.0
    """

    _argument, _letter, _first = "time", "t", 0.0


class StateDependent(_Changing):
    """A phase type whose rates follow the number in the system, also during a gap or a service.

    Every event uses the law of the number present just before it. Service is never asked for
    its law in an empty system: a service that starts there uses ``f(1)``.

    For arrivals the rate may be 0, as in a finite population or where all baulk. Nobody then
    arrives, and the function need not be valid for more present.

    Parameters
    ----------
    f
        ``f(n)`` is the phase type that holds with ``n`` customers present. The number of phases
        is fixed.

    Examples
    --------
    >>> discouraged = q.StateDependent(lambda n: q.Exponential(rate=4 / (n + 1)))
    >>> discouraged.at(3).mean()
    1.0
    """

    _argument, _letter, _first = "number in system", "n", 1

    def gap_at(self, n: int, capacity: float = math.inf) -> PhaseType:
        """The law of the gap with ``n`` present. Where nobody arrives, its mean is ``inf``.

        An exponential gap need not be valid at the ``capacity``, where it could admit nobody.
        """
        try:
            return self.at(n)
        except ZeroRateError:
            pass
        except (ModelError, LookupError):
            if not (n >= capacity and self.phases == 1) and not self.stops_below(n):
                raise
        return _Stopped(self._example().alpha)

    def stops_below(self, n: int) -> bool:
        """Whether the rate of arrivals falls to 0 with fewer than ``n`` present."""
        fastest = 0.0
        for level in range(n):
            try:
                rate = 1 / self.at(level).mean()
            except (ModelError, LookupError, OverflowError) as error:
                return isinstance(error, ZeroRateError)
            fastest = max(fastest, rate)
            if rate < 1e-14 * fastest:  # a 0 that was rounded, such as 0.9 - 0.3 * 3
                return True
        return False

    def _example(self) -> PhaseType:
        try:
            return self._evaluate(1)
        except ZeroRateError:  # a population of one
            return self._evaluate(0)


class _Stopped(PhaseType):
    """A gap whose phases stand still."""

    def __init__(self, alpha: Array) -> None:
        self._store(alpha, np.zeros((alpha.size, alpha.size)), np.zeros(alpha.size))

    def mean(self) -> float:
        return math.inf


def _group_sizes(batch: ArrayLike) -> tuple[float, ...] | None:
    """The chances up to the largest size. Groups that are always of one are no groups."""
    chances = np.trim_zeros(checks.probabilities("batch", batch, ndim=1), "b")
    if abs(chances.sum() - 1) > 1e-9:
        raise ModelError(
            f"batch holds the chances of 1, 2, 3, ... customers, so it must sum to 1, not "
            f"{chances.sum():.10g}."
        )
    return tuple(chances.tolist()) if chances.size > 1 else None


def _named(value: Any) -> str:
    return getattr(value, "__name__", None) or checks.shown(value)
