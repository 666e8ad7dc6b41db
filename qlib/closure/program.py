"""The linear program that turns the moments of a vector back into point masses (chapter 6)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.closure.masses import PointMasses
from qlib.errors import ConvergenceError

#: The paper's number of grid points along each axis.
POINTS = 25
NO_FIT = "No law on this grid has these moments. Enlarge its bounds, or add points."


@dataclass(frozen=True, eq=False)
class Program:
    """All that the closure remembers of a random vector, as the rows of a linear program.

    For k components the rows are, in order: the total probability, k means, k second moments and
    k(k - 1)/2 cross moments, which must be met; then k third moments and k transforms, which must
    not be exceeded. The program minimises the shortfall in those last 2k rows.

    Attributes
    ----------
    mean, deviation : array
        The mean and standard deviation of each component.
    scale : array
        The unit in which each component is measured, so that every row is of order 1.
    target : array
        The right-hand side.

    Examples
    --------
    >>> from qlib.closure.masses import discretise
    >>> program = summarise(discretise(q.Erlang(4, mean=2)))
    >>> program.target.size, program.equalities
    (5, 3)
    """

    mean: Array
    deviation: Array
    scale: Array
    target: Array

    @property
    def equalities(self) -> int:
        """How many of the rows must be met exactly."""
        return self.target.size - 2 * self.mean.size

    def columns(self, points: Array) -> Array:
        """What a unit mass at each of ``points`` adds to each row."""
        return _columns(points, self.mean, self.scale)

    def axes(self, deviations: float = 3, points: int = POINTS) -> Array:
        """The paper's grid: equal steps from 0 to ``deviations`` above each component's mean."""
        return np.outer(self.mean + deviations * self.deviation, np.linspace(0, 1, points))

    def shortfall(self, fit: PointMasses) -> float:
        """The objective: by how much ``fit`` falls short in third moments and transforms."""
        return float(
            (self.target - self.columns(fit.points) @ fit.weights)[self.equalities :].sum()
        )


def summarise(masses: PointMasses) -> Program:
    """The program whose right-hand side holds the moments of ``masses``.

    Parameters
    ----------
    masses
        The law of the vector. No component may be zero with certainty.

    Examples
    --------
    >>> from qlib.closure.masses import discretise
    >>> program = summarise(discretise(q.Erlang(4, mean=2)))
    >>> program.mean.round(6), program.deviation.round(6)
    (array([2.]), array([1.]))
    """
    mean = masses.mean()
    # The paper takes the larger of this and the root of the second moment: always this one.
    scale = np.cbrt((masses.points * masses.points * masses.points) @ masses.weights)
    target = _columns(masses.points, mean, scale) @ masses.weights
    return Program(mean, np.sqrt(masses.variance()), scale, target)


def grid(axes: Sequence[Array] | Array) -> Array:
    """Every point whose coordinates lie on ``axes``, one to a column.

    Examples
    --------
    >>> grid([np.array([0, 1]), np.array([5, 6])])
    array([[0, 0, 1, 1],
           [5, 6, 5, 6]])
    """
    return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))


def full_problem(program: Program, points: Array) -> tuple[Any, Any]:
    """The program in CVXPY, with a weight for each of ``points``: the problem, and the weights.

    Parameters
    ----------
    program
        The moments to meet, from ``summarise``.
    points
        The candidates, one to a column, as from ``grid``.

    Examples
    --------
    >>> from qlib.closure.masses import discretise
    >>> program = summarise(discretise(q.Erlang(4, mean=2)))
    >>> problem, weights = full_problem(program, grid(program.axes()))
    >>> problem.is_dcp(), weights.size
    (True, 25)
    """
    import cvxpy as cp

    a, b, exact = program.columns(points), program.target, program.equalities
    y = cp.Variable(points.shape[1], nonneg=True)
    slack = cp.Variable(b.size - exact, nonneg=True)
    rows = [a[:exact] @ y == b[:exact], a[exact:] @ y + slack == b[exact:]]
    return cp.Problem(cp.Minimize(cp.sum(slack)), rows), y


def solve_on_grid(program: Program, axes: Array) -> PointMasses:
    """An optimum of the program, with a variable for every point of the grid.

    This is the definition. ``generate_columns`` reaches the same objective much sooner.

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
    >>> solve_on_grid(program, program.axes()).mean().round(4)
    array([2.])
    """
    points = grid(axes)
    problem, y = full_problem(program, points)
    problem.solve(solver="HIGHS")
    if y.value is None:
        raise ConvergenceError(NO_FIT)
    used = y.value > 1e-12
    return PointMasses(points[:, used], y.value[used])


def _columns(points: Array, mean: Array, scale: Array) -> Array:
    x = points / scale[:, None]
    square = x * x
    cross = [x[i] * x[j] for i, j in combinations(range(len(x)), 2)]
    transform = np.exp(points / -mean[:, None])
    return np.vstack([np.ones(x.shape[1]), x, square, *cross, square * x, transform])
