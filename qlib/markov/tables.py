"""Any distribution as a table of its cdf, for the methods that take any distribution."""

from dataclasses import dataclass

import numpy as np

from qlib.checks import Array
from qlib.distributions import Distribution, Empirical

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


def tabulate(law: Distribution) -> CdfTable:
    """The table of ``law``: exact for data and constants, and some 4,500 points otherwise."""
    if isinstance(law, Empirical):
        atoms = np.unique(law.samples)
        below = law.cdf(atoms)
    else:
        x = np.maximum.accumulate(_quantiles(law))
        x = np.minimum(x, x[np.isfinite(x)][-1])
        atoms = np.unique(x)
        below = law.cdf(atoms * (1 + 1e-12))
        if (law.cdf((atoms[:-1] + atoms[1:]) / 2) - below[:-1]).sum() > 0.01:
            lowest = min(law.quantile(0), x[0])
            return CdfTable(law, np.r_[lowest, x, x[-1]], np.r_[0, LEVELS, 1], None)
    return CdfTable(law, np.repeat(atoms, 2), np.r_[0, np.repeat(below[:-1], 2), 1], atoms)


def _quantiles(law: Distribution, levels: Array = LEVELS) -> Array:
    """SciPy's search fails at a few levels of some discrete laws, such as zipf. Those give 0."""
    try:
        return law.quantile(levels)
    except RuntimeError:
        if levels.size == 1:
            return np.zeros(1)
        return np.concatenate([_quantiles(law, some) for some in np.array_split(levels, 2)])
