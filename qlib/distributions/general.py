"""Distributions that are not phase types: constants, data, and those of ``scipy.stats``."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib import checks
from qlib.checks import Array
from qlib.distributions import scipy_laws
from qlib.distributions.base import Distribution
from qlib.distributions.tables import tabulate
from qlib.errors import ModelError


class Empirical(Distribution):
    """Observed times, each equally likely to be drawn.

    Parameters
    ----------
    samples
        The observations. None may be negative.

    Examples
    --------
    >>> q.Empirical([1, 2, 2, 7]).cdf(2)
    0.75
    """

    def __init__(self, samples: ArrayLike) -> None:
        self.samples = checks.non_negative("samples", samples, ndim=1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.samples.size} values, mean={self.mean():.6g})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and np.array_equal(self.samples, other.samples)

    def __hash__(self) -> int:
        return hash((self.samples.size, self.samples[0]))

    def variance(self) -> float:
        """The variance of the values themselves, with divisor n."""
        return float(self.samples.var())

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(self.samples)

    def _atoms(self) -> Array:
        return np.unique(self.samples)

    def _scaled(self, factor: float) -> Distribution:
        return type(self)(self.samples * factor)

    def _moment(self, k: int) -> float:
        return float(np.mean(self.samples**k))

    def _cdf(self, x: Array) -> Array:
        return np.searchsorted(self._sorted, x, side="right") / self.samples.size

    def _lst(self, s: Array) -> Array:
        return np.array([np.exp(-one * self.samples).mean() for one in s])

    def _quantile(self, p: Array) -> Array:
        # The factor keeps p = k/n from rounding up to the next value.
        rank = np.ceil(p * self.samples.size * (1 - 1e-15)).astype(np.intp)
        return self._sorted[np.maximum(rank - 1, 0)]


class Deterministic(Empirical):
    """A time that never varies.

    Parameters
    ----------
    value
        The time, at least 0.

    Examples
    --------
    >>> q.Deterministic(2).sample(3)
    array([2., 2., 2.])
    """

    kendall = "D"

    def __init__(self, value: float) -> None:
        self.value = checks.positive("value", value, zero=True)
        super().__init__([self.value])

    def __repr__(self) -> str:
        return f"Deterministic({self.value:.6g})"

    def _scaled(self, factor: float) -> Distribution:
        return Deterministic(self.value * factor)

    def _draw(self, rng: np.random.Generator, n: int) -> Array:
        return np.full(n, self.value)


class Trace(Empirical):
    """Gaps or service times to replay in order. The first arrival comes at the first gap.

    Only simulation can follow a trace. To draw from the same values at random, use ``Empirical``.

    Parameters
    ----------
    values
        The times, in the order in which they are used.

    Examples
    --------
    >>> q.Trace([3, 1, 2]).sample(2)
    array([3., 1.])
    """

    kendall = "Trace"

    def __init__(self, values: ArrayLike) -> None:
        self.values = checks.non_negative("values", values, ndim=1)
        super().__init__(self.values)

    def _draw(self, rng: np.random.Generator, n: int) -> Array:
        if n > self.values.size:
            raise ModelError(f"The Trace holds {self.values.size} values, and {n} are needed.")
        return self.values[:n].copy()


class SciPyDistribution(Distribution):
    """A distribution of ``scipy.stats``, frozen or of the newer kind, times ``factor``."""

    _foreign = "source"

    def __init__(self, source: Any, factor: float = 1.0) -> None:
        self.source, self.factor = source, factor
        self._frozen = hasattr(source, "ppf")
        lowest = source.support()[0]
        if np.ndim(lowest) or math.isnan(lowest):
            raise ModelError(f"{self!r} must have valid parameters, each a single number.")
        if lowest < 0:
            raise ModelError(
                f"{self!r} has negative support, from {lowest:g}, and a time cannot be negative. "
                "Truncate it at 0, or use a gamma or a lognormal."
            )
        if not self.has_moment(1):
            raise ModelError(f"The mean of {self!r} is infinite, and a finite one is needed.")
        self.mean()

    def __repr__(self) -> str:
        text = (
            " ".join(str(self.source).split()) if not self._frozen else type(self.source).__name__
        )
        if hasattr(self.source, "dist"):
            named = [f"{key}={checks.shown(value)}" for key, value in self.source.kwds.items()]
            arguments = ", ".join([*map(checks.shown, self.source.args), *named])
            text = f"scipy.stats.{self.source.dist.name}({arguments})"
        return text if self.factor == 1 else f"{self.factor:.6g} * {text}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SciPyDistribution) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def _key(self) -> tuple[object, ...]:
        """SciPy's laws cannot be compared, and a histogram's name says nothing. Quantiles do."""
        levels = np.append(np.arange(1, 32) / 32, 1 - 8.0 ** -np.arange(2, 8))
        chances = self._steps.below.tobytes() if self._steps else None
        return repr(self), chances, *np.nan_to_num(self._quantile(levels)).tolist()

    @cached_property
    def tail_index(self) -> float:  # type: ignore[override]
        return scipy_laws.tail_index(self.source)

    @cached_property
    def _steps(self) -> scipy_laws.Steps | None:
        return scipy_laws.steps_of(self.source) if scipy_laws.is_discrete(self.source) else None

    @cached_property
    def _quick(self) -> Any:
        return scipy_laws.quick_inverse(self.source)

    @cached_property
    def _truncated(self) -> bool:
        return "truncate" in repr(self)

    @cached_property
    def _known_moments(self) -> dict[int, float]:
        return {}

    def _scaled(self, factor: float) -> Distribution:
        return SciPyDistribution(self.source, self.factor * factor)

    def _atoms(self) -> Array | None:
        if self._steps is None:
            return None
        ends = np.searchsorted(self._steps.below, [1e-15, 1 - 1e-14])
        return self._steps.values[ends[0] : ends[1] + 1] * self.factor

    def _moment(self, k: int) -> float:
        if k not in self._known_moments:
            with scipy_laws.quietly():
                value = self._finite_moment(k) if self.has_moment(k) else math.inf
            self._known_moments[k] = value if value >= 0 else math.inf
        return self._known_moments[k]

    def _finite_moment(self, k: int) -> float:
        """A sum or an integral, and then the rest of a power tail. SciPy's may miss a peak."""
        excess = self.tail_index - k
        if steps := self._steps:
            last, rest = steps.values[-1], 0.0
            if excess < math.inf:
                rest = (
                    steps.weights[-1] * 2 / (1 + last - steps.values[-2]) * last ** (k + 1) / excess
                )
            return float(steps.weights @ steps.values**k + rest) * self.factor**k
        if not self._frozen or all(scipy_laws.lacks(self.source, m) for m in ("_stats", "_munp")):
            table = tabulate(self)
            _, x, area = table.survival_nodes(table.x[[0, -1]])
            value = table.x[0] ** k + k * np.vdot(x ** (k - 1), area)
            if (1 - table.p[-2]) * table.x[-1] ** k * (1 + k / excess) < 1e-8 * value:
                return float(value)
        return float(self.source.moment(k)) * self.factor**k

    def _cdf(self, x: Array) -> Array:
        if self._steps:
            return self._steps.cdf(x / self.factor)
        quick = scipy_laws.lacks(self.source, "_cdf") and self._quick
        with scipy_laws.quietly():
            if self._truncated:  # its cdf is a slow and shaky integral, and this is not
                return np.exp(self.source.logcdf(x / self.factor))
            return np.asarray((quick or self.source).cdf(x / self.factor), dtype=float)

    def _quantile(self, p: Array) -> Array:
        lowest, highest = self.source.support()
        with scipy_laws.quietly():
            if self._steps:
                x = self._steps.quantile(p)
            else:
                x = np.maximum(scipy_laws.inverse(self._quick or self.source, p), lowest)
        return np.where(p < 1, x, highest) * self.factor

    def _lst(self, s: Array) -> Array:
        if self._steps:
            x, weights = self._steps.values * self.factor, self._steps.weights
            return np.array([np.exp(-one * x) @ weights for one in s])
        return np.array([tabulate(self).transform(one) for one in s])

    def _draw(self, rng: np.random.Generator, n: int) -> Array:
        if self._steps or (scipy_laws.lacks(self.source, "_rvs") and self._quick):
            return super()._draw(rng, n)
        if self._frozen:
            return self.source.rvs(size=n, random_state=rng) * self.factor
        return self.source.sample(n, rng=rng) * self.factor


def as_distribution(name: str, value: Any) -> Distribution:
    """``value`` as a ``Distribution``. One from ``scipy.stats`` is wrapped."""
    if isinstance(value, Distribution):
        return value
    if all(hasattr(value, method) for method in ("support", "cdf", "moment")):
        try:
            # A histogram, or a table of values, has no parameters and comes unfrozen.
            return SciPyDistribution(value() if getattr(value, "numargs", 1) == 0 else value)
        except TypeError:
            raise ModelError(
                f"{name} needs its parameters, as in scipy.stats.gamma(2, scale=1.5)."
            ) from None
        except ModelError as error:
            raise ModelError(f"{name}: {error}") from None
        except (ValueError, RuntimeError) as error:
            raise ModelError(
                f"{name}: SciPy cannot work out this law ({error}). Define it on a scale near 1, "
                "and then stretch it with scale=."
            ) from None
    raise ModelError(
        f"{name} must be a distribution, such as Exponential(mean=2), Deterministic(2) or one "
        f"from scipy.stats, not {checks.shown(value)}."
    )
