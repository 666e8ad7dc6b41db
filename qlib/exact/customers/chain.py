"""The Markov chain that arriving customers see, and how to step it from one to the next.

Between arrivals the number present can only fall. So a gap costs one sweep down the levels of
the chain, and the wait of the last customer in is a first-passage time (chapter 6).
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from qlib.checks import Array
from qlib.distributions import PhaseType
from qlib.markov import servers as pool

Mask = NDArray[np.bool_]

#: Levels are solved together until they hold this many states, to spread the cost of a call.
SLAB = 1500
#: A probability that no result can feel.
NEGLIGIBLE = 1e-22
#: A law that one customer changes by less than this, in total, has reached its steady state.
SETTLED = 1e-14


@dataclass(frozen=True, eq=False)
class EmbeddedChain:
    """A system with its arrivals switched off. State 0 is empty, and ``level`` never falls.

    Attributes
    ----------
    moves : sparse matrix
        The generator Q: services progress and finish, and nobody comes.
    admit : sparse matrix
        Where an admitted arrival takes each state.
    level : array
        The number present in each state.
    waiting : array
        Whether the last customer in has yet to start its last service.
    full : array
        Whether an arrival would be lost.

    Examples
    --------
    >>> chain = station_chain(q.Exponential(mean=1), servers=1, top=2)
    >>> chain.level, chain.waiting
    (array([0, 1, 2]), array([False, False,  True]))
    """

    moves: sparse.csr_array
    admit: sparse.csr_array
    level: NDArray[np.int64]
    waiting: Mask
    full: Mask


def downhill(law: PhaseType) -> PhaseType:
    """The same law, numbered so that phases lead only to earlier ones, if it has no cycle.

    The chain's matrices are then triangular, and factorising them adds no entries.
    """
    steps = sparse.csgraph.shortest_path(sparse.csr_array(law.generator > 0), unweighted=True)
    order = np.argsort(np.isfinite(steps).sum(axis=1), kind="stable")
    return PhaseType(law.alpha[order], law.generator[np.ix_(order, order)])


def station_chain(
    service: PhaseType, servers: float, top: int, capacity: float = np.inf
) -> EmbeddedChain:
    """One station with up to ``top`` present. A state adds how many servers are in each phase.

    Parameters
    ----------
    service, servers, capacity
        As for ``Queue``. The service is a phase type.
    top
        The number present at which the chain is cut.

    Examples
    --------
    >>> from qlib.exact import station_chain
    >>> station_chain(q.Erlang(2, mean=1), servers=2, top=3).level
    array([0, 1, 1, 2, 2, 2, 3, 3, 3])
    """
    service, c = downhill(service), int(min(servers, top))
    sizes = [pool.state_count(busy, service.phases) for busy in range(c + 1)]
    level = np.repeat(np.arange(top + 1), np.pad(sizes, (0, top - c), mode="edge"))
    within = [pool.phase_moves(busy, service.generator) for busy in range(c + 1)]
    down = [pool.completions(busy + 1, service.exit_rates) for busy in range(c)]
    up = [pool.starts(busy, service.alpha) for busy in range(c)]
    # Above c the blocks repeat: a service that ends makes way for the head of the queue.
    queued = sparse.eye_array(top - c)
    within.append(sparse.kron(queued, within[-1], "coo"))
    down.append(sparse.kron(queued, down[-1] @ up[-1], "coo"))
    up.append(sparse.eye_array((top - c) * sizes[-1]))
    n = level.size
    moves = _diagonal(within, 0, 0, n) + _diagonal(down, 1, 0, n)
    return EmbeddedChain(moves, _diagonal(up, 0, 1, n), level, level > servers, level == capacity)


class Gap:
    """The effect of the time until the next admission: ``gap(p)`` is ``p E[exp(QG)]``.

    The gap's phase runs beside the chain. The mean times x spent in each pair of state and phase
    solve ``x (Q ⊕ T) = -(p ⊗ alpha)``, and ``x t`` is where the chain stands when the gap ends.
    A gap that ends in a full state starts again.

    Parameters
    ----------
    chain
        The system, as from ``station_chain``.
    law
        The gap between arrivals.

    Examples
    --------
    >>> chain = station_chain(q.Exponential(mean=1), servers=1, top=2)
    >>> Gap(chain, q.Exponential(mean=3))(np.array([0.0, 1.0, 0.0])).round(2)
    array([0.75, 0.25, 0.  ])
    """

    def __init__(self, chain: EmbeddedChain, law: PhaseType) -> None:
        self.chain, self.law = chain, downhill(law)
        self.sweep = DownwardSweep(chain, self.law)

    def __call__(self, p: Array) -> Array:
        times = self.sweep.forward(np.outer(p, self.law.alpha))
        return np.where(self.chain.full, 0.0, times @ self.law.exit_rates)


class DownwardSweep:
    """Solves ``x (Q ⊕ T) = -b`` from the top level down, a slab of levels at a time."""

    def __init__(self, chain: EmbeddedChain, law: PhaseType) -> None:
        self.chain, self.law = chain, law
        self.bounds = slab_bounds(chain.level, SLAB // law.phases)
        self._slabs: dict[int, Any] = {}
        self._factors: dict[bytes, Any] = {}

    def forward(self, b: Array) -> Array:
        """The solution, states by phases. It takes the place of ``b``."""
        for i in reversed(range(len(self.bounds) - 1)):
            start, stop = self.bounds[i : i + 2]
            if b[start:stop].max() < NEGLIGIBLE:
                b[start:stop] = 0
                continue
            factors, below = self._slabs.get(i) or self._prepare(i)
            # The tiny term keeps clear of subnormal numbers, which are very slow.
            b[start:stop] = factors.solve(b[start:stop].ravel() + 1e-150).reshape(stop - start, -1)
            if i:
                b[self.bounds[i - 1] : start] += below @ b[start:stop]
        return b

    def _prepare(self, i: int) -> Any:
        start, stop = self.bounds[i : i + 2]
        rows, full, law = self.chain.moves[start:stop], self.chain.full[start:stop], self.law
        own, below = rows[:, start:stop], rows[:, self.bounds[max(i - 1, 0)] : start]
        key = fingerprint(own) + full.tobytes()
        if key not in self._factors:
            again = law.generator + np.outer(law.exit_rates, law.alpha)
            joint = sparse.kron(own, sparse.eye_array(law.phases), "csr")
            for states, rates in ((~full, law.generator), (full, again)):
                joint += sparse.kron(sparse.diags_array(states.astype(float)), rates, "csr")
            self._factors[key] = factorise(-joint.T, ordered=not sparse.triu(own, 1).nnz)
        self._slabs[i] = self._factors[key], below.T.tocsr()
        return self._slabs[i]


def arrival_states(chain: EmbeddedChain, gap: PhaseType, initial: int = 0) -> Iterator[Array]:
    """The law of the state just after each admission. It ends when the law stops changing.

    Parameters
    ----------
    chain
        The system, as from ``station_chain``.
    gap
        The gap between arrivals.
    initial
        How many are present just before customer 1 arrives.

    Examples
    --------
    >>> from qlib.exact import arrival_states, station_chain
    >>> chain = station_chain(q.Exponential(mean=1), servers=1, top=3)
    >>> states = arrival_states(chain, q.Exponential(mean=3))
    >>> next(states), next(states).round(2)
    (array([0., 1., 0., 0.]), array([0.  , 0.75, 0.25, 0.  ]))
    """
    wait_for_next, admit = Gap(chain, gap), chain.admit.T.tocsr()
    p = _backlog(chain, initial)
    if p[chain.full].any():
        p = wait_for_next(p)
    p = admit @ p
    while True:
        yield p
        previous, p = p, admit @ wait_for_next(p)
        p /= p.sum()
        if np.abs(p - previous).sum() < SETTLED:
            return


def wait_moments(chain: EmbeddedChain) -> Array:
    """The first two moments of the last customer's wait, from each state: two rows.

    They solve ``-Q m1 = 1`` and ``-Q m2 = 2 m1`` on the states in which that customer waits.

    Parameters
    ----------
    chain
        The system, as from ``station_chain``.

    Examples
    --------
    >>> chain = station_chain(q.Exponential(mean=1), servers=1, top=2)
    >>> wait_moments(chain)
    array([[0., 0., 1.],
           [0., 0., 2.]])
    """
    moments, known = np.zeros((2, chain.level.size)), {}
    states = np.flatnonzero(chain.waiting)
    moves = chain.moves[states]
    for start, stop in itertools.pairwise(slab_bounds(chain.level[states], SLAB)):
        rows, slab = moves[start:stop], states[start:stop]
        own = rows[:, slab]
        if (key := fingerprint(own)) not in known:
            known[key] = factorise(-own, ordered=not sparse.triu(own, 1).nnz)
        moments[0, slab] = known[key].solve(1 + rows @ moments[0])
        moments[1, slab] = known[key].solve(2 * moments[0, slab] + rows @ moments[1])
    return moments


def slab_bounds(level: NDArray[np.int64], size: int) -> list[int]:
    """Where to cut the states into runs of whole levels, each of about ``size`` states or more."""
    bounds = [0]
    while bounds[-1] < level.size:
        last = level[min(bounds[-1] + max(size, 1), level.size) - 1]
        bounds.append(int(np.searchsorted(level, last, side="right")))
    return bounds


def factorise(matrix: Any, *, ordered: bool) -> Any:
    """LU factors of minus a sub-generator, which needs no pivoting."""
    order = "NATURAL" if ordered else "MMD_AT_PLUS_A"
    return splu(matrix.tocsc(), order, diag_pivot_thresh=0, relax=1, panel_size=1)


def fingerprint(matrix: sparse.csr_array) -> bytes:
    """Equal for equal matrices, so that the levels that repeat are factorised once."""
    return matrix.data.tobytes() + matrix.indices.tobytes() + matrix.indptr.tobytes()


def _backlog(chain: EmbeddedChain, initial: int) -> Array:
    """The law of the state after ``initial`` admissions at one instant."""
    p, power = sparse.eye_array(1, chain.level.size, format="csr"), chain.admit
    if initial < 1000:
        for _ in range(initial):
            p = p @ power
        return p.toarray()[0]
    for bit in f"{initial:b}"[::-1]:
        p, power = p @ power if bit == "1" else p, power @ power
    return p.toarray()[0]


def _diagonal(blocks: list[Any], row: int, column: int, size: int) -> sparse.csr_array:
    """A square matrix with ``blocks`` corner to corner, starting at ``row`` and ``column``."""
    joined = sparse.block_diag(blocks, "coo")
    return sparse.csr_array((joined.data, (joined.row + row, joined.col + column)), (size, size))
