"""The fixed-point sweep of Brandwajn and Begin's appendix, over the conditional equations.

``w[n]`` and ``u[n]`` are the rates of arrivals and of completions with n present.
"""

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.errors import ConvergenceError
from qlib.reduced.balance import Laws, departures, others, take_arrival

#: The paper's tolerances, on rates per mean service time: between sweeps, and for the tail.
EPSILON, DELTA = 1e-8, 1e-11


def fixed_point(
    laws: Laws, servers: int, p: Array, unlimited: bool, unit: float, most: float
) -> tuple[Array, Array, int]:
    """Sweep the conditional probabilities ``p`` until they settle, or ``most`` levels are updated.

    If ``unlimited``, every level from ``servers`` on starts at the asymptotic distribution.
    ``unit`` is the service rate. Returns the levels in use, their ratios and the sweeps.
    """
    w = np.einsum("nji,nj->n", p, laws.t)
    u = servers * np.einsum("nji,ni->n", p, laws.s)
    # With thousands of servers, the paper's delta is finer than a float can resolve.
    delta = max(DELTA * unit, 3e-14 * u[-1]) if unlimited else -1.0
    sweeps = updates = 0
    while updates < most:
        top, change = _sweep(laws, servers, p, w, u, delta)
        sweeps, updates = sweeps + 1, updates + top + 10
        if change < EPSILON * unit and not (unlimited and top == len(p) - 2):
            return p[: top + 1], w[:top] / u[1 : top + 1], sweeps
        if not np.isfinite(change):
            break
    raise ConvergenceError(
        f"The paper's iteration did not converge in {sweeps:,} sweeps. Use variant='refined'."
    )


@compiled
def _sweep(
    laws: Laws, servers: int, p: Array, w: Array, u: Array, delta: float
) -> tuple[int, float]:
    """Step 3, once. Returns the last level visited, and the largest change in a rate.

    A ``delta`` below 0 means that the last level is the capacity. Otherwise it is the limit.
    """
    levels, a, m = p.shape
    last, change = len(laws.t) - 1, 0.0
    arriving, falling, rate = np.zeros(m), np.zeros((a, m)), np.empty(a)
    top = levels - 1 if delta < 0 else levels - 2
    for n in range(top + 1):
        k, below, above = min(n, last), min(max(n - 1, 0), last), min(n + 1, last)
        full = n == levels - 1
        if n > 0:
            for i in range(m):
                total = 0.0
                for j in range(a):
                    total += p[n - 1, j, i] * laws.t[below, j]
                arriving[i] = total * (u[n] / w[n - 1])
            take_arrival(arriving, n - 1, servers, laws.beta[below])
        if not full:
            rate[:] = u[n + 1] / min(n + 1, servers)
            departures(p[n + 1], rate, n + 1, servers, laws.beta[above], laws.s[above], falling)
        from_above = 0.0 if full else w[n] / u[n + 1]
        each = u[n] / min(max(n, 1), servers)
        mass = arrivals = completions = 0.0
        for j in range(a):
            for i in range(0 if n < servers else 1, m if n else 1):
                inflow = arriving[i] * laws.alpha[below, j] + falling[j, i] * from_above
                outflow = others(n, i, servers) * each - laws.T[k, j, j] - laws.S[k, i, i]
                p[n, j, i] = 0.0
                for x in range(a):
                    inflow += p[n, x, i] * laws.T[k, x, j]
                for x in range(1, m):
                    inflow += p[n, j, x] * laws.S[k, x, i]
                if full:  # a lost arrival starts a new gap
                    for x in range(a):
                        inflow += p[n, x, i] * laws.t[k, x] * laws.alpha[k, j]
                    outflow -= laws.t[k, j] * laws.alpha[k, j]
                p[n, j, i] = new = inflow / outflow
                mass += new
                arrivals += new * laws.t[k, j]
                completions += new * laws.s[k, i]
        for j in range(a):
            for i in range(m):
                p[n, j, i] /= mass
        arrivals, completions = arrivals / mass, servers * completions / mass
        if not np.isfinite(arrivals + completions):
            return n, np.inf
        change = max(change, abs(arrivals - w[n]), abs(completions - u[n]))
        w[n], u[n] = arrivals, completions
        if n > servers and max(abs(w[n] - w[-1]), abs(u[n] - u[-1])) < delta:
            return n, change
    return top, change
