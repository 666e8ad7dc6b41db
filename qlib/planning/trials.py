"""Service levels by simulation, for the queues that are beyond the exact chain.

Every plan meets the same days of customers, so two plans differ by their servers and not by luck.
A day can be stopped at the end of an interval and taken up again under other servers.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qlib import checks
from qlib.distributions import Distribution, Schedule, Trace
from qlib.models import Queue
from qlib.planning.day import Day, Levels
from qlib.planning.search import Counts
from qlib.recursions import station
from qlib.recursions.units import free_times, units
from qlib.sampling.estimates import ratio
from qlib.sampling.laws import prepared
from qlib.sampling.shifts import shifts_of
from qlib.sampling.streams import GAPS, PATIENCE, SERVICES, Batch
from qlib.sampling.tournament import TIE

#: The most customers, over all the simulated days, that are held in memory.
MAX_CUSTOMERS = 4 * 10**7
#: The fewest days that are simulated, unless fewer are asked for.
FEWEST_DAYS = 100

_NO_LOOKS = np.zeros(0), np.zeros((0, 0))


def refusal(queue: Queue) -> str | None:
    """What this simulation cannot handle in ``queue``, if anything."""
    laws = [queue.arrival, queue.service, queue.patience or queue.service]
    if not all(isinstance(law, Distribution) for law in laws):
        return "TimeVarying"
    if any(isinstance(law, Trace) for law in laws):
        return "a Trace"
    return "finite capacity" if queue.capacity < math.inf else None


class SimulatedLevels(Levels):
    """A state holds, for each day, how far the recursion has got and when the services end."""

    method = "simulation"

    def __init__(self, day: Day, seed: Any, replications: int | None) -> None:
        self.seed = checks.seed(seed)
        expected = day.arrivals.sum() + day.initial
        days = replications or int(np.clip(8e6 / (expected + 1), FEWEST_DAYS, 10_000))
        checks.size(
            f"Simulating {days:,} days",
            days * (expected + 10),
            MAX_CUSTOMERS,
            "customers",
            "Pass fewer replications=, or shorten the horizon.",
        )
        batch, queue = Batch(self.seed, size=days), day.queue
        arrivals = batch.stream(prepared(queue.gap, queue, day.edges[1:]), GAPS)
        gaps = [np.zeros((day.initial, days)), arrivals.draw(int(day.arrivals.sum()) + 1)]
        while np.sum([block.sum(axis=0) for block in gaps], axis=0).min() <= day.horizon:
            gaps.append(arrivals.draw(sum(map(len, gaps)) // 20 + 4))
        gap = np.vstack(gaps)
        service = batch.stream(queue.service, SERVICES).draw(len(gap))
        patience = (
            batch.stream(queue.patience, PATIENCE).draw(len(gap)) if queue.patience else gap[:0]
        )
        self._draws = station.Draws(gap, service, patience)
        #: For each edge and day, the first customer to arrive from then on.
        self._first = np.transpose(
            [np.searchsorted(np.cumsum(each) * TIE, day.edges) for each in gap.T]
        )
        self._first[0] = day.initial
        super().__init__(day, (station.empty(days).progress, np.zeros((days, 0))))

    def run(self, state: Any, plan: Counts, k: int) -> tuple[float, float, Any]:
        day, first, end = self.day, self._first[k], self._first[k + 1]
        progress, ends = state[0].copy(), state[1]
        # Only the rows between the earliest who still waits and the interval's last arrival matter.
        low, high = progress["row"].min(), end.max()
        draws = station.Draws(*(each[low:high] for each in self._draws))
        arrival, departure = np.zeros((2, *draws.gap.shape))
        start = np.full(arrival.shape, math.inf)
        fates = station.Fates(arrival, start, departure, np.empty(arrival.shape, bool))
        shifts = shifts_of(replace(day.queue, servers=Schedule(day.edges[:-1], plan)))
        queue = station.empty(len(first))._replace(
            progress=progress, servers=units(ends, min(max(plan), int(high)))
        )

        def serve(until: float) -> None:
            progress["row"] -= low
            station.serve(station.Rules(shifts), queue, draws, fates, *_NO_LOOKS, until)
            progress["row"] += low

        serve(day.edges[k + 1])
        after = progress.copy(), free_times(queue.servers).copy()
        serve((day.edges[k + 1] + day.within) * (1 + 1e-9))  # a start on the dot is in time
        if not (end > first).any():
            return 1.0, 0.0, after
        rows = np.arange(low, high)[:, None]
        in_time = start <= (arrival + day.within) * TIE
        return *ratio((in_time & (rows >= first) & (rows < end)).sum(axis=0), end - first), after
