"""The named families of phase types, each with its own quick formulas and sampler."""

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qlib import checks
from qlib.checks import Array
from qlib.distributions.phase_type import PhaseType, check_phases, start_vector
from qlib.errors import ModelError, ZeroRateError


class Erlang(PhaseType):
    """The sum of equal exponential phases. Its SCV is ``1 / phases``.

    Parameters
    ----------
    phases
        How many phases are passed through, at most 1,000.
    mean
        The mean of the whole sum.
    rate
        Instead of ``mean``: the rate of each phase, which is ``phases / mean``.

    Examples
    --------
    >>> q.Erlang(4, mean=2).scv()
    0.25
    """

    def __init__(
        self, phases: int, *, mean: float | None = None, rate: float | None = None
    ) -> None:
        phases = checks.whole("phases", phases)
        check_phases(phases)
        if (mean is None) == (rate is None):
            raise ModelError(f"{type(self).__name__} takes exactly one of mean= and rate=.")
        if checks.is_number(mean) and mean == math.inf:
            raise ZeroRateError("mean must be a finite number above 0, not inf.")
        self.rate = checks.rate(phases / checks.positive("mean", mean) if rate is None else rate)
        self._store(*_series(np.full(phases, self.rate), np.ones(phases - 1)))

    def __repr__(self) -> str:
        return f"Erlang({self.phases}, mean={self.mean():.6g})"

    def _symbol(self) -> str:
        return f"E{self.phases}"

    def _scaled(self, factor: float) -> PhaseType:
        return Erlang(self.phases, rate=self.rate / factor)

    def _moment(self, k: int) -> float:
        return math.prod((self.phases + i) / self.rate for i in range(k))

    def _cdf(self, x: Array) -> Array:
        return scipy.special.gammainc(self.phases, self.rate * np.maximum(x, 0))

    def _lst(self, s: Array) -> Array:
        return (self.rate / (self.rate + s)) ** self.phases

    def _quantile(self, p: Array) -> Array:
        return scipy.special.gammaincinv(self.phases, p) / self.rate

    def _draw(self, rng: np.random.Generator, n: int) -> Array:
        return rng.gamma(self.phases, 1 / self.rate, n)


class Exponential(Erlang):
    """The memoryless distribution: one phase, with SCV 1.

    Parameters
    ----------
    mean, rate
        Give one of the two. Each is the reciprocal of the other.

    Examples
    --------
    >>> q.Exponential(rate=4).mean()
    0.25
    """

    def __init__(self, *, mean: float | None = None, rate: float | None = None) -> None:
        super().__init__(1, mean=mean, rate=rate)

    def __repr__(self) -> str:
        return f"Exponential(mean={self.mean():.6g})"

    def _scaled(self, factor: float) -> PhaseType:
        return Exponential(rate=self.rate / factor)

    def _quantile(self, p: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log1p(-p) / -self.rate

    def _draw(self, rng: np.random.Generator, n: int) -> Array:
        values = rng.standard_exponential(n)
        values *= 1 / self.rate
        return values


class HyperExponential(PhaseType):
    """One of several exponentials, chosen at random. Its SCV is at least 1.

    Parameters
    ----------
    probabilities
        The chance of each branch. They sum to 1.
    rates
        The rate of each branch.

    Examples
    --------
    >>> q.HyperExponential([0.75, 0.25], [2, 0.4]).mean()
    1.0
    """

    def __init__(self, probabilities: ArrayLike, rates: ArrayLike) -> None:
        self.probabilities = start_vector("probabilities", probabilities)
        self.rates = _rates(rates)
        if self.rates.size != self.probabilities.size:
            raise ModelError(
                f"There are {self.probabilities.size} probabilities and {self.rates.size} rates. "
                "Give one of each for every branch."
            )
        self._store(self.probabilities, np.diag(-self.rates), self.rates)

    def __repr__(self) -> str:
        return f"HyperExponential({_listed(self.probabilities)}, {_listed(self.rates)})"

    def _symbol(self) -> str:
        return f"H{self.phases}"

    def _scaled(self, factor: float) -> PhaseType:
        return HyperExponential(self.probabilities, self.rates / factor)

    def _cdf(self, x: Array) -> Array:
        return np.minimum(-np.expm1(-np.outer(np.maximum(x, 0), self.rates)) @ self.alpha, 1.0)

    def _draw(self, rng: np.random.Generator, n: int) -> Array:
        coin = rng.random(n)
        branch = np.zeros(n, dtype=np.intp)
        for bound in np.cumsum(self.probabilities[:-1]):
            branch += coin >= bound
        values = rng.standard_exponential(n)
        values *= (1 / self.rates).take(branch)
        return values


class Coxian(PhaseType):
    """Exponential phases in series, with a chance of finishing after each.

    Parameters
    ----------
    rates
        The rate of each phase.
    continuation
        For every phase but the last, the chance of going on to the next.

    Examples
    --------
    >>> q.Coxian([2, 0.5], [0.25]).mean()
    1.0
    """

    def __init__(self, rates: ArrayLike, continuation: ArrayLike) -> None:
        self.rates = _rates(rates)
        self.continuation = np.atleast_1d(checks.probabilities("continuation", continuation))
        if self.continuation.shape != (self.rates.size - 1,):
            raise ModelError(
                f"continuation must hold one probability for every phase but the last, which "
                f"makes {self.rates.size - 1}, not {checks.shown(continuation)}."
            )
        self._store(*_series(self.rates, self.continuation))

    def __repr__(self) -> str:
        if self.phases > 4:
            return f"Coxian(phases={self.phases}, mean={self.mean():.6g}, scv={self.scv():.6g})"
        return f"Coxian({_listed(self.rates)}, {_listed(self.continuation)})"

    def _symbol(self) -> str:
        return f"C{self.phases}"

    def _scaled(self, factor: float) -> PhaseType:
        return Coxian(self.rates / factor, self.continuation)

    def _draw(self, rng: np.random.Generator, n: int) -> Array:
        if self.phases > 8:  # one inversion is then quicker than a draw for each phase
            return super()._draw(rng, n)
        coin = rng.random(n)
        values = rng.exponential(1 / self.rates[0], n)
        for rate, reached in zip(self.rates[1:], np.cumprod(self.continuation), strict=True):
            values += rng.exponential(1 / rate, n) * (coin < reached)
        return values


def _series(rates: Array, continuation: Array) -> tuple[Array, Array, Array]:
    """Start vector, sub-generator and exit rates of phases in series."""
    alpha = np.zeros(rates.size)
    alpha[0] = 1
    generator = np.zeros((rates.size, rates.size))
    generator.flat[:: rates.size + 1] = -rates
    generator.flat[1 :: rates.size + 1] = rates[:-1] * continuation
    exits = rates.copy()
    exits[:-1] *= 1 - continuation
    return alpha, generator, exits


def _rates(values: ArrayLike) -> Array:
    rates = checks.array("rates", values, ndim=1)
    if not rates.any():
        raise ZeroRateError("rates must be above 0, but all are 0.")
    checks.refuse("rates", rates, rates <= 0, "be above 0")
    check_phases(rates.size)
    return rates


def _listed(values: Array) -> str:
    return "[" + ", ".join(f"{value:.6g}" for value in values) + "]"
