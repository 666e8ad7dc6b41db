"""The recursions, compiled. Each takes a block of customers through many replications at once.

Arrays are customers by replications. The innermost loop runs over replications, which do not
depend on one another, so the processor works on several with each instruction.
"""

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled

Ints = np.ndarray


@compiled
def tandem(
    gaps: Array,
    services: Array,
    flows: Array,
    arrived: Array,
    history: Array,
    first: Ints,
    capacity: Ints,
    communication: bool,
    done: int,
) -> None:
    """Single servers in series, after ``done`` customers (chapter 3).

    Rows ``first[i]`` to ``first[i + 1]`` of ``history`` are a ring of station i's latest
    departures. The last row stays 0, and stands in where ``capacity`` is 0, meaning unlimited.
    A finite first station pauses the arrivals while it is full, which is right if they are Poisson.
    """
    stations, (rows, size) = len(services), gaps.shape

    def departure(i: int, n: int) -> Array:
        return history[first[i] + n % (first[i + 1] - first[i])]

    def room(i: int, n: int) -> Array:
        return departure(i, n - capacity[i]) if i < stations and capacity[i] else history[-1]

    for k in range(rows):
        n, gap, flow = done + k, gaps[k], flows[k]
        space = room(0, n)
        for r in range(size):
            arrived[r] = max(arrived[r], space[r]) + gap[r]
        comes = arrived
        for i in range(stations):
            service, space = services[i, k], room(i + 1, n)
            free, leaves = departure(i, n - 1), departure(i, n)
            if communication:
                for r in range(size):
                    leaves[r] = max(comes[r], free[r], space[r]) + service[r]
            else:
                for r in range(size):
                    leaves[r] = max(max(comes[r], free[r]) + service[r], space[r])
            comes = leaves
        for r in range(size):
            flow[r] = comes[r] - arrived[r]


@compiled
def few_servers(
    gaps: Array, services: Array, flows: Array, arrived: Array, free: Array, done: int
) -> None:
    """Servers in parallel. Each column of ``free`` is a sorted ring of when they come free.

    The customer takes the first, which then becomes the ring's last. One pass of minima and maxima
    sorts it into place, with no branch for the processor to guess.
    """
    servers, (rows, size) = len(free), gaps.shape
    for k in range(rows):
        gap, service, flow, taken = gaps[k], services[k], flows[k], free[(done + k) % servers]
        for r in range(size):
            now = arrived[r] + gap[r]
            leaves = max(now, taken[r]) + service[r]
            arrived[r], taken[r], flow[r] = now, leaves, leaves - now
        for j in range(1, servers):
            other = free[(done + k + j) % servers]
            for r in range(size):
                other[r], taken[r] = min(other[r], taken[r]), max(other[r], taken[r])


@compiled
def many_servers(gaps: Array, services: Array, flows: Array, arrived: Array, free: Array) -> None:
    """Servers in parallel. Each row of ``free`` is a heap of when they come free, then ``inf``."""
    rows, size = gaps.shape
    servers = free.shape[1] - 1
    for r in range(size):
        heap, now = free[r], arrived[r]
        for k in range(rows):
            now += gaps[k, r]
            leaves = max(now, heap[0]) + services[k, r]
            flows[k, r] = leaves - now
            hole, child = 0, 1
            while child < servers:
                child += heap[child + 1] < heap[child]
                if heap[child] >= leaves:
                    break
                heap[hole] = heap[child]
                hole, child = child, 2 * child + 1
            heap[hole] = leaves
        arrived[r] = now
