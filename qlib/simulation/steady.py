"""The long run, by simulation: independent replications, each after a warm-up (chapter 3)."""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.errors import ModelError
from qlib.features import is_varied
from qlib.models import Line, Model, Queue, stations_of
from qlib.results import LineState, SteadyState
from qlib.sampling.estimates import ratio
from qlib.sampling.laws import is_poisson
from qlib.sampling.records import Simulator, Stretch, added
from qlib.sampling.replications import Replications
from qlib.sampling.streams import Batch
from qlib.simulation.choice import offered_per_admission, simulator_for
from qlib.simulation.settling import relaxation

#: The warm-up and the default run, in relaxation times.
WARMUP, RUN = 5, 100
#: Services over all replications: the most that a default run takes, and that a warm-up may.
USUAL_SERVICES, MOST_SERVICES = 2e8, 2e9
#: A lone replication is cut into so many stretches, which stand in for replications.
STRETCHES = 20


def steady_state(
    model: Model,
    *,
    seed: checks.Seed = None,
    replications: int | None = None,
    customers: int | None = None,
    warmup: int | None = None,
    workers: int = 1,
    executor: Any = None,
    antithetic: bool = False,
    progress: bool | None = None,
) -> SteadyState | LineState:
    """Simulate the long run, and give each measure with its 95% half-width.

    Parameters
    ----------
    model
        A ``Queue``, ``Line``, ``ClosedLine`` or ``Network``.
    replications
        By default 20. A single one is cut into 20 stretches to get half-widths.
    customers
        How many admissions to station 0 each replication measures. By default 100,000, or more
        if the model is slow to settle, within a budget of 200 million services in all.
    warmup
        How many each replication lets pass first. By default, enough to forget the
        empty start, by an estimate from the load and the variability.
    seed, workers, executor, antithetic, progress
        As for ``qlib.simulation.flow_times``.

    Examples
    --------
    >>> queue = q.Queue(q.Poisson(0.5), q.Deterministic(1))
    >>> round(q.steady_state(queue, method="simulation", seed=1).mean_wait, 2)
    0.5
    """
    count = 20 if replications is None else replications
    plan = Replications.checked(seed, count, workers, executor, antithetic, progress, fewest=1)
    warmup, customers = _lengths(model, plan.count, warmup, customers)
    pieces = (
        1 if plan.units > 1 else min(STRETCHES, checks.whole("customers", customers, minimum=2))
    )
    lengths = [warmup, *np.diff(np.arange(pieces + 1) * customers // pieces).tolist()]
    runs = _LongRuns(simulator_for(model), lengths, plan)
    total = runs.stretches(law=not isinstance(model, Queue))
    if not total.time.any():
        raise ModelError(f"No time passed while {customers} customers came: ask for more.")
    if isinstance(model, Queue | Line) and is_poisson(
        model
    ):  # the expected losses, which are the more precise
        total = total._replace(lost=total.full[:, 0] / model.gap.mean())
    fields = _of_queue(model, total) if isinstance(model, Queue) else _of_line(model, total)
    values: dict[str, Any] = {name: value for name, (value, _) in fields.items()}
    runs.plan = replace(plan, executor=None)  # the result outlives any executor
    return (SteadyState if isinstance(model, Queue) else LineState)(
        method="simulation",
        seed=plan.seed,
        half_width={name: width for name, (_, width) in fields.items()},
        details={"replications": plan.count, "customers": customers, "warmup": warmup},
        _pmf=runs.queue_pmf if isinstance(model, Queue) else runs.pmf,
        **values,
    )


def _lengths(model: Model, count: int, warmup: Any, customers: Any) -> tuple[int, int]:
    """The admissions to let pass and to measure, in each of ``count`` replications."""
    warmup = None if warmup is None else checks.whole("warmup", warmup, minimum=0)
    customers = None if customers is None else checks.whole("customers", customers)
    settles = relaxation(model)
    cost = len(stations_of(model)) + offered_per_admission(model) - 1
    if customers is None:
        most = USUAL_SERVICES / (cost * max(count, 20))
        customers = int(min(max(RUN * settles, 100_000), max(most, 1000)))
        customers *= STRETCHES if count == 1 else 1
    if warmup is None:
        instead = ", or try method='exact'" if hasattr(model, "gap") else ""
        checks.size(
            "Forgetting the empty start",
            WARMUP * settles * cost * min(count, 20),
            MOST_SERVICES,
            "services",
            f"Set warmup= to simulate this model anyway{instead}.",
        )
        warmup = math.ceil(WARMUP * settles) + 100
    return warmup, customers


@dataclass
class _LongRuns:
    """The replications of one seed. Each is cut at ``lengths``, the first being its warm-up."""

    simulator: Any
    lengths: list[int]
    plan: Replications
    #: Stations by numbers present: the time spent with each, once it is known.
    time_with: Array | None = None

    def stretches(self, law: bool) -> Stretch:
        """Each field with a row for each independent stretch, and only the time spent empty."""
        task = partial(_replicate, self.simulator, self.lengths, law)
        parts = [stretch for some in self.plan.run(task, 1) for stretch in some]
        time_with = reduce(added, (each.time_with for each in parts))
        brief = (each._replace(time_with=each.time_with[:, :1]) for each in parts)
        total = Stretch(*map(np.array, zip(*brief, strict=True)))
        if not time_with.any():
            return total
        self.time_with, self.simulator = time_with, None
        # Stations may have been watched for slightly different times.
        scale = total.time.sum() / np.maximum(time_with.sum(axis=1), 1e-300)
        names = ("present", "waiting", "blocked", "full")
        scaled = {name: getattr(total, name) * scale for name in names}
        return total._replace(time_with=total.time_with * scale[:, None], **scaled)

    def pmf(self, n: Any) -> Array:
        """The share of time with ``n`` present. The recursion must run its seed again for this."""
        if self.time_with is None:
            self.stretches(law=True)
        assert self.time_with is not None
        size, total = self.time_with.shape[1], self.time_with.sum(axis=1, keepdims=True)
        return self.time_with[:, np.minimum(n, size - 1)] * (n < size) / total

    def queue_pmf(self, n: Any) -> Array:
        return self.pmf(n)[0]


def _replicate(simulator: Simulator, lengths: list[int], law: bool, batch: Batch) -> list[Stretch]:
    """The stretches after the warm-up. The two runs of an antithetic pair are added together."""
    runs = [list(simulator.stretches(lengths, law, one))[1:] for one in batch.singly()]
    return [reduce(Stretch.plus, same) for same in zip(*runs, strict=True)]


def _share(model: Model, total: Stretch, count: Array, possible: bool) -> tuple[float, float]:
    """A share of arrivals. What was never seen may still befall three in as many as came."""
    value, width = ratio(count, total.admitted + total.lost)
    if value == 0 and possible and is_varied(model):
        width = 3 / float(total.admitted.sum())
    return value, width


def _of_queue(queue: Queue, total: Stretch) -> dict[str, tuple[Any, Any]]:
    present, waiting = total.present[:, 0], total.waiting[:, 0]
    can_wait = queue.servers < queue.capacity
    return {
        "mean_number": ratio(present, total.time),
        "mean_queue": ratio(waiting, total.time),
        "mean_wait": ratio(waiting, total.admitted),
        "mean_flow_time": ratio(present, total.admitted),
        "p_wait": _share(queue, total, total.waited, can_wait),
        "p_loss": _share(queue, total, total.lost, queue.capacity < math.inf),
        "p_abandon": _share(queue, total, total.abandoned, can_wait and bool(queue.patience)),
        "throughput": ratio(total.admitted - total.abandoned, total.time),
        "utilization": ratio((present - waiting) / queue.servers, total.time),
    }


def _of_line(model: Model, total: Stretch) -> dict[str, tuple[Any, Any]]:
    stations = stations_of(model)
    servers = np.array([min(each.servers, each.capacity) for each in stations])
    can_lose = hasattr(model, "gap") and stations[0].capacity < math.inf
    return {
        "mean_number": ratio(total.present, total.time),
        "p_empty": ratio(total.time_with[:, :, 0], total.time),
        "p_full": ratio(total.full, total.time),
        "p_blocked": ratio(total.blocked / servers, total.time),
        "throughput": ratio(total.admitted, total.time),
        "p_loss": _share(model, total, total.lost, can_lose),
        "mean_flow_time": ratio(total.present.sum(axis=1), total.admitted),
    }
