"""Laws made of point masses, over which an integral is a sum."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from qlib.checks import Array
from qlib.distributions import Distribution, Empirical

#: Where a gap or a service is cut into slices. The tail gets thin ones.
_SHARES = np.array([0.09, 0.21, 0.35, 0.5, 0.65, 0.78, 0.89, 0.96, 0.994])
#: Where it is cut for a fine quadrature: evenly, and ever more finely in the tails.
_CUTS = np.union1d(np.linspace(0, 1, 65), scipy.special.expit(np.linspace(-30, 30, 61)))


@dataclass(frozen=True, eq=False)
class PointMasses:
    """A random vector that takes finitely many values.

    ``points`` has a row for each component, and a column for each value that the vector can take.
    ``weights`` holds the probability of each column.

    Examples
    --------
    >>> coin = PointMasses(np.array([[0.0, 2.0]]), np.array([0.5, 0.5]))
    >>> coin.mean(), coin.variance()
    (array([1.]), array([1.]))
    """

    points: Array
    weights: Array

    def mean(self) -> Array:
        """The mean of each component."""
        return self.points @ self.weights

    def variance(self) -> Array:
        """The variance of each component."""
        return (self.points - self.mean()[:, None]) ** 2 @ self.weights

    def paired(self, time: "PointMasses") -> tuple[Array, Array, Array]:
        """Every value of the vector beside every value of an independent ``time``.

        Returns the vector's values, the time's values and the probabilities of the pairs.
        """
        return (
            np.tile(self.points, time.weights.size),
            np.repeat(time.points[0], self.weights.size),
            np.outer(time.weights, self.weights).ravel(),
        )


def empty(servers: int) -> PointMasses:
    """The work vector of ``servers`` idle servers.

    Examples
    --------
    >>> empty(2).mean()
    array([0., 0.])
    """
    return PointMasses(np.zeros((servers, 1)), np.ones(1))


def discretise(law: Distribution) -> PointMasses:
    """A gap or a service ``law`` as two masses for each of ten slices, with three moments kept.

    Examples
    --------
    >>> service = discretise(q.Erlang(2, mean=3))
    >>> service.weights.size, service.mean().round(6), service.variance().round(6)
    (20, array([3.]), array([4.5]))
    """
    fine = nodes(law)
    values = fine.points[0]
    # Rare long times hold little probability but much work, so a slice is measured by both.
    share = np.cumsum(fine.weights * (1 + values / (law.mean() or 1)))
    cuts = np.interp(_SHARES * share[-1], share, np.cumsum(fine.weights))
    return condense(values, fine.weights, cuts)


def condense(values: Array, weights: Array, cuts: Array) -> PointMasses:
    """Many point masses on a line as two for each slice, with the same three moments.

    The slices meet at the probabilities ``cuts``, and at zero, where the positive part bends.
    A real mass at the least value, such as the shortest of a few services, is kept as it is.
    """
    values, place = np.unique(values, return_inverse=True)
    weights = np.bincount(place, weights).astype(float)
    if values.size <= 2 * cuts.size + 2:
        return PointMasses(values[None], weights)
    label = np.searchsorted(cuts, np.cumsum(weights) - weights / 2) + (values > 0)
    if weights[0] > 0.02:
        label[0] = -1
    points, chances = _two_points_each(values, weights, label)
    return PointMasses(np.maximum(points[None], values[0]), chances)


@lru_cache(maxsize=16)
def nodes(law: Distribution) -> PointMasses:
    """A few hundred increasing points that stand in for ``law``, with its mean."""
    if isinstance(law, Empirical):
        return condense(law.samples, np.full(law.samples.size, 1 / law.samples.size), _CUTS)
    logits = np.linspace(-33, 33, 20001)
    p = scipy.special.expit(logits)
    points = law.quantile(p)
    weights = p * scipy.special.expit(-logits)
    weights /= weights.sum()
    mean = points @ weights
    return condense(points * (law.mean() / mean if mean else 1), weights, _CUTS)


@lru_cache(maxsize=16)
def difference(first: Distribution, second: Distribution) -> PointMasses:
    """The same for the first less the second, when the two are independent."""
    x, y, weights = nodes(first).paired(nodes(second))
    return condense(x[0] - y, weights, _CUTS)


def _two_points_each(values: Array, weights: Array, label: np.ndarray) -> tuple[Array, Array]:
    """Gauss's rule: each run of equal ``label`` as two points with its first three moments."""
    part = np.cumsum(np.diff(label, prepend=label[0]) > 0)
    mass = np.bincount(part, weights)
    share = weights / mass[part]
    mean = np.bincount(part, share * values)
    off = values - mean[part]
    square = share * off * off
    variance = np.bincount(part, square)
    third = np.bincount(part, square * off)
    spread = variance > (1e-12 * mean) ** 2
    lean = np.divide(third, 2 * variance, out=np.zeros(mass.size), where=spread)
    reach = np.sqrt(variance + lean**2) * spread
    upper = np.divide(reach - lean, 2 * reach, out=np.zeros(mass.size), where=spread)
    points = np.column_stack([mean + lean - reach, mean + lean + reach]).ravel()
    chances = np.column_stack([mass * (1 - upper), mass * upper]).ravel()
    kept = chances > 0
    return points[kept], chances[kept]
