"""From independent replications to estimates and their 95% half-widths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from qlib.checks import Array
from qlib.compiled import compiled


@dataclass
class Moments:
    """The mean and variance of several quantities, gathered batch by batch.

    A *unit* is one replication, or one antithetic pair. Its u is its mean distance from a shift,
    and its v its mean squared distance. The shift is one of the values, which keeps the digits of
    a small variance about a large mean.
    """

    #: For each quantity: the shift, then the sums over units of u, v, uu, uv and vv.
    sums: Array
    units: int

    @classmethod
    def of(cls, blocks: Any, antithetic: bool = False) -> "Moments":
        """From one batch's values, in successive blocks of quantities by replications."""
        sums = []
        for block in blocks:
            sums.append(_power_sums(block, antithetic))
        return cls(np.vstack(sums), block.shape[1] // (1 + antithetic))

    def __iadd__(self, other: "Moments") -> "Moments":
        _merge(self.sums, other.sums, other.units)
        self.units += other.units
        return self

    def estimates(self) -> tuple[Array, Array, dict[str, Array]]:
        """Each quantity's mean and variance, and their half-widths."""
        shift, n = self.sums[:, 0], self.units
        u, v, uu, uv, vv = self.sums[:, 1:].T / n
        unbiased = n / max(n - 1, 1)
        of_mean = (uu - u * u) * unbiased
        # The squared distance from the mean is v - 2 * mean * u, plus a constant.
        of_square = (vv - v * v - 4 * u * (uv - u * v)) * unbiased + 4 * u * u * of_mean
        widths = {"mean": half_width(of_mean, n), "variance": half_width(of_square, n)}
        return shift + u, np.maximum(v - u * u + of_mean / n, 0.0), widths


def half_width(variance: Any, units: int) -> Any:
    """The 95% half-width of the average of ``units`` observations with this sample variance."""
    student = scipy.special.stdtrit(max(units - 1, 1), 0.975)
    return student * np.sqrt(np.maximum(variance, 0.0) / units)


def ratio(top: Array, bottom: Array) -> tuple[Any, Any]:
    """The ratio of two totals over independent replications, and its 95% half-width.

    The average of each replication's own ratio would keep a bias however many there were.
    """
    bottom = bottom.reshape(bottom.shape + (1,) * (top.ndim - bottom.ndim))
    total = np.where(bottom.any(axis=0), bottom.sum(axis=0), 1)  # of nothing, any share is 0
    value = top.sum(axis=0) / total
    misses = (top - value * bottom) / (total / len(top))
    width = half_width(misses.var(axis=0, ddof=1), len(top))
    return (value, width) if top.ndim > 1 else (float(value), float(width))


def share_half_width(share: Array, n: int) -> Array:
    """The distance from a share of ``n`` trials to the far end of Wilson's 95% interval.

    The usual formula would call a share of 0 certain. This also serves for ``service_level``.

    Examples
    --------
    >>> share_half_width(np.array([0.0, 0.5]), 10_000).round(4)
    array([0.0004, 0.0098])
    """
    z = scipy.special.ndtri(0.975)
    radius = z * np.sqrt(share * (1 - share) / n + z**2 / (4 * n**2))
    return (radius + np.abs(share - 0.5) * z**2 / n) / (1 + z**2 / n)


def sample_quantiles(values: Array, levels: Array) -> tuple[Array, Array]:
    """The quantiles of independent ``values``, and half-widths from the ranks around each."""
    n = values.size
    if not n:
        return np.zeros(levels.size), np.zeros(levels.size)
    spread = 1.96 * np.sqrt(n * levels * (1 - levels)) + 0.5
    ranks = np.ceil(n * levels * (1 - 1e-15) + np.outer([0, -1, 1], spread)).clip(1, n)
    middle, *ends = np.sort(values)[ranks.astype(int) - 1]
    with np.errstate(invalid="ignore"):  # between two endless waits
        return middle, np.where(ends == middle, 0, np.abs(ends - middle)).max(axis=0)


@compiled(fastmath={"reassoc", "contract"})
def _power_sums(block: Array, paired: bool) -> Array:
    units = block.shape[1] // 2 if paired else block.shape[1]
    sums = np.empty((len(block), 6))
    for k in range(len(block)):
        shift = block[k, 0]
        one = block[k, :units]
        other = block[k, block.shape[1] - units :]  # the same values again, unless paired
        su = sv = suu = suv = svv = 0.0
        for r in range(units):
            x = one[r] - shift
            y = other[r] - shift
            u = 0.5 * (x + y)
            v = 0.5 * (x * x + y * y)
            su += u
            sv += v
            suu += u * u
            suv += u * v
            svv += v * v
        for column, total in enumerate((shift, su, sv, suu, suv, svv)):
            sums[k, column] = total
    return sums


@compiled
def _merge(sums: Array, more: Array, n: int) -> None:
    """Add the sums of ``n`` more units, moved to the same shift: u + d, and v + 2du + dd."""
    for k in range(len(sums)):
        shift, u, v, uu, uv, vv = more[k]
        d = shift - sums[k, 0]
        sums[k, 1] += u + n * d
        sums[k, 2] += v + d * (2 * u + n * d)
        sums[k, 3] += uu + d * (2 * u + n * d)
        sums[k, 4] += uv + d * (2 * uu + v + d * (3 * u + n * d))
        sums[k, 5] += vv + d * (4 * uv + d * (4 * uu + 2 * v + d * (4 * u + n * d)))
