"""The paper's fit: a corner of the linear program, found by column generation (chapter 6)."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from qlib.checks import Array
from qlib.closure.masses import PointMasses
from qlib.closure.program import NO_FIT, Program, grid, summarise
from qlib.errors import ConvergenceError

#: From the prices of the rows to the point whose column is worth most at those prices.
Search = Callable[[Array], Array]

_ZERO = 1e-9
_MOST_PIVOTS = 1000


class Basis:
    """A corner of the program: as many variables as there are rows, and their values.

    It starts with no point at all. An artificial variable stands in for each row that must be
    met, at the paper's costs, and a slack for each of the others.
    """

    def __init__(self, program: Program) -> None:
        rows = program.target.size
        self.program = program
        self.points = np.zeros((program.mean.size, rows))
        self.artificial = np.arange(rows) < program.equalities
        self.costs = np.array([100.0] + [1.0] * (rows - 1))
        self.values = program.target.copy()
        self.inverse = np.eye(rows)

    def feasible(self) -> bool:
        """Whether the points meet the rows with no help from artificial variables."""
        return bool(self.values[self.artificial].sum() < _ZERO)

    def masses(self) -> PointMasses:
        """The points in use, with their probabilities."""
        used = (self.costs == 0) & (self.values > 1e-14)
        return PointMasses(self.points[:, used], self.values[used] / self.values[used].sum())

    def optimise(self, search: Search) -> None:
        """Bring in columns until none lowers the cost."""
        self._descend(search)
        if not self.feasible():
            # At the paper's costs it can pay to miss a mean for the sake of a third moment.
            self.costs[self.artificial] = 1e5
            self._descend(search)

    def _descend(self, search: Search) -> None:
        exact, identity = self.program.equalities, np.eye(self.costs.size)
        for _ in range(_MOST_PIVOTS):
            if self.costs @ self.values < _ZERO:
                return
            prices = self.costs @ self.inverse
            noise = _ZERO * self.costs.max()
            row = exact + int(prices[exact:].argmax())
            if prices[row] > 1 + noise:
                self._enter(identity[row], cost=1)
                continue
            point = search(prices)
            column = self.program.columns(point[:, None])[:, 0]
            if prices @ column <= noise:
                return
            self.points[:, self._enter(column, cost=0)] = point

    def _enter(self, column: Array, cost: float) -> int:
        """One pivot of the revised simplex method. Returns the place that the column takes."""
        direction = self.inverse @ column
        falling = np.flatnonzero(direction > _ZERO * np.abs(direction).max())
        if not falling.size:
            raise ConvergenceError(
                "The linear program of variant='paper' lost its accuracy. Use variant='refined'."
            )
        place = int(falling[(self.values[falling] / direction[falling]).argmin()])
        step, row = self.values[place] / direction[place], self.inverse[place] / direction[place]
        self.values = np.maximum(self.values - step * direction, 0)
        self.inverse -= direction[:, None] * row
        self.values[place], self.inverse[place] = step, row
        self.costs[place], self.artificial[place] = cost, False
        return place


def grid_search(program: Program, axes: Array) -> Search:
    """A search of the whole grid that never builds its matrix.

    Split a point into its last coordinate and the rest. Up to a constant, its worth is that of
    the rest alone, plus that of the last alone, plus the cross moments of the two.
    """
    last = len(axes) - 1
    rest = grid([*axes[:last], np.zeros(1)])
    end = grid([*np.zeros((last, 1)), axes[last]])
    rest_columns, end_columns = program.columns(rest), program.columns(end)
    pairs = enumerate(combinations(range(last + 1), 2), start=1 + 2 * len(axes))
    cross_rows = [row for row, pair in pairs if last in pair]
    left = np.vstack([rest_columns[1 : last + 1], np.ones((2, rest.shape[1]))])
    right = np.ones((last + 2, end.shape[1]))

    def search(prices: Array) -> Array:
        right[:last] = prices[cross_rows, None] * end_columns[1 + last]
        left[-1], right[-2] = prices @ rest_columns, prices @ end_columns
        i, j = divmod(int((left.T @ right).argmax()), end.shape[1])
        return rest[:, i] + end[:, j]

    return search


def generate_columns(program: Program, axes: Array) -> PointMasses:
    """An optimum of the program on one grid, found with one new column at a time.

    Parameters
    ----------
    program
        The moments to meet, from ``summarise``.
    axes
        The grid's coordinates, a row for each component, as from ``program.axes()``.

    Examples
    --------
    >>> from qlib.closure.masses import discretise
    >>> program = summarise(discretise(q.Erlang(4, mean=2)))
    >>> generate_columns(program, program.axes()).mean().round(4)
    array([2.])
    """
    basis = Basis(program)
    basis.optimise(grid_search(program, axes))
    if not basis.feasible():
        raise ConvergenceError(NO_FIT)
    return basis.masses()


def fit_corner(masses: PointMasses) -> PointMasses:
    """The paper's closure: a handful of grid points with the moments of ``masses``.

    The grid reaches three standard deviations above each mean. While the fit is short of perfect
    the bounds grow by a quarter, up to five deviations, and further only if no fit exists.
    The points already chosen stay when the grid changes.

    Examples
    --------
    >>> from qlib.closure.columns import fit_corner
    >>> from qlib.closure.masses import discretise
    >>> fit = fit_corner(discretise(q.Erlang(4, mean=2)))
    >>> fit.weights.size, fit.mean().round(6), fit.variance().round(6)
    (5, array([2.]), array([1.]))
    """
    mean = masses.mean()
    varies = np.sqrt(masses.variance()) > 1e-7 * mean.max()
    if not varies.any():
        return PointMasses(mean[:, None], np.ones(1))
    fit = _fit(PointMasses(masses.points[varies], masses.weights))
    points = np.repeat(mean[:, None], fit.weights.size, axis=1)
    points[varies] = fit.points
    return PointMasses(points, fit.weights)


def _fit(masses: PointMasses) -> PointMasses:
    program = summarise(masses)
    basis = Basis(program)
    # No law below a bound u has E[X**2] > u E[X], so a rare large value needs a wider grid.
    widest = max(5, 2 * (program.deviation / program.mean).max())
    deviations = 3.0
    while True:
        basis.optimise(grid_search(program, program.axes(deviations)))
        if basis.feasible() and (deviations >= 5 or program.shortfall(basis.masses()) < _ZERO):
            return basis.masses()
        if deviations >= widest:
            break
        deviations = min(1.25 * deviations, 5 if deviations < 5 else widest)
    # The grid is too coarse, and here the paper gives up. The law's own points always serve.
    columns = program.columns(masses.points)
    # Rounding can spoil a basis that has been through many grids, so a new one is tried next.
    for start in (basis, Basis(program)):
        start.optimise(lambda prices: masses.points[:, (prices @ columns).argmax()])
        if start.values[start.artificial].sum() <= 1e-6:
            return start.masses()
    raise ConvergenceError(
        "The linear program of variant='paper' found no fit. Use variant='refined'."
    )
