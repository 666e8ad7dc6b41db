"""Laws made of point masses: what the multivariate closure carries between customers."""

from dataclasses import dataclass

import numpy as np

from qlib.checks import Array
from qlib.closure.nodes import nodes, two_points_each
from qlib.distributions import Distribution

#: Where a gap or a service is cut into slices. The tail gets thin ones.
_SHARES = np.array([0.09, 0.21, 0.35, 0.5, 0.65, 0.78, 0.89, 0.96, 0.994])


@dataclass(frozen=True, eq=False)
class PointMasses:
    """A random vector that takes finitely many values.

    Parameters
    ----------
    points
        A row for each component of the vector, and a column for each value that it can take.
    weights
        The probability of each column.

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
    """A gap or a service as a few point masses, so that integrals over it become sums.

    The law is cut into ten slices, and each becomes two masses with the slice's first three
    moments: Gauss's rule.

    Examples
    --------
    >>> from qlib.closure.masses import discretise
    >>> service = discretise(q.Erlang(2, mean=3))
    >>> service.weights.size, service.mean().round(6), service.variance().round(6)
    (20, array([3.]), array([4.5]))
    """
    values, weights = nodes(law)
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    # Rare long times hold little probability but much work, so a slice is measured by both.
    share = np.cumsum(weights * (1 + values / (law.mean() or 1)))
    return condense(values, weights, np.interp(_SHARES * share[-1], share, np.cumsum(weights)))


def condense(values: Array, weights: Array, cuts: Array) -> PointMasses:
    """Many point masses on a line as two for each slice, with the same three moments.

    The slices meet at the probabilities ``cuts``. A real mass at the least value, such as the
    chance of no wait, is kept as it is.
    """
    values, place = np.unique(values, return_inverse=True)
    weights = np.bincount(place, weights).astype(float)
    if values.size <= 2 * cuts.size + 2:
        return PointMasses(values[None], weights)
    label = np.searchsorted(cuts, np.cumsum(weights) - weights / 2)
    if weights[0] > 0.02:
        label[0] = -1
    points, chances = two_points_each(values, weights, label)
    return PointMasses(np.maximum(points[None], values[0]), chances)
