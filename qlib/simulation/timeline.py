"""``transient`` by simulation: look at many independent runs of a model at the same times."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import Schedule
from qlib.markov.tracks import reading
from qlib.models import ClosedLine, Initial, Model, Network, labels, stations_of
from qlib.results import Transient
from qlib.sampling.estimates import Moments, share_half_width
from qlib.sampling.replications import Replications
from qlib.sampling.streams import Batch
from qlib.simulation.days import Days
from qlib.simulation.reruns import Reruns
from qlib.simulation.settling import check_time_passes

#: By default: the most replications and the fewest, and the arrivals and looks to spend on them.
MOST, FEWEST, BUDGET = 10_000, 200, 3e7
#: The arrivals and looks in one batch, and the most in one replication.
BATCH, LONGEST = 500_000, 1e10


def transient(
    queue: Model,
    times: Array,
    initial: Initial | tuple[int, ...],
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
        As for ``qlib.transient``. The ``queue`` may be any model.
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
    if isinstance(queue, ClosedLine | Network):
        check_time_passes(queue)
    days = Days(queue, times, initial, resolution)
    work = _work(days)
    if replications is None:
        replications = int(np.clip(BUDGET / work, FEWEST, MOST))
    plan = Replications.checked(seed, replications, workers, executor, False, progress)
    remedy = "Ask for fewer replications, end sooner, or start with fewer."
    plan.check_work(work, remedy, sum(n for n in np.ravel(days.present) if n < math.inf))
    size = int(np.clip(BATCH / work, 1, 2_000))
    found = plan.total(partial(_found, days), size)
    values, widths = _estimates(days, found, plan.count)
    later = replace(plan, executor=None)  # the result outlives any executor, and may be pickled
    details: dict[str, Any] = {"replications": plan.count, "events": round(work)}
    details |= {"warmup": days.delay} if days.delay else {}
    return Transient(
        method="simulation",
        seed=plan.seed,
        time=times,
        half_width=widths,
        details=details | reading(queue, times, resolution),
        _answers=Reruns(days, later, size, {(0.0, True): found.hits[-1] / plan.count}),
        _infinite=("mean_number", "mean_queue", "quantile") * isinstance(queue, Network),
        **values | labels(queue),
    )


def _work(days: Days) -> float:
    """About how many visits, shifts and looks there are in one replication."""
    horizon = float(days.looks[-1])
    count = np.sum(days.simulator.visits(horizon, days.present))
    for rota in (each.servers for each in stations_of(days.run)):
        if isinstance(rota, Schedule) and rota.period:
            count += rota.starts.size * horizon / rota.period
    checks.size(
        f"One replication up to time {horizon:g}",
        count,
        LONGEST,
        "arrivals and changes of shift",
        "That is too many to simulate. End sooner, or ask for steady_state.",
    )
    return count + days.looks.size * len(days.places)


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


def _found(days: Days, batch: Batch) -> _Found:
    number, waits, full, all_busy = days.found(0.0, batch)
    events = [number == 0, all_busy, full, (waits == 0) & ~full]
    hits = [each.sum(axis=1) for each in events]
    return _Found(Moments.of([np.ascontiguousarray(number)]), np.array(hits))


def _estimates(days: Days, found: _Found, n: int) -> tuple[Any, Any]:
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
        "p_all_busy": days.each(lambda place: place.servers != math.inf),
        "p_full": days.each(lambda place: place.capacity < math.inf),
    }
    for (name, can), hits in zip(possible.items(), found.hits, strict=False):
        values[name] = hits / n
        widths[name] = can * share_half_width(hits / n, n)
    endless = dict.fromkeys(values, 0.0) | {"mean_number": math.inf, "p_all_busy": 1.0}
    return (
        {name: days.shaped(value, endless[name]) for name, value in values.items()},
        {name: days.shaped(width * days.uncertain, 0.0) for name, width in widths.items()},
    )
