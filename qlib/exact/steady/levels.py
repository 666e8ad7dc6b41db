"""The full chain of a queue: at each level, the arrival phase and the servers in each phase."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from qlib.checks import Array
from qlib.distributions import PhaseType
from qlib.markov import qbd, servers
from qlib.markov.ladder import Ladder, LevelFlows

#: Up to this many states a level, dense matrices are quicker to build and to use.
DENSE = 150


def solve_chain(ladder: Ladder, top: int, repeating: bool = False) -> LevelFlows:
    """The chain's steady state, cut at ``top`` or, if ``repeating``, going on alike from there."""
    chain = qbd.solve(levels(ladder, top, repeating), level(ladder, top + 1) if repeating else None)
    totals = np.transpose([_totals(ladder, n, p) for n, p in enumerate(chain.levels)])
    if not repeating:
        return LevelFlows(*totals)
    beyond, excess = chain.beyond()
    tail = (*_totals(ladder, top, beyond), excess.sum())
    return LevelFlows(totals[0], totals[1], totals[2], tail, chain.pmf)


def levels(ladder: Ladder, top: int, repeating: bool) -> Iterator[qbd.Level]:
    """The levels from 0 to ``top``. An arrival at a last level is lost, and a new gap begins."""
    for n in range(top + 1):
        if n <= ladder.servers + 1 or ladder.dependent:
            rates = plain = level(ladder, n)
        if ladder.abandon_rate and n > ladder.servers:
            giving_up = (n - ladder.servers) * ladder.abandon_rate
            rates = plain._replace(down=plain.down + giving_up * _identity(plain.down))
        if n == top and not repeating:
            gap = ladder.laws(n)[0]
            pool = np.eye(rates.local.shape[0] // gap.phases)
            rates = rates._replace(local=rates.local + _kron(_renewals(gap), pool))
        yield rates


def level(ladder: Ladder, n: int) -> qbd.Level:
    """The rates out of the states with ``n`` present, patience aside."""
    gap, service = ladder.laws(n)
    moves, finishes, starts = _pool(service, int(min(n, ladder.servers)), n, ladder.servers)
    same_phase, size = np.eye(gap.phases), moves.shape[0]
    local = _kron(same_phase, qbd.dense(moves), keep_dense=True)
    states = np.arange(size)
    local.reshape(gap.phases, size, gap.phases, size)[:, states, :, states] += gap.generator
    return qbd.Level(_kron(same_phase, finishes), local, _kron(_renewals(gap), starts))


def level_sizes(ladder: Ladder, top: int) -> Array:
    """The number of states at each level up to ``top``, as floats that may be infinite."""
    gap, service = ladder.laws(0)
    busy = np.minimum(np.arange(1, top + 1), ladder.servers)
    growth = np.where(np.diff(busy, prepend=0), (busy + service.phases - 1) / busy, 1.0)
    with np.errstate(over="ignore"):
        return np.round(gap.phases * np.cumprod(np.append(1.0, growth)))


def _pool(service: PhaseType, busy: int, present: int, count: float) -> tuple[Any, Any, Any]:
    """What phase changes, a completion and an arrival do to the servers' state."""
    if service.phases == 1:
        return np.zeros((1, 1)), busy * service.exit_rates[None], np.ones((1, 1))
    moves = servers.phase_moves(busy, service.generator)
    finishes = servers.completions(busy, service.exit_rates) if busy else np.zeros((1, 1))
    if present > count:
        finishes = finishes @ servers.starts(busy - 1, service.alpha)
    if present < count:
        return moves, finishes, servers.starts(busy, service.alpha)
    return moves, finishes, sparse.eye_array(moves.shape[0], format="csr")


def _totals(ladder: Ladder, n: int, p: Array) -> tuple[float, float, float]:
    """The probability of a level, and its arrivals and completions per unit of time."""
    gap, service = ladder.laws(n)
    busy, by_phase = int(min(n, ladder.servers)), p.reshape(gap.phases, -1)
    counts = servers.occupancies(busy, service.phases) if service.phases > 1 else [[busy]]
    completions = by_phase.sum(axis=0) @ (counts @ service.exit_rates)
    return p.sum(), by_phase.sum(axis=1) @ gap.exit_rates, completions


def _renewals(gap: PhaseType) -> Array:
    return gap.exit_rates[:, None] * gap.alpha


def _identity(like: Any) -> Any:
    size = like.shape[0]
    return sparse.eye_array(size, format="csr") if sparse.issparse(like) else np.eye(size)


def _kron(arrival: Array, pool: Any, keep_dense: bool = False) -> Any:
    """The Kronecker product: what happens to the arrival phase and to the servers at once."""
    rows = len(arrival) * pool.shape[0]
    if rows > DENSE and not keep_dense:
        return sparse.kron(sparse.coo_array(arrival), sparse.coo_array(pool), format="csr")
    return (arrival[:, None, :, None] * qbd.dense(pool)[:, None, :]).reshape(rows, -1)
