"""Service levels by simulation, for the queues that are beyond the exact chain.

Every plan meets the same days of customers, so two plans differ by their servers and not by luck.
A day can be stopped at the end of an interval and taken up again under other servers.
"""

import heapq
import math
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.compiled import compiled
from qlib.distributions import Distribution, Poisson, Trace
from qlib.errors import TooLargeError
from qlib.models import Queue
from qlib.planning.day import Day, Levels
from qlib.planning.search import Counts
from qlib.recursions.replications import ratio
from qlib.recursions.streams import GAPS, PATIENCE, SERVICES, Batch

#: The most customers, over all the simulated days, that are held in memory.
MAX_CUSTOMERS = 4 * 10**7
#: The fewest days that are simulated, unless fewer are asked for.
FEWEST_DAYS = 100


def refusal(queue: Queue) -> str | None:
    """What this simulation cannot handle in ``queue``, if anything."""
    laws = [queue.arrival, queue.service, queue.patience or queue.service]
    if not all(isinstance(law, Distribution) for law in laws):
        return "TimeVarying"
    if any(isinstance(law, Trace) for law in laws):
        return "a Trace"
    return "finite capacity" if queue.capacity < math.inf else None


class SimulatedLevels(Levels):
    """A state holds, for each day, the next customer to start and the ends of the services."""

    method = "simulation"

    def __init__(self, day: Day, seed: Any, replications: int | None) -> None:
        self.seed = checks.seed(seed)
        expected = day.arrivals.sum() + day.initial
        days = replications or int(np.clip(8e6 / (expected + 1), FEWEST_DAYS, 10_000))
        if days * (expected + 10) > MAX_CUSTOMERS:
            raise TooLargeError(
                f"{days:,} replications of {expected:,.0f} customers are more than "
                f"{MAX_CUSTOMERS:,}. Pass fewer replications=, or shorten the horizon."
            )
        batch, queue = Batch(self.seed), day.queue
        arrivals = _arrivals(day, batch.generator(GAPS), days)
        self.arrival = np.hstack([np.full((days, day.initial), -1e-300), arrivals])
        size = self.arrival.size
        self.service = queue.service.sample(size, batch.generator(SERVICES)).reshape(days, -1)
        self.patience = np.full((days, 1), np.inf)
        if queue.patience is not None:
            self.patience = queue.patience.sample(size, batch.generator(PATIENCE)).reshape(days, -1)
        self.counts = np.diff([np.searchsorted(row, day.edges) for row in self.arrival]).T
        super().__init__(day, (np.zeros(days, dtype=np.int64), np.zeros((days, 0))))

    def run(self, state: Any, plan: Counts, k: int) -> tuple[float, float, Any]:
        day, counts = self.day, self.counts[k]
        days = self.arrival, self.service, self.patience, state[0], state[1]
        prompt, *after = _serve(*days, day.edges, np.array(plan), k, day.within)
        if not counts.any():
            return 1.0, 0.0, after
        return *ratio(prompt, counts), after


def _arrivals(day: Day, generator: np.random.Generator, days: int) -> Array:
    """A row of arrival times for each day. Every row goes on until the horizon is passed."""
    arrival = day.queue.arrival
    law, end = arrival, day.horizon
    if varies := getattr(arrival, "varies", False):
        # Poisson arrivals are a process of rate 1 on the clock of expected arrivals.
        rate = day.stepped(200)
        times = np.append(rate.starts, day.horizon)
        clock = np.append(0, np.cumsum(np.diff(times) * rate.values))
        law, end = Poisson(1), clock[-1]
    points, more = np.zeros((days, 1)), int(day.arrivals.sum()) + 1
    while points[:, -1].min() <= end:
        gaps = law.sample(days * more, generator).reshape(days, more)
        points = np.hstack([points, points[:, -1:] + np.cumsum(gaps, axis=1, out=gaps)])
        more = points.shape[1] // 20 + 4
    return np.interp(points[:, 1:], clock, times, right=np.inf) if varies else points[:, 1:]


@compiled
def _serve(
    arrival: Array,
    service: Array,
    patience: Array,
    first: Any,
    ends: Array,
    edges: Array,
    servers: Any,
    k: int,
    within: float,
) -> tuple[Array, Any, Array]:
    """For each day: how many arrivals of interval ``k`` start in time, and the state at its end."""
    days, end = len(arrival), edges[k + 1]
    prompt, next_first = np.zeros(days), first.copy()
    next_ends = np.zeros((days, servers[: k + 1].max()))
    for d in range(days):
        busy = [0.0]
        for finish in ends[d]:
            if finish > edges[k]:
                heapq.heappush(busy, finish)
        t, j, saved = edges[k], k, False
        for n in range(first[d], arrival.shape[1]):
            t = max(t, arrival[d, n])
            while True:  # until a server on duty is free
                if t >= end and not saved:
                    next_first[d], saved, place = n, True, 0
                    for finish in busy:
                        if finish > end:
                            next_ends[d, place] = finish
                            place += 1
                while j + 1 < servers.size and t >= edges[j + 1]:
                    j += 1
                while busy and busy[0] <= t:
                    heapq.heappop(busy)
                if len(busy) < servers[j] or t > end + within:
                    break
                change = edges[j + 1] if j + 1 < servers.size else np.inf
                t = min(change, busy[0]) if busy else change
            if arrival[d, n] >= end or t > end + within:
                break
            wait = t - arrival[d, n]
            prompt[d] += arrival[d, n] >= edges[k] and wait <= within
            if wait <= patience[d, n % patience.shape[1]]:
                heapq.heappush(busy, t + service[d, n])
    return prompt, next_first, next_ends
