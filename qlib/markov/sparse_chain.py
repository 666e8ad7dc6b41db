"""The steady state of a large chain with few transitions from each state.

A chain is given by its ``inflows``: a sparse matrix whose row j holds the rates into state j from
the other states. That is the transposed generator without its diagonal. A chain that has been
cut short also has ``leaks``, the rates out of each state to those that are left out.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph, linalg

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.errors import ConvergenceError


def solve(inflows: sparse.csr_array, leaks: Array) -> Array:
    """The steady state, by elimination if some small cut parts the chain, and else by iteration."""
    order = np.argsort(csgraph.reverse_cuthill_mckee(inflows))
    target, source = inflows.nonzero()
    cut = np.abs(order[target] - order[source]).mean() if source.size else 0.0
    if cut > 100 and cut**2 > leaks.size / 3:
        try:
            return solve_iteratively(inflows, leaks)
        except ConvergenceError:  # rates so unlike that it stalls
            if cut > 1000:
                raise
    return solve_directly(inflows, leaks, "MMD_AT_PLUS_A")


def relax(inflows: sparse.csr_array, guess: Array, passes: int, leaks: Any = 0.0) -> Array:
    """A better ``guess``, after Gauss-Seidel ``passes`` that each go up the states and down."""
    p = guess.copy()
    _gauss_seidel(p, inflows.indptr, inflows.indices, inflows.data, passes, leaks + 0 * p)
    return p


def solve_directly(inflows: sparse.csr_array, leaks: Any = 0.0, ordering: str = "NATURAL") -> Array:
    """The steady state by banded elimination, which suits a chain that is long and narrow.

    Inverse iteration with a tiny shift needs no state that is known to be likely, and keeps every
    probability positive.
    """
    outflow = inflows.sum(axis=0) + leaks
    order = csgraph.reverse_cuthill_mckee(inflows)
    jumps = (inflows @ sparse.diags_array(1 / outflow))[order][:, order]
    system = sparse.csc_array((1 + 1e-14) * sparse.eye_array(outflow.size) - jumps)
    factors = linalg.splu(system, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    visits = np.ones(outflow.size)
    for _ in range(4):
        visits = factors.solve(visits / visits.sum())
    return _normalised(visits[np.argsort(order)] / outflow)


def solve_iteratively(inflows: sparse.csr_array, leaks: Any = 0.0) -> Array:
    """The steady state as the fixed point of ``relax``, found by a Krylov method."""
    size = inflows.shape[0]
    start = _normalised(relax(inflows, np.ones(size), 10, leaks) + 1e-200)
    # The last term makes the solution unique: it is the fixed point that sums to 1.
    system = linalg.LinearOperator(
        (size, size), lambda p: p - relax(inflows, p, 2, leaks) + start * p.sum(), dtype=float
    )
    p = start
    for solver, steps in ((linalg.bicgstab, 300), (linalg.bicgstab, 300), (linalg.gcrotmk, 50)):
        with np.errstate(all="ignore"):
            trial, _ = solver(system, start, p, rtol=1e-12, maxiter=steps)
        if np.isfinite(trial).all() and trial.max() > 0:
            p = _normalised(trial)
            after = relax(inflows, p, 2, leaks)
            if np.abs(after + start * (1 - after.sum()) - p).sum() < 1e-10:
                return p
    raise ConvergenceError(
        f"The iteration for a chain of {size:,} states did not settle. Try method='simulation'."
    )


def _normalised(weights: Array) -> Array:
    weights = np.maximum(weights, 0.0)
    return weights / weights.sum()


@compiled
def _gauss_seidel(
    p: Array,
    starts: NDArray[np.int32],
    sources: NDArray[np.int32],
    rates: Array,
    passes: int,
    stay: Array,
) -> None:
    size = p.size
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
