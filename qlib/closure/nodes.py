"""A few hundred weighted points that stand in for any distribution under an expectation."""

from functools import lru_cache

import numpy as np
import scipy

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


def _condense(points: Array, weights: Array) -> tuple[Array, Array]:
    """Replace each group of neighbours by two points with the same first three moments.

    No group straddles zero, where the positive part has its corner.
    """
    order = np.argsort(points)
    points, weights = points[order], weights[order]
    if points.size <= 2 * _CUTS.size:
        return points, weights
    labels = np.searchsorted(_CUTS, np.cumsum(weights) - weights / 2) + (points > 0)
    group = np.unique(labels, return_inverse=True)[1]
    mass = np.bincount(group, weights)
    mean = np.bincount(group, weights * points) / mass
    off = points - mean[group]
    sd = np.sqrt(np.bincount(group, weights * off**2) / mass)
    skew = np.bincount(group, weights * (off / np.where(sd > 0, sd, 1)[group]) ** 3) / mass
    above = np.exp(np.arcsinh(skew / 2))  # the upper point, in standard deviations
    upper = mass / (1 + above**2)
    return np.r_[mean - sd / above, mean + sd * above], np.r_[mass - upper, upper]
