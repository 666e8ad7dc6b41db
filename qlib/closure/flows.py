"""From laws to point masses, and from point masses back to flow times, for chapter 6's closures."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np
from scipy.special import ndtr

from qlib.checks import Array
from qlib.closure.masses import PointMasses, condense, discretise
from qlib.distributions import Distribution, PhaseType
from qlib.distributions.base import search_quantiles
from qlib.errors import TooLargeError
from qlib.results import FlowTimes

#: Each customer costs some milliseconds, so more than this many would take many minutes.
MAX_CUSTOMERS = 20_000
#: Where the time before the last service is sliced, to be kept for ``cdf`` and ``quantile``.
_CUTS = ndtr(np.linspace(-2.5, 4.5, 47))


def in_units(*laws: Distribution) -> tuple[float, list[PointMasses]]:
    """A unit of time, and each law as point masses in that unit.

    They are rounded to nine digits, so that every choice of the user's unit gives the same
    numbers. Otherwise a rounding error could send the simplex method to another corner.
    """
    for law in laws:
        law.moment(3)  # refuses an infinite one
    unit = max(law.mean() for law in laws) or 1.0
    masses = [discretise(law) for law in laws]
    return unit, [PointMasses(_rounded(m.points / unit), _rounded(m.weights)) for m in masses]


def collect(
    delays: Iterator[PointMasses], service: Distribution, customers: int, variant: str
) -> FlowTimes:
    """Flow times that are each one of ``delays`` plus an independent ``service``."""
    if customers > MAX_CUSTOMERS:
        raise TooLargeError(
            f"With several servers method='closure' follows at most {MAX_CUSTOMERS:,} customers, "
            f"not {customers:,}. Use method='simulation'."
        )
    points, weights = np.zeros((2, customers, 2 * _CUTS.size + 3))
    for n, delay in enumerate(islice(delays, customers)):
        kept = condense(delay.points[0], delay.weights, _CUTS)
        size = kept.weights.size
        points[n, :size], weights[n, :size] = kept.points[0], kept.weights / kept.weights.sum()
    waited = (weights * points).sum(axis=1)
    mean = waited + service.mean()
    variance = (weights * (points - waited[:, None]) ** 2).sum(axis=1) + service.variance()
    law = _DelayPlusService(points, weights, service)
    return FlowTimes(
        method="closure",
        variant=variant,
        mean=mean,
        variance=variance,
        _cdf=law.cdf,
        _quantile=partial(law.quantile, mean, variance),
    )


@dataclass(frozen=True, eq=False)
class _DelayPlusService:
    """For each customer, a row of point masses to which a service is added."""

    points: Array
    weights: Array
    service: Distribution

    def cdf(self, times: Array) -> Array:
        return np.column_stack([self._at(np.full(len(self.points), time)) for time in times])

    def quantile(self, mean: Array, variance: Array, levels: Array) -> Array:
        rows = np.outer(levels, np.ones(mean.size))
        found = [search_quantiles(self._at, p, mean, variance, bits=1) for p in rows]
        return np.reshape(found, (levels.size, mean.size)).T

    def _at(self, times: Array) -> Array:
        """The chance that each customer is done within that customer's entry of ``times``."""
        # The factor keeps a rounded delay from missing a jump that falls exactly on a time.
        left = times[:, None] - self.points * (1 - 1e-7)
        done = np.interp(left, *self._table) if self._table else self.service.cdf(left)
        return (self.weights * done).sum(axis=1)

    @cached_property
    def _table(self) -> tuple[Array, Array] | None:
        """A phase type's cdf is slow to compute at so many points, and smooth enough to look up."""
        if not isinstance(self.service, PhaseType):
            return None
        levels = np.concatenate([[0], ndtr(np.linspace(-7, 7, 40_000))])
        return self.service.quantile(levels), levels / levels[-1]


def _rounded(values: Array) -> Array:
    digits, exponent = np.frexp(values)
    return np.ldexp(np.round(digits * 2**30), exponent - 30)
