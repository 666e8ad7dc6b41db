"""The reduced state, and the flows between its levels (chapter 8, "Following one server").

A state is ``(n, j, i)``: the number present, the arrival phase, and the phase of one tagged
server, where ``i = 0`` means idle. Arrays of probabilities have those three axes. The other
servers appear only through ``rate[n, j]``, the rate at which each busy one is taken to finish.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.distributions import PhaseType

VARIANTS = ("paper", "refined")


class Laws(NamedTuple):
    """The gap (alpha, T, t) and the service (beta, S, s), stacked by level.

    The last entry also holds for all higher levels. The service has an extra phase 0, "idle",
    in which nothing happens.
    """

    alpha: Array
    T: Array
    t: Array
    beta: Array
    S: Array
    s: Array


def stack(pairs: Iterable[tuple[PhaseType, PhaseType]]) -> Laws:
    """The ``Laws`` of each level's gap and service."""
    gaps, services = zip(*pairs, strict=True)
    parts = ("alpha", "generator", "exit_rates")
    arriving = [np.array([getattr(law, part) for law in gaps]) for part in parts]
    serving = [np.array([getattr(law, part) for law in services]) for part in parts]
    with_idle = [np.pad(each, [(0, 0)] + [(1, 0)] * (each.ndim - 1)) for each in serving]
    return Laws(*arriving, *with_idle)


def tagged_rate(p: Array, exit_rates: Array, otherwise: Array) -> Array:
    """The refined closure: a busy server finishes as fast as the tagged one does when busy.

    ``exit_rates`` has one row, or one for each level. ``otherwise`` stands where the tagged
    server is never busy.
    """
    busy = p[:, :, 1:] @ np.ones(p.shape[2] - 1)
    finishing = np.einsum("nji,ni->nj", p, exit_rates)
    return np.where(busy > 0, finishing / np.where(busy > 0, busy, 1.0), otherwise)


@compiled(inline="always")
def take_arrival(arriving: Array, n: int, servers: int, beta: Array) -> None:
    """Update the tagged phases of a flow of arrivals: an idle server is picked with its share."""
    if n < servers:
        picked = arriving[0] / (servers - n)
        arriving[0] -= picked
        for i in range(1, arriving.size):
            arriving[i] += picked * beta[i]


@compiled(inline="always")
def others(n: int, i: int, servers: int) -> int:
    """How many servers are busy besides the tagged one, which is in phase ``i``."""
    return min(n, servers) - (i > 0)


@compiled(inline="always")
def departures(
    p: Array, rate: Array, n: int, servers: int, beta: Array, s: Array, out: Array
) -> None:
    """Write to ``out`` the flow from level ``n``, in the states ``p``, into each state below."""
    for j in range(p.shape[0]):
        own = 0.0
        for i in range(p.shape[1]):
            own += p[j, i] * s[i]
            out[j, i] = p[j, i] * others(n, i, servers) * rate[j]
        if n <= servers:
            out[j, 0] += own
        else:
            for i in range(1, p.shape[1]):
                out[j, i] += own * beta[i]
