"""The closure's family of distributions, and how a member is chosen (chapter 5, "Deciphering")."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qlib import checks
from qlib.checks import Array
from qlib.distributions import Distribution, as_distribution
from qlib.distributions.base import search_quantiles
from qlib.errors import ModelError

VARIANTS = ("paper", "refined")

#: The highest Erlang degree that the paper allows, and its step in the chance of no wait.
PAPER_DEGREE, PAPER_STEP = 11, 0.01

#: An Erlang of this degree is as good as a constant, and a float can resolve no higher one.
_MAX_DEGREE = 1e12


class WaitMoments(NamedTuple):
    """The four numbers that the closure keeps of a wait W.

    Attributes
    ----------
    mean, second, third : float
        The first three raw moments.
    transform : float
        ``E[exp(-W / mean)]``. It is larger where W is more often 0.

    Examples
    --------
    >>> WaitMoments.of(q.Exponential(mean=2))
    WaitMoments(mean=2.0, second=8.0, third=48.0, transform=0.5)
    """

    mean: float
    second: float
    third: float
    transform: float

    @classmethod
    def of(cls, law: Any) -> "WaitMoments":
        """The four numbers of any distribution with three moments."""
        law = as_distribution("law", law)
        mean = law.mean()
        return cls(mean, law.moment(2), law.moment(3), law.lst(1 / mean) if mean else 1.0)


class ErlangMixture(Distribution):
    """Zero with some chance, and otherwise one of several Erlang distributions.

    Parameters
    ----------
    weights
        The chance of each Erlang. What they lack to sum to 1 is ``p_zero``.
    degrees, rates
        The number of phases of each Erlang, and the rate of its phases.

    Examples
    --------
    >>> wait = ErlangMixture(weights=[0.25], degrees=[2], rates=[1])
    >>> wait.p_zero, wait.mean()
    (0.75, 0.5)
    """

    def __init__(self, weights: ArrayLike, degrees: ArrayLike, rates: ArrayLike) -> None:
        self.weights = checks.probabilities("weights", weights)
        self.degrees, self.rates = checks.array("degrees", degrees), checks.array("rates", rates)
        k = self.degrees
        checks.refuse("degrees", k, (k < 1) | (k % 1 > 0), "be whole numbers of at least 1")
        checks.refuse("rates", self.rates, self.rates <= 0, "be above 0")
        if k.ndim != 1 or not self.weights.shape == k.shape == self.rates.shape:
            raise ModelError("weights, degrees and rates must be lists of the same length.")
        if self.weights.sum() > 1 + 1e-9:
            raise ModelError(f"weights must sum to at most 1, not {self.weights.sum():g}.")
        self.p_zero = max(1 - float(self.weights.sum()), 0.0)

    def __repr__(self) -> str:
        terms = zip(self.weights, self.degrees, self.rates, strict=True)
        erlangs = "".join(f" + {w:.4g} Erlang({k:.0f}, rate={r:.4g})" for w, k, r in terms)
        return f"ErlangMixture({self.p_zero:.4g} at zero{erlangs})"

    def _moment(self, k: int) -> float:
        return float(self.weights @ (scipy.special.poch(self.degrees, k) / self.rates**k))

    def _cdf(self, x: Array) -> Array:
        above = scipy.special.gammaincc(self.degrees, np.outer(np.maximum(x, 0), self.rates))
        return np.where(x < 0, 0.0, np.maximum(1 - above @ self.weights, 0.0))

    def _lst(self, s: Array) -> Array:
        return 1 + np.expm1(-self.degrees * np.log1p(s[:, None] / self.rates)) @ self.weights

    def _quantile(self, p: Array) -> Array:
        levels = np.where(p < 1, p, 0)
        inside = search_quantiles(self._cdf, levels, self.mean(), self.variance(), bits=4)
        return np.where((p < 1) | (self.weights.size == 0), inside, math.inf)

    def _scaled(self, factor: float) -> Distribution:
        return ErlangMixture(self.weights, self.degrees, self.rates / factor)


def decipher(moments: WaitMoments, variant: str = "refined") -> ErlangMixture:
    """The mass at zero and the two Erlangs that best fit four numbers.

    The mean and the second moment are always matched. The chance of waiting is scanned, and each
    value of it fixes the other parameters.

    Parameters
    ----------
    moments
        The numbers to fit.
    variant
        ``"paper"`` scans in steps of 0.01 for the best third moment, with 11 phases at most.
        Where that finds no fit it goes on as ``"refined"``, which scans finely, allows any number
        of phases, and counts the error in the transform too.

    Examples
    --------
    The steady wait of M/M/1 at load 0.8 is in the family, so it is found again:

    >>> decipher(WaitMoments(mean=4, second=40, third=600, transform=0.2 + 0.8 / 2.25)).p_zero
    0.2000...
    """
    checks.choice("variant", variant, VARIANTS)
    mean, second, third, transform = checks.non_negative("moments", moments, ndim=1)
    if mean == 0:
        return ErlangMixture([], [], [])
    shape = second / mean**2, third / mean**3, transform
    if shape[0] < 1 - 1e-9 or shape[1] < shape[0] ** 2 * (1 - 1e-6) or transform > 1:
        raise ModelError(f"The moments are infeasible: no wait has {moments}.")
    if variant == "paper":
        fits = candidates(np.arange(1, 0, -PAPER_STEP), *shape)
        error = np.where(fits.degrees[1] <= PAPER_DEGREE, fits.third_error, np.inf)
    if variant == "refined" or np.isinf(error).all():
        # Below 1 / shape[0], the wait of those who do wait would need a negative variance.
        low, high = min(1 / shape[0], 1.0), 1.0
        for _ in range(3):
            p_wait = np.geomspace(low, high, 201)
            fits = candidates(p_wait, *shape)
            error = fits.third_error + 10 * fits.transform_error
            best = int(error.argmin())
            low, high = p_wait[max(best - 1, 0)], p_wait[min(best + 1, 200)]
    best = int(error.argmin())
    return ErlangMixture(fits.weights[:, best], fits.degrees[:, best], fits.rates[:, best] / mean)


class Candidates(NamedTuple):
    """A mixture of mean 1 in each column. Its relative errors are infinite if it does not exist."""

    weights: Array
    degrees: Array
    rates: Array
    third_error: Array
    transform_error: Array


def candidates(p_wait: Array, second: float, third: float, transform: float) -> Candidates:
    """For each chance of waiting, the mixture with mean 1 and the given second moment.

    Parameters
    ----------
    p_wait
        An array of chances of waiting, each above 0.
    second, third, transform
        The other three numbers of the wait, in the unit of time that makes its mean 1.

    Examples
    --------
    >>> candidates(np.array([0.4, 0.5]), second=4, third=24, transform=2 / 3).third_error.round(2)
    array([0.1, 0. ])
    """
    # What is left without the zeros, rescaled to mean 1, has this SCV and this transform at point.
    scv, point, value = p_wait * second - 1, 1 / p_wait, 1 - (1 - transform) / p_wait
    with np.errstate(all="ignore"):
        share, degrees, rates = np.where(
            scv > 1, _two_exponentials(scv, point, value), _two_erlangs(scv)
        )
        weights, rates = share * p_wait, rates * p_wait
        our_third = (weights * degrees * (degrees + 1) * (degrees + 2) / rates**3).sum(axis=0)
        our_transform = 1 + (weights * np.expm1(-degrees * np.log1p(1 / rates))).sum(axis=0)
        errors = np.abs([our_third / third - 1, our_transform / transform - 1])
    exists = (scv > -1e-9) & (rates > 0).all(axis=0) & np.isfinite(errors).all(axis=0)
    return Candidates(weights, degrees, rates, *np.where(exists, errors, np.inf))


def _two_erlangs(scv: Array) -> Array:
    """Weights, degrees and rates of Erlangs k - 1 and k with one rate, mean 1 and this SCV."""
    scv = np.clip(scv, 1 / _MAX_DEGREE, 1)
    k = np.maximum(np.ceil(1 / scv), 2)
    root = np.sqrt(k * np.maximum(1 + scv - k * scv, 0))
    shorter = np.clip((k * scv - root) / (1 + scv), 0, 1)
    return np.array([[shorter, 1 - shorter], [k - 1, k], [k - shorter] * 2])


def _two_exponentials(scv: Array, point: Array, value: Array) -> Array:
    """The same for two exponentials, whose transform at ``point`` must also be ``value``.

    The paper's formula takes the transform at 1, although it is known at ``point``, and gives
    each weight to the other rate.
    """
    half = (1 + scv) / 2
    product = point * (value * (point + 1) - 1) / ((1 - value) * (1 + half * point) - point)
    total = 1 + half * product
    fast = (total + np.sqrt(total**2 - 4 * product)) / 2
    # An immense rate is more mass at zero in disguise, and would ruin the next step's arithmetic.
    fast[fast > 1e5] = np.nan
    slow = product / fast
    on_slow = np.clip(slow * (fast - 1) / (fast - slow), 0, 1)
    return np.array([[on_slow, 1 - on_slow], np.ones((2, scv.size)), [slow, fast]])
