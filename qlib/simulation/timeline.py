"""``transient`` by simulation: look at many independent runs of a queue at the same times."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import Distribution, Schedule, StateDependent, TimeVarying
from qlib.features import is_varied
from qlib.markov.tracks import reading
from qlib.models import Queue
from qlib.results import Transient
from qlib.sampling.estimates import Moments, share_half_width
from qlib.sampling.laws import expected_arrivals, is_timed, typical
from qlib.sampling.records import Looks, Simulator
from qlib.sampling.replications import Replications
from qlib.sampling.streams import Batch
from qlib.sampling.tournament import TIE
from qlib.simulation.choice import simulator_for

#: By default: the most replications and the fewest, and the arrivals and looks to spend on them.
MOST, FEWEST, BUDGET = 10_000, 200, 3e7
#: The arrivals and looks in one batch, and the most in one replication.
BATCH, LONGEST = 500_000, 1e10


def transient(
    queue: Queue,
    times: Array,
    initial: int,
    *,
    seed: checks.Seed = None,
    replications: int | None = None,
    workers: int = 1,
    executor: Any = None,
    progress: bool | None = None,
    resolution: float | None = None,
) -> Transient:
    """The state of ``queue`` at each of ``times``, averaged over independent replications.

    The state at a time includes whatever happens at that very time.

    Parameters
    ----------
    queue, times, initial
        As for ``qlib.transient``.
    replications
        By default 10,000, or as few as 200 if each is long.
    resolution
        As for ``exact``: the length of the shortest burst to look for in a function of time.
    seed, workers, executor, progress
        As for ``qlib.simulation.flow_times``.

    Examples
    --------
    >>> late = q.Queue(q.Trace([1]), q.Deterministic(2), servers=q.Schedule([0, 5], [0, 1]))
    >>> q.transient(late, [0, 1, 6, 7], method="simulation").mean_number
    array([0., 1., 1., 0.])
    """
    if resolution is not None:
        resolution = checks.positive("resolution", resolution)
    simulator = simulator_for(queue, times, resolution)
    work = _work(queue, simulator, times, initial)
    if replications is None:
        replications = int(np.clip(BUDGET / work, FEWEST, MOST))
    plan = Replications.checked(seed, replications, workers, executor, False, progress)
    plan.check_work(work, "Ask for fewer replications, end sooner, or start with fewer.", initial)
    size = int(np.clip(BATCH / work, 1, 2_000))
    found = plan.total(partial(_found, simulator, times, initial, queue.capacity), size)
    values, widths = _estimates(queue, times, found, plan.count)
    later = replace(plan, executor=None)  # the result outlives any executor, and may be pickled
    at_once = {0.0: found.hits[-1] / plan.count}
    return Transient(
        method="simulation",
        seed=plan.seed,
        time=times,
        half_width=widths,
        details={"replications": plan.count} | reading(queue, times, resolution),
        _service_level=_LevelByRerun(
            queue, simulator, times, initial, resolution, later, size, at_once
        ),
        **values,
    )


def _work(queue: Queue, simulator: Simulator, times: Array, initial: int) -> float:
    """About how many customers, shifts and looks there are in one replication."""
    horizon = float(times[-1])
    count = initial + expected_arrivals(simulator.gap, horizon, initial)
    if isinstance(queue.servers, Schedule) and queue.servers.period:
        count += queue.servers.starts.size * horizon / queue.servers.period
    checks.size(
        f"One replication up to time {horizon:g}",
        count,
        LONGEST,
        "arrivals and changes of shift",
        "That is too many to simulate. End sooner, or ask for steady_state.",
    )
    return count + times.size


@dataclass
class _Found:
    """What the looks of some replications add up to."""

    number: Moments
    #: How many were empty, had all servers busy, were full, and could start a newcomer at once.
    hits: Array

    def __iadd__(self, other: "_Found") -> "_Found":
        self.number += other.number
        self.hits += other.hits
        return self


def _found(
    simulator: Simulator, times: Array, initial: int, capacity: float, batch: Batch
) -> _Found:
    looks = simulator.looks(times, initial, 0.0, batch)
    all_busy = looks.start > times[:, None] * TIE
    events = [looks.number == 0, all_busy, looks.number == capacity]
    hits = [*(each.sum(axis=1) for each in events), _in_time(looks, times, capacity)]
    return _Found(Moments.of([np.ascontiguousarray(looks.number)]), np.array(hits))


def _in_time(looks: Looks, deadlines: Array, capacity: float) -> Array:
    """In how many replications a newcomer is let in, and starts by its deadline."""
    return ((looks.start <= deadlines[:, None] * TIE) & (looks.number < capacity)).sum(axis=1)


def _estimates(queue: Queue, times: Array, found: _Found, n: int) -> tuple[Any, Any]:
    """Each field, and its 95% half-width, which is 0 only where the answer is certain."""
    mean, variance, spreads = found.number.estimates()
    # If no replication differed, up to three in n still may, and by a customer at least.
    unseen = 3 / n * (variance < 3 / n)
    values = {"mean_number": mean, "variance_number": variance}
    widths = {
        "mean_number": np.maximum(spreads["mean"], unseen),
        "variance_number": np.maximum(spreads["variance"], unseen),
    }
    possible = {
        "p_empty": True,
        "p_all_busy": queue.servers != math.inf,
        "p_full": queue.capacity < math.inf,
    }
    for (name, can), hits in zip(possible.items(), found.hits, strict=False):
        values[name] = hits / n
        widths[name] = can * share_half_width(hits / n, n)
    instant = any(
        isinstance(law, Distribution) and not is_timed(law) and law.cdf(0) > 0
        for law in (queue.gap, queue.service, queue.patience)
    )
    certain = ((times == 0) & (not instant)) | (not is_varied(queue))
    return values, {name: np.where(certain, 0.0, width) for name, width in widths.items()}


@dataclass
class _LevelByRerun:
    """The service level, from the same replications again, on to ``within`` past the last time."""

    queue: Queue
    simulator: Simulator
    times: Array
    initial: int
    resolution: float | None
    plan: Replications
    size: int
    known: dict[float, Array]

    def __call__(self, within: float) -> Array:
        if within not in self.known:
            asked = self.times, self.initial, within, self.queue.capacity
            task = partial(_count_in_time, self._reaching(within), *asked)
            self.known[within] = self.plan.total(task, self.size) / self.plan.count
        return self.known[within]

    def _reaching(self, within: float) -> Simulator:
        """A simulator that knows the rates which matter to the last newcomer."""
        service, end = self.queue.service, self.times[-1]
        if not isinstance(service, TimeVarying | StateDependent):
            return self.simulator
        # A very long wait may never happen, so its rates are read only as the runs need them.
        near = within <= 10 * (end + typical(service))
        longer = np.append(self.times, end + within) if near else None
        return simulator_for(self.queue, longer, self.resolution)


def _count_in_time(
    simulator: Simulator, times: Array, initial: int, within: float, capacity: float, batch: Batch
) -> Array:
    return _in_time(simulator.looks(times, initial, within, batch), times + within, capacity)
