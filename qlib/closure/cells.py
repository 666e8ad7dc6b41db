"""The refined fit: the program's first and second moments, met in every cell of a coarse grid.

The candidates are the law's own points, so a fit always exists. No mass can leave its cell, so it
matters little which corner of the program is taken (chapter 6).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from qlib.checks import Array
from qlib.closure.masses import PointMasses
from qlib.compiled import compiled

Indices = NDArray[np.intp]

#: A point with less probability than this is dropped.
_NEGLIGIBLE = 1e-16
#: A smaller pivot counts as zero. Within a cell every entry of a column lies between 0 and 1.
_PIVOT = 1e-6
_BINS = 2048
_GOLDEN = (5**0.5 - 1) / 2

_kernel = compiled(fastmath=True)


def fit_cells(masses: PointMasses, slices: Sequence[int]) -> PointMasses:
    """A few of the points of ``masses``, weighted to keep each cell's mass, means and covariances.

    Parameters
    ----------
    masses
        The law to be replaced. With k components, a cell keeps (k + 1)(k + 2)/2 points at most.
    slices
        Into how many slices each axis is cut. Its least value makes one more.

    Examples
    --------
    >>> from qlib.closure.cells import fit_cells
    >>> from qlib.closure.masses import discretise
    >>> fit = fit_cells(discretise(q.Erlang(4, mean=2)), slices=[2])
    >>> fit.weights.size, fit.mean().round(6), fit.variance().round(6)
    (7, array([2.]), array([1.]))
    """
    real = masses.weights > _NEGLIGIBLE
    points, weights = masses.points.compress(real, axis=1), masses.weights[real]
    cell = np.zeros(weights.size, np.intp)
    for values, count in zip(points, slices, strict=True):
        cell = cell * (count + 1) + slice_of(values, weights, count)
    cells, rows = cell.max() + 1, (len(points) + 1) * (len(points) + 2) // 2
    member, held = np.full((cells, rows), -1, np.intp), np.zeros((cells, rows))
    inverse = np.tile(np.eye(rows), (cells, 1, 1))
    local = _within_cells(points, cell, *np.zeros((2, len(points), cells)))
    _sweep(local, weights, cell, member, held, inverse, np.ones(rows), np.zeros(rows))
    used = held > 0
    return PointMasses(points[:, member[used]], held[used] / held.sum())


def slice_of(values: Array, weights: Array, count: int) -> Indices:
    """The slice in which each value falls: 0 for the least, which is often an idle server's zero.

    The others are cut at quantiles with equally spaced normal scores, so the upper tail, which
    carries the variance, gets slices of little probability.
    """
    least, most = values.min(), values.max()
    if least == most:
        return np.zeros(values.size, np.intp)
    # A histogram is quicker than a sort. Only the least value falls in its first bin.
    bins = np.ceil(_BINS * np.sqrt((values - least) / (most - least))).astype(np.intp)
    mass = np.bincount(bins, weights)[1:]
    cuts = ndtr(np.linspace(-1.5, 3.1, count + 1)[1:-1]) * mass.sum()
    return np.append(0, 1 + np.searchsorted(cuts, np.cumsum(mass) - mass / 2))[bins]


@_kernel
def _within_cells(points: Array, cell: Indices, low: Array, high: Array) -> Array:
    """Each point's place in its cell, from 0 to 1. ``low`` and ``high`` are scratch, at zero."""
    local = np.empty(points.shape)
    for i in range(len(points)):
        for n in range(cell.size):
            high[i, cell[n]] = low[i, cell[n]] = max(high[i, cell[n]], points[i, n])
        for n in range(cell.size):
            low[i, cell[n]] = min(low[i, cell[n]], points[i, n])
        for n in range(cell.size):
            a, b = low[i, cell[n]], high[i, cell[n]]
            local[i, n] = (points[i, n] - a) / (b - a) if b - a > 1e-12 * b else 0.0
    return local


@_kernel
def _sweep(
    local: Array,
    weights: Array,
    cell: Indices,
    member: Indices,
    held: Array,
    inverse: Array,
    column: Array,
    direction: Array,
) -> None:
    """Offer each point in turn to its cell's basis: Carathéodory's elimination.

    A basis has a place for each row: ``member`` is the point there (-1 for none), ``held`` its
    weight, and ``inverse`` the inverse of the members' columns. With one point more than rows,
    weight can shift along a line without changing a moment. At either end a point drops out.
    """
    k, rows, turn = len(local), column.size, 0.5
    for n in range(weights.size):
        c, row = cell[n], k + 1
        for i in range(k):
            column[1 + i] = local[i, n]
            for j in range(i + 1):
                column[row] = local[i, n] * local[j, n]
                row += 1
        # The newcomer can gain or lose this much before a weight reaches zero: -1 is its own.
        gain, loss, out_on_gain, out_on_loss = 1.0, weights[n], -1, -1
        vacancy, largest = -1, _PIVOT
        for r in range(rows):
            rate = 0.0
            for j in range(rows):
                rate += inverse[c, r, j] * column[j]
            direction[r] = rate
            if member[c, r] < 0:
                if abs(rate) > largest:
                    vacancy, largest = r, abs(rate)
            elif rate > _PIVOT and held[c, r] < gain * rate:
                gain, out_on_gain = held[c, r] / rate, r
            elif rate < -_PIVOT and held[c, r] < -loss * rate:
                loss, out_on_loss = -held[c, r] / rate, r
        place, step = vacancy, 0.0
        if vacancy < 0:
            # Always taking the nearer end would thin out the tails. Steps of the golden ratio
            # take each end in the proportion that leaves every weight unchanged on average.
            turn += _GOLDEN if turn < 1 - _GOLDEN else _GOLDEN - 1
            gains = turn * (gain + loss) < loss
            place, step = (out_on_gain, gain) if gains else (out_on_loss, -loss)
            for r in range(rows):
                if member[c, r] >= 0:
                    held[c, r] = max(held[c, r] - step * direction[r], 0.0)
        if place >= 0:
            member[c, place], held[c, place] = n, weights[n] + step
            for j in range(rows):
                column[j] = inverse[c, place, j] / direction[place]
            direction[place] -= 1
            for r in range(rows):
                for j in range(rows):
                    inverse[c, r, j] -= direction[r] * column[j]
            column[0] = 1.0
