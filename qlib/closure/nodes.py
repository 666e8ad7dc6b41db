"""A few hundred weighted points that stand in for any distribution under an expectation."""

from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import NDArray

from qlib.checks import Array
from qlib.distributions import Distribution, Empirical

#: Where the cumulative probability is cut into groups: evenly, and ever more finely in the tails.
_CUTS = np.union1d(np.linspace(0, 1, 65), scipy.special.expit(np.linspace(-30, 30, 61)))


@lru_cache(maxsize=16)
def nodes(law: Distribution) -> tuple[Array, Array]:
    """Points and weights for ``law``, with its mean."""
    if isinstance(law, Empirical):
        return _condense(law.samples, np.full(law.samples.size, 1 / law.samples.size))
    logits = np.linspace(-33, 33, 20001)
    p = scipy.special.expit(logits)
    points, weights = law.quantile(p), p * scipy.special.expit(-logits)
    weights /= weights.sum()
    mean = points @ weights
    return _condense(points * (law.mean() / mean if mean else 1), weights)


@lru_cache(maxsize=16)
def difference(first: Distribution, second: Distribution) -> tuple[Array, Array]:
    """Points and weights for the first less the second, when the two are independent."""
    (x, p), (y, r) = nodes(first), nodes(second)
    return _condense(np.subtract.outer(x, y).ravel(), np.outer(p, r).ravel())


def two_points_each(values: Array, weights: Array, label: NDArray[np.intp]) -> tuple[Array, Array]:
    """Gauss's rule: each run of equal ``label`` as two points with its first three moments."""
    part = np.cumsum(np.diff(label, prepend=label[0]) > 0)
    mass = np.bincount(part, weights)
    share = weights / mass[part]
    mean = np.bincount(part, share * values)
    off = values - mean[part]
    square = share * off * off
    variance, third = np.bincount(part, square), np.bincount(part, square * off)
    spread = variance > (1e-12 * mean) ** 2
    lean = np.divide(third, 2 * variance, out=np.zeros(mass.size), where=spread)
    reach = np.sqrt(variance + lean**2) * spread
    upper = np.divide(reach - lean, 2 * reach, out=np.zeros(mass.size), where=spread)
    points = np.column_stack([mean + lean - reach, mean + lean + reach]).ravel()
    chances = np.column_stack([mass * (1 - upper), mass * upper]).ravel()
    kept = chances > 0
    return points[kept], chances[kept]


def _condense(points: Array, weights: Array) -> tuple[Array, Array]:
    """Group the points by ``_CUTS``. No group straddles zero, where the positive part bends."""
    order = np.argsort(points)
    points, weights = points[order], weights[order]
    if points.size <= 2 * _CUTS.size:
        return points, weights
    label = np.searchsorted(_CUTS, np.cumsum(weights) - weights / 2) + (points > 0)
    return two_points_each(points, weights, label)
