"""The steady state of a large chain with few transitions from each state.

A chain is given by its ``inflows``: a sparse matrix whose row j holds the rates into state j from
the other states. That is the transposed generator without its diagonal.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph, linalg

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.errors import ConvergenceError


def relax(inflows: sparse.csr_array, guess: Array, passes: int) -> Array:
    """A better ``guess``, after Gauss-Seidel ``passes`` that each go up the states and down."""
    p = guess.copy()
    _gauss_seidel(p, inflows.indptr, inflows.indices, inflows.data, passes)
    return p


def solve_directly(inflows: sparse.csr_array) -> Array:
    """The steady state by banded elimination, which suits a chain that is long and narrow.

    Inverse iteration with a tiny shift needs no state that is known to be likely, and keeps every
    probability positive.
    """
    outflow = inflows.sum(axis=0)
    order = csgraph.reverse_cuthill_mckee(inflows)
    jumps = (inflows @ sparse.diags_array(1 / outflow))[order][:, order]
    system = sparse.csc_array((1 + 1e-14) * sparse.eye_array(outflow.size) - jumps)
    factors = linalg.splu(system, "NATURAL", diag_pivot_thresh=0)
    visits = np.ones(outflow.size)
    for _ in range(4):
        visits = factors.solve(visits / visits.sum())
    return _normalised(visits[np.argsort(order)] / outflow)


def solve_iteratively(inflows: sparse.csr_array) -> Array:
    """The steady state as the fixed point of ``relax``, found by a Krylov method."""
    size = inflows.shape[0]
    start = _normalised(relax(inflows, np.ones(size), 10))
    # The last term makes the solution unique: it is the fixed point that sums to 1.
    system = linalg.LinearOperator(
        (size, size), lambda p: p - relax(inflows, p, 2) + start * p.sum(), dtype=float
    )
    p = start
    for solver, steps in ((linalg.bicgstab, 300), (linalg.bicgstab, 300), (linalg.gcrotmk, 50)):
        with np.errstate(all="ignore"):
            trial, _ = solver(system, start, p, rtol=1e-12, maxiter=steps)
        if np.isfinite(trial).all() and trial.max() > 0:
            p = _normalised(trial)
            if np.abs(_normalised(relax(inflows, p, 2)) - p).sum() < 1e-10:
                return p
    raise ConvergenceError(
        f"The iteration for a chain of {size:,} states did not settle. Try method='simulation'."
    )


def _normalised(weights: Array) -> Array:
    weights = np.maximum(weights, 0.0)
    return weights / weights.sum()


@compiled
def _gauss_seidel(
    p: Array, starts: NDArray[np.int32], sources: NDArray[np.int32], rates: Array, passes: int
) -> None:
    size = p.size
    stay = np.zeros(size)
    for k in range(rates.size):
        stay[sources[k]] += rates[k]
    for j in range(size):
        stay[j] = 1 / stay[j]
    for turn in range(2 * passes):
        for step in range(size):
            j = size - 1 - step if turn % 2 else step
            inflow = 0.0
            # Unsigned indices spare the test for a negative one in the innermost loop.
            for k in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                inflow += rates[k] * p[np.uint32(sources[k])]
            p[j] = inflow * stay[j]
