"""What every distribution offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib import checks
from qlib.checks import Array, Seed
from qlib.distributions.immutable import Immutable
from qlib.errors import ModelError

#: The most draws in one sample.
MAX_DRAWS = 10**9


class Distribution(Immutable, ABC):
    """The law of a non-negative time: a gap between arrivals, a service or a patience.

    ``cdf``, ``lst`` and ``quantile`` take a number or an array, and answer in kind.

    Examples
    --------
    >>> service = q.Erlang(2, mean=3)
    >>> service.mean(), service.scv()
    (3.0, 0.5)
    >>> service.cdf([1, 3]).round(3)
    array([0.144, 0.594])
    """

    #: The distribution's letter in Kendall's notation.
    kendall = "G"
    #: Far out, ``P(X > x)`` falls like ``x`` to minus this power. A lighter tail has ``inf``.
    tail_index = math.inf

    def has_moment(self, order: float) -> bool:
        """Whether ``E[X**order]`` is finite. The ``order`` need not be whole."""
        return order < self.tail_index

    def mean(self) -> float:
        """The expected value."""
        return self.moment(1)

    def variance(self) -> float:
        """The variance."""
        return max(self.moment(2) - self.mean() ** 2, 0.0)

    def scv(self) -> float:
        """The squared coefficient of variation: the variance over the squared mean."""
        variance = self.variance()
        return variance / self.mean() ** 2 if variance else 0.0

    def moment(self, k: int) -> float:
        """The raw moment ``E[X**k]``, for a whole number ``k``."""
        k = checks.whole("k", k, minimum=0)
        checks.size("The moment", k, 1000, "as its order", "Ask for a lower one.")
        value = float(self._moment(k)) if k else 1.0
        if not math.isfinite(value):
            raise ModelError(f"Moment {k} of {self!r} is infinite, and a finite one is needed.")
        return value

    def cdf(self, x: ArrayLike) -> Any:
        """The probability ``P(X <= x)``."""
        with np.errstate(over="ignore"):  # a time that overflows is as good as infinite
            return _elementwise(self._cdf, checks.array("x", x, finite=False))

    def lst(self, s: ArrayLike) -> Any:
        """The Laplace-Stieltjes transform ``E[exp(-s X)]``, for ``s >= 0``."""
        return _elementwise(self._lst, checks.non_negative("s", s))

    def quantile(self, p: ArrayLike) -> Any:
        """The smallest ``x`` with ``cdf(x) >= p``."""
        return _elementwise(self._quantile, checks.probabilities("p", p))

    def sample(self, n: int, seed: Seed = None) -> Array:
        """``n`` independent draws. ``seed`` is a whole number or a NumPy generator."""
        n = checks.whole("n", n, minimum=0)
        checks.size("The sample", n, MAX_DRAWS, "draws", "Draw it in parts, from one generator.")
        return self._draw(checks.generator(seed), n)

    def scaled(self, factor: float) -> "Distribution":
        """The distribution of ``factor * X``: the same shape with another mean."""
        return self._scaled(checks.positive("factor", factor))

    def _draw(self, rng: np.random.Generator, n: int) -> Array:
        return self._quantile(rng.random(n))

    def _atoms(self) -> Array | None:
        """The values of a discrete law, in increasing order."""
        return None

    @abstractmethod
    def _moment(self, k: int) -> float: ...

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _lst(self, s: Array) -> Array: ...

    @abstractmethod
    def _quantile(self, p: Array) -> Array: ...

    @abstractmethod
    def _scaled(self, factor: float) -> "Distribution": ...


def _elementwise(function: Callable[[Array], Array], points: Array) -> Any:
    values = function(points.ravel()).reshape(points.shape)
    return values if points.ndim else float(values)


def search_quantiles(
    cdf: Callable[[Array], Array], p: Array, mean: Array | float, variance: Array | float, bits: int
) -> Array:
    """Where ``cdf`` first reaches each ``p``, which is below 1, to 40 binary digits.

    Each call of ``cdf`` tries ``2**bits - 1`` times for each ``p``. One bit is bisection, and more
    suit a ``cdf`` that costs much the same for many times as for one.
    """
    # Cantelli's inequality bounds a quantile by the mean and the variance.
    low = np.zeros(p.size)
    width = 1.01 * (mean + np.sqrt(variance * p / (1 - p)))
    for _ in range(40 // bits):
        width = width / 2**bits
        tried = low[:, None] + width[:, None] * np.arange(1, 2**bits)
        low = low + width * (cdf(tried.ravel()).reshape(tried.shape) < p[:, None]).sum(axis=1)
    return np.where(cdf(low) >= p, low, low + width)
