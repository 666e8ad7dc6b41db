"""``transient`` by simulation: look at many independent runs of a queue at the same times."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from qlib import checks
from qlib.checks import Array
from qlib.errors import TooLargeError
from qlib.models import Queue
from qlib.recursions.events_kernel import TIE
from qlib.recursions.events_laws import LEVELS, POOL, TIMED, TRACE, kind_of, typical
from qlib.recursions.events_run import MAX_PRESENT, Simulator
from qlib.recursions.layout import is_varied
from qlib.recursions.replications import Replications, half_width
from qlib.recursions.streams import Batch
from qlib.results import Transient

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
        The longest stretch of a rate function that may go unread.
    seed, workers, executor, progress
        As for ``qlib.recursions.flow.flow_times``.

    Examples
    --------
    >>> late = q.Queue(q.Trace([1]), q.Deterministic(2), servers=q.Schedule([0, 5], [0, 1]))
    >>> q.transient(late, [0, 1, 6, 7], method="simulation").mean_number
    array([0., 1., 1., 0.])
    """
    if resolution is not None:
        resolution = checks.positive("resolution", resolution)
    simulator = Simulator(queue, times, resolution)
    work = _work(simulator, times, initial)
    if replications is None:
        replications = int(np.clip(BUDGET / work, FEWEST, MOST))
    plan = Replications.checked(seed, replications, workers, executor, False, progress)
    size = int(np.clip(BATCH / work, 1, 2_000))
    batches = plan.run(partial(_tally, simulator, times, initial), size)
    tally = next(batches)
    for each in batches:
        tally.add(each)
    values, widths = tally.estimates(fixed=_is_clockwork(queue, times))
    if queue.capacity == math.inf:
        widths["p_full"] *= 0
    if queue.servers == math.inf:
        widths["p_all_busy"] *= 0
    free = 1 - (tally.all_busy_or_full / plan.count)
    # The result outlives any executor, and may be pickled.
    later = replace(plan, executor=None)
    level = _ServiceLevel(queue, simulator, times, initial, resolution, later, size, {0.0: free})
    return Transient(
        method="simulation",
        seed=plan.seed,
        time=times,
        half_width=widths,
        details={"replications": plan.count},
        _service_level=level,
        **values,
    )


def _work(simulator: Simulator, times: Array, initial: int) -> float:
    """About how many arrivals, shifts and looks there are in one replication."""
    arrival, horizon = simulator.arrival, float(times[-1])
    if arrival.kind == TRACE:
        count = float(np.searchsorted(np.cumsum(arrival.law.values), horizon))
    elif arrival.rates is not None:
        table = arrival.rates.table
        cycles, rest = divmod(horizon, table.edges[-1]) if table.cyclic else (0, horizon)
        # A gap passes through several phases, or stays in one: the slowest phase is the guide.
        mass = table.mass[table.mass[:, -1].argmin()]
        count = cycles * mass[-1] + np.interp(rest, table.edges, mass)
    else:
        gap = (arrival.law.at(initial) if arrival.kind == LEVELS else arrival.law).mean()
        count = horizon / gap if gap else math.inf
    count += len(simulator.shifts) * horizon / simulator.period
    if initial >= MAX_PRESENT:
        raise TooLargeError(f"initial must be below {MAX_PRESENT:,} to simulate, not {initial:,}.")
    if count > LONGEST:
        raise TooLargeError(
            f"One replication up to time {horizon:g} has about {count:.3g} arrivals and "
            "changes of shift, which is too many to simulate. End sooner, or ask for steady_state."
        )
    return count + initial + times.size


def _is_clockwork(queue: Queue, times: Array) -> Any:
    """For each time, whether every replication is sure to give the same answer."""
    if not is_varied(queue):
        return np.ones(times.size, dtype=bool)
    instant = any(
        kind_of(law) in (POOL, TRACE) and law.cdf(0) > 0
        for law in (queue.gap, queue.service, queue.patience)
    )
    return (times == 0) & (not instant)


