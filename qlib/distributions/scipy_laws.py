"""What SciPy's laws do not tell reliably: a discrete law's steps, a quick inverse, and the tail.

Each function takes a ``source`` in either of SciPy's styles: frozen, or of the newer kind.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from qlib.checks import Array
from qlib.errors import ModelError

#: So many values of a discrete law are listed one by one. Then each doubling gets ``_SPARSE``.
_DENSE, _SPARSE = 2**16, 2**13


@contextmanager
def quietly() -> Iterator[None]:
    """Far out in a tail SciPy overflows and says so. The callers judge the values instead."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def is_discrete(source: Any) -> bool:
    kinds = {each.__name__ for each in type(getattr(source, "dist", source)).__mro__}
    return bool(kinds & {"rv_discrete", "DiscreteDistribution"})


def inverse(source: Any, p: Array | float) -> Any:
    p = np.array(p)  # the stand-in of ``quick_inverse`` refuses a read-only array
    return source.ppf(p) if hasattr(source, "ppf") else source.icdf(p)


@dataclass(frozen=True)
class Steps:
    """A discrete law: increasing ``values``, with the chance of each or less, and weights for sums.

    A long law is listed ever more sparsely, and the whole steps between are then interpolated.
    """

    values: Array
    below: Array
    weights: Array
    sparse: bool = False

    def cdf(self, x: Array) -> Array:
        x = x * (1 + 1e-14)  # a value that was scaled and scaled back must not fall short
        if self.sparse:
            whole = self.values[0] + np.floor(x - self.values[0])
            return np.interp(whole, self.values, self.below, left=0)
        return np.append(0, self.below)[np.searchsorted(self.values, x, side="right")]

    def quantile(self, p: Array) -> Array:
        p = p * (1 - 1e-15)
        if self.sparse:
            beyond = np.interp(p, self.below, self.values) - self.values[0]
            return self.values[0] + np.ceil(beyond)
        return self.values[np.searchsorted(self.below, p)]


def steps_of(source: Any) -> Steps:
    """A discrete law from its ``pmf`` alone. SciPy's ``cdf`` may slope, and its sums stop early."""
    if hasattr(table := getattr(source, "dist", source), "xk"):
        return _listed(table.xk + (source.support()[0] - table.xk[0]), table.pk)
    source, shift = _unshifted(source)
    lowest, highest = map(float, source.support())
    with quietly():
        first = np.nanmax([lowest, inverse(source, 1e-17)])
        x, chance = np.zeros((2, 0))
        for power in range(8, 54):
            begin, end = (2.0**power if x.size else 0), 2.0 ** (power + 1)
            stride = 1 if end <= _DENSE else begin / _SPARSE
            more = np.unique(np.minimum(first + np.arange(begin, end, stride), highest))
            x = np.append(x, more[more > x.max(initial=-1)])
            chance = np.append(chance, np.nan_to_num(source.pmf(x[chance.size :])))
            # A sum over whole numbers is a trapezoid rule, which is exact where none is left out.
            strides = np.diff(x, prepend=x[0] - 1, append=x[-1] + 1)
            weights = chance * (strides[:-1] + strides[1:]) / 2
            cubes = weights * x**3
            spent = weights.sum() > 1 - 1e-7 and cubes[-more.size :].sum() <= 1e-17 * cubes.sum()
            if spent or x[-1] == highest:
                break
    if not math.isclose(total := weights.sum(), 1, rel_tol=1e-5):
        raise ModelError(f"its pmf adds up to {total:.6g}. List its values in an Empirical.")
    if strides.max() < 1.5:
        return _listed(x + shift, weights)
    below = np.cumsum(weights) - chance * (strides[1:] - 1) / 2
    return Steps(x + shift, below / below[-1], weights / total, sparse=True)


def _unshifted(source: Any) -> tuple[Any, float]:
    """A discrete law without its ``loc``, and that. A sum such as 3 + 0.1 may miss its own step."""
    if not hasattr(source, "dist"):
        return source, 0.0
    named = {name: value for name, value in source.kwds.items() if name != "loc"}
    shapes, rest = source.args[: source.dist.numargs], source.args[source.dist.numargs :]
    return source.dist(*shapes, **named), float(source.kwds.get("loc", sum(rest)))


def _listed(values: Array, chances: Array) -> Steps:
    values, chances = values[chances > 0], chances[chances > 0]
    below = np.cumsum(chances)
    return Steps(values.astype(float), below / below[-1], chances / below[-1])


def lacks(source: Any, method: str) -> bool:
    """Whether a frozen law leaves ``method`` to SciPy's default, which takes a value at a time."""
    default = getattr(scipy.stats.rv_continuous, method)
    return getattr(type(getattr(source, "dist", None)), method, None) is default


def quick_inverse(source: Any) -> Any:
    """A polynomial stand-in with ``ppf`` and ``cdf``, if one is needed and proves right."""
    if not lacks(source, "_ppf"):
        return None
    from scipy.stats import sampling

    levels = np.array([0.001, 0.1, 0.5, 0.9, 0.999])
    with quietly(), suppress(sampling.UNURANError):
        fit = sampling.NumericalInversePolynomial(
            source, center=source.ppf(0.5), domain=source.support(), u_resolution=1e-12
        )
        if np.allclose(source.cdf(fit.ppf(levels)), levels, rtol=0, atol=1e-7):
            return fit
    return None


def tail_index(source: Any) -> float:
    """The power by which ``P(X > x)`` falls, from the slope of the density as far out as it goes.

    SciPy integrates some infinite moments to a finite number, so they are judged by this.
    """
    if source.support()[1] < math.inf:
        return math.inf
    with quietly():
        if is_discrete(source):
            far = 10.0 ** np.arange(1, 16)
            whole = _unshifted(source)[0]
            height = whole.logpmf(whole.support()[0] + far)
        elif lacks(source, "_pdf"):  # SciPy's differences of the cdf are mere noise out there
            slopes = math.log(100) / np.diff(np.log(source.isf([1e-7, 1e-9, 1e-11])))
            return round(slopes[1], 2) if math.isclose(*slopes, rel_tol=0.02) else math.inf
        else:
            far = inverse(source, 0.9) * 10.0 ** np.arange(1, 250)
            height = _log_density(source, far)
    # Near underflow a density loses its digits.
    sound = np.isfinite(height) & ((height > -650) | (height < -750))
    last = int(np.append(sound, False).argmin()) - 1
    if last < 1 or (last < 13 and height[last] > -150):  # it ends abruptly
        return math.inf
    index = (height[last - 1] - height[last]) / math.log(10) - 1
    return round(float(index), 6) if 0 < index < 50 else math.inf


def _log_density(source: Any, x: Array) -> Array:
    """Up to the first ``x`` at which it is negligible, or at which a formula gives up."""
    heights = [np.zeros(0)]
    with suppress(ArithmeticError):
        for some in np.split(x, [2, 4, 8, 16]):
            heights.append(source.logpdf(some))
            if not heights[-1][-1] > -5000:
                break
    return np.concatenate(heights)
