"""Any distribution as a table of its cdf, for the methods that take any distribution."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qlib.checks import Array
from qlib.distributions.base import Distribution

_HALVINGS = np.r_[1 : 13 : 1 / 64, 13 : 24 : 1 / 32, 24 : 44 : 1 / 8]
#: Probabilities that cover the middle evenly and crowd towards 0 and 1, to within 1e-13.
LEVELS = np.unique([*2**-_HALVINGS, *np.arange(1, 2048) / 2048, *(1 - 2**-_HALVINGS)])


@dataclass(frozen=True, eq=False)
class CdfTable:
    """A cdf that runs straight between the points ``(x, p)``. A jump has two points.

    ``atoms`` lists the values of a discrete law, and is ``None`` for a continuous one.
    """

    law: Distribution
    x: Array
    p: Array
    atoms: Array | None

    def variance(self, cut: float = np.inf) -> float:
        """About the variance of ``min(X, cut)``, which is finite whatever the tail."""
        x = np.minimum(self.x, cut) - self.x[0]
        return float(np.trapezoid((x - np.trapezoid(x, self.p)) ** 2, self.p))

    def survival_nodes(self, edges: Array) -> tuple[np.ndarray, Array, Array]:
        """Gauss's rule for integrals of ``P(X > x)``, split at ``edges`` and at the table's points.

        Each piece has its cell, a row of nodes, and a row of weights times ``P(X > x)``.
        """
        cell, x, weights = self._nodes(edges)
        return cell, x, weights * (1 - self.law.cdf(x))

    def transform(self, s: float) -> float:
        """``E[exp(-s X)]`` by parts, in whichever of two forms keeps its digits."""
        if s == 0:
            return 1.0
        edges = np.r_[0, np.geomspace(1e-16, 0.1, 500), np.arange(0.2, 45, 0.1)] / s
        _, x, weights = self._nodes(np.union1d(edges, edges + self.x[0]))
        weights, below = s * weights * np.exp(-s * x), self.law.cdf(x)
        direct = np.vdot(weights, below)
        return float(direct if direct < 0.5 else 1 - np.vdot(weights, 1 - below))

    def _nodes(self, edges: Array) -> tuple[np.ndarray, Array, Array]:
        knots = np.union1d(edges, self.x[(self.x > edges[0]) & (self.x < edges[-1])])
        nodes, weights = np.polynomial.legendre.leggauss(3)
        half = np.diff(knots)[:, None] / 2
        cell = np.searchsorted(edges, knots[:-1], side="right") - 1
        return cell, knots[:-1, None] + half * (1 + nodes), half * weights


@lru_cache(maxsize=16)
def tabulate(law: Distribution) -> CdfTable:
    """The table of ``law``: exact for a discrete one, and some 4,500 points otherwise."""
    if (atoms := law._atoms()) is not None:
        below = law.cdf(atoms[:-1])
        return CdfTable(law, np.repeat(atoms, 2), np.r_[0, np.repeat(below, 2), 1], atoms)
    x = np.fmax.accumulate(law.quantile(np.r_[0, LEVELS]))
    x = np.minimum(x, x[np.isfinite(x)][-1])
    return CdfTable(law, np.r_[x, x[-1]], np.r_[0, LEVELS, 1], None)
