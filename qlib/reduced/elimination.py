"""The reduced chain for given rates of the other servers, solved by block elimination.

This is the elimination of ``markov.qbd`` run from the top down, compiled for many small levels.
It never subtracts, and it stores little, because every arrival starts a fresh gap.
"""

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.markov import qbd
from qlib.reduced.paper import LevelLaws, add_arrivals, add_departures, at_level, nu


def solve_frozen(laws: LevelLaws, c: int, r: Array, beyond: Array | None) -> tuple[Array, Array]:
    """Each level's conditional probabilities, and its probability over that of the level below.

    ``r`` has a row for each level. If ``beyond`` is ``None``, arrivals at the last level are
    lost. Otherwise they come back down from a level with those conditional probabilities.
    """
    a, m = laws.t.shape[1], laws.s.shape[1]
    if beyond is None:
        returns = np.einsum("j,ik->ijk", laws.alpha[-1], np.eye(m)).copy()
    else:
        flow = np.zeros((a, m))
        r_beyond = np.full(a, beyond.sum(axis=0) @ laws.s[-1])
        add_departures(flow, 1.0, beyond, r_beyond, c + 1, c, laws)
        returns = np.tile(flow / flow.sum(), (m, 1, 1))
    stays = _eliminate(laws, c, r, returns)
    first_return = laws.beta[0] @ returns[:, :, 0] / c + returns[0, :, 0] * (1 - 1 / c)
    empty = qbd.stationary(laws.T[0] + np.outer(laws.t[0], first_return))
    return _ascend(laws, c, stays, empty)


@compiled(fastmath=True)
def _eliminate(laws: LevelLaws, c: int, r: Array, returns: Array) -> Array:
    """``stays[n, i]``: the time in each state of level n, after entering it in tagged phase i.

    ``returns[i]`` is where the chain comes back to the level at hand after such an entry to the
    level above. It starts as that of the last level, and ends as that of level 0.
    """
    m, a, _ = returns.shape
    d = a * m
    stays = np.zeros((len(r), m, a, m))
    rates = np.empty((d + m, d + 1))
    back = returns.reshape(m, d)
    for n in range(len(r) - 1, 0, -1):
        _, T, t, beta, S, s = at_level(laws, n)
        alpha = at_level(laws, n - 1)[0]
        if n < c:  # an idle tagged server may be the one that takes the arrival
            for x in range(d):
                picked = 0.0
                for i in range(1, m):
                    picked += beta[i] * back[i, x]
                back[0, x] = (picked + back[0, x] * (c - n - 1)) / (c - n)
        rates[d:] = 0.0
        for j in range(a):
            for i in range(m):
                row = j * m + i
                for x in range(d):
                    rates[row, x] = t[j] * back[i, x]
                for x in range(a):
                    rates[row, x * m + i] += T[j, x]
                for x in range(m):
                    rates[row, j * m + x] += S[i, x]
                rates[row, d] = s[i] + nu(n, i, c, r[n, j])
                rates[d + i, row] = alpha[j]
        _sojourns(rates, stays[n].reshape(m, d))
        back[:] = 0.0
        for i in range(m):
            add_departures(returns[i], 1.0, stays[n, i], r[n], n, c, laws)
    return stays


@compiled(fastmath=True)
def _sojourns(rates: Array, times: Array) -> None:
    """The time in each of d states before leaving, by Grassmann, Taksar and Heyman's elimination.

    ``rates`` has a row for each state and then one for each way to start. Its last column holds
    the rates of leaving. Its diagonal is never read, and it is overwritten.
    """
    d = times.shape[1]
    rows, width = np.uint64(len(rates)), np.uint64(d + 1)  # unsigned indices need no sign checks
    for k in range(d):
        after, total = np.uint64(k + 1), 0.0
        for x in range(after, width):
            total += rates[k, x]
        rates[k, k] = inverse = 1 / total
        for row in range(after, rows):
            share = rates[row, k] * inverse
            if share > 1e-100:
                for x in range(after, width):
                    rates[row, x] += share * rates[k, x]
    for start in range(len(times)):
        for k in range(d - 1, -1, -1):
            inflow = rates[d + start, k]
            for x in range(np.uint64(k + 1), np.uint64(d)):
                inflow += times[start, x] * rates[x, k]
            times[start, k] = inflow * rates[k, k]


@compiled
def _ascend(laws: LevelLaws, c: int, stays: Array, empty: Array) -> tuple[Array, Array]:
    """Work up from the arrival phases of the empty queue."""
    levels, m, a, _ = stays.shape
    p = np.zeros((levels, a, m))
    growth = np.zeros(levels - 1)
    for j in range(a):
        p[0, j, 0] = empty[j]
    for n in range(levels - 1):
        arriving = np.zeros((a, m))
        add_arrivals(arriving, 1.0, p[n], n, c, laws)
        above = p[n + 1]
        for x in range(m):
            entries = arriving[:, x].sum()
            for j, i in np.ndindex(a, m):
                above[j, i] += entries * stays[n + 1, x, j, i]
        growth[n] = above.sum()
        above /= growth[n]
    return p, growth