@dataclass
class _Tally:
    """Sums over replications, for each time. ``powers`` are those of the number less ``centre``."""

    centre: Array
    #: Row k sums the k-th power, for k from 0 to 4.
    powers: Array
    #: How many replications were empty, had all servers busy, and were full.
    hits: Array
    all_busy_or_full: Array

    def add(self, other: "_Tally") -> None:
        self.powers += other.about(self.centre)
        self.hits += other.hits
        self.all_busy_or_full += other.all_busy_or_full

    def about(self, centre: Array) -> Array:
        """The sums of powers about another centre, by the binomial theorem."""
        shift = self.centre - centre
        return np.array(
            [
                sum(math.comb(k, j) * self.powers[j] * shift ** (k - j) for j in range(k + 1))
                for k in range(5)
            ]
        )

    def estimates(self, fixed: Any) -> tuple[dict[str, Any], dict[str, Array]]:
        """Each field, and its 95% half-width, which is 0 where the answer is ``fixed``."""
        n = int(self.powers[0, 0])
        mean = self.centre + self.powers[1] / n
        _, _, second, _, fourth = self.about(mean) / n
        variance = second * n / (n - 1)
        # If no replication differed, up to three in n still may, and by a customer at least.
        unseen = 3 / n * (variance < 3 / n)
        spread = fourth - second**2 * (n - 3) / (n - 1)
        values = {"mean_number": mean, "variance_number": variance}
        widths = {
            "mean_number": np.maximum(half_width(variance, n), unseen),
            "variance_number": np.maximum(half_width(spread, n), unseen),
        }
        for name, hits in zip(("p_empty", "p_all_busy", "p_full"), self.hits, strict=True):
            values[name], widths[name] = hits / n, share_half_width(hits / n, n)
        return values, {name: np.where(fixed, 0.0, width) for name, width in widths.items()}


def share_half_width(share: Array, n: int) -> Array:
    """The distance from a share of ``n`` trials to the far end of Wilson's 95% interval.

    The usual formula would call a share of 0 certain. This also serves for ``service_level``.

    Examples
    --------
    >>> share_half_width(np.array([0.0, 0.5]), 10_000).round(4)
    array([0.0004, 0.0098])
    """
    z = scipy.special.ndtri(0.975)
    radius = z * np.sqrt(share * (1 - share) / n + z**2 / (4 * n**2))
    return (radius + np.abs(share - 0.5) * z**2 / n) / (1 + z**2 / n)


def _look(simulator: Simulator, times: Array, initial: int, batch: Batch, **asked: Any) -> Array:
    last = times[-1] * TIE
    asked = {"door": last, "horizon": last} | asked
    return simulator.complete(
        batch, lambda run: run.records.looks, times=times, initial=initial, **asked
    )


def _tally(simulator: Simulator, times: Array, initial: int, batch: Batch) -> _Tally:
    number, all_busy, _ = _look(simulator, times, initial, batch).transpose(2, 0, 1)
    centre = number.mean(axis=0).round()
    x, full = number - centre, number == simulator.capacity
    square = x * x
    powers = [np.ones_like(x), x, square, square * x, square * square]
    return _Tally(
        centre,
        np.array([each.sum(axis=0) for each in powers]),
        np.array([each.sum(axis=0) for each in (number == 0, all_busy, full)]),
        np.maximum(all_busy, full).sum(axis=0),
    )


def _count_prompt(
    simulator: Simulator, times: Array, initial: int, batch: Batch, **asked: Any
) -> Array:
    return _look(simulator, times, initial, batch, **asked)[:, :, 2].sum(axis=0)


@dataclass
class _ServiceLevel:
    """Runs the same replications again, on to ``within`` past the last time.

    The newcomer starts once all who came before it have left the line and a server is free. Under
    state-dependent service its own presence changes the others' pace, so there it really joins,
    in a separate run for each time.
    """

    queue: Queue
    simulator: Simulator
    times: Array
    initial: int
    resolution: float | None
    plan: Replications
    size: int
    known: dict[float, Array] = field(default_factory=dict)

    def __call__(self, within: float) -> Array:
        if within not in self.known:
            self.known[within] = self._simulate(within)
        return self.known[within]

    def _simulate(self, within: float) -> Array:
        tagged = kind_of(self.queue.service) == LEVELS
        simulator = self.simulator
        if tagged or simulator.service.kind == TIMED:  # then laws matter past the last time
            longer = np.append(self.times, self.times[-1] + within)
            # A very long wait may never happen, so its tables are made only as runs need them.
            near = within <= 10 * (self.times[-1] + typical(self.queue.service))
            simulator = Simulator(self.queue, longer if near else None, self.resolution)
        counts = []
        for times in self.times[:, None] if tagged else [self.times]:
            horizon = (times[-1] + within) * TIE
            asked = {"within": within, "horizon": horizon, "tagged": tagged}
            asked |= {"door": horizon} if tagged else {}
            task = partial(_count_prompt, simulator, times, self.initial, **asked)
            counts.append(sum(self.plan.run(task, self.size), np.zeros(times.size)))
        return np.concatenate(counts) / self.plan.count
