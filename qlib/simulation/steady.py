"""The long run, by simulation: independent replications, each after a warm-up (chapter 4)."""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.errors import ModelError
from qlib.models import (
    Lined,
    Model,
    Network,
    OpenNetwork,
    PriorityQueue,
    Queue,
    labels,
    places_of,
    stations_of,
)
from qlib.results import LineState, SteadyState
from qlib.sampling.records import Stretch, added
from qlib.sampling.replications import Replications
from qlib.simulation.choice import offered_per_admission, simulator_for
from qlib.simulation.long_run import estimates
from qlib.simulation.settling import relaxation
from qlib.simulation.steady_reruns import SteadyReruns, replicate
from qlib.traffic import fluid_rates, outside_rates, top_rate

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
        Any model whose rates and servers do not change.
    replications
        By default 20. A single one is cut into 20 stretches to get half-widths.
    customers
        How many admissions each replication measures: in a closed model, to station 0. By default
        100,000, or more if the model is slow to settle, within 200 million services in all.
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
    remedy = "Ask for fewer customers or replications, or for a shorter warmup."
    plan.check_work((warmup + customers) * _cost(model), remedy)
    pieces = (
        1 if plan.units > 1 else min(STRETCHES, checks.whole("customers", customers, minimum=2))
    )
    lengths = [warmup, *np.diff(np.arange(pieces + 1) * customers // pieces).tolist()]
    runs = _LongRuns(simulator_for(model), lengths, plan)
    total = runs.stretches(law=not isinstance(model, Queue))
    if not total.time.any():
        raise ModelError(f"No time passed while {customers} customers came: ask for more.")
    values, widths = estimates(model, total)
    runs.endless = np.isinf(values["mean_number"])
    runs.plan = replace(plan, executor=None)  # the result outlives any executor
    return (LineState if isinstance(model, Lined) else SteadyState)(
        method="simulation",
        seed=plan.seed,
        half_width=widths,
        details={"replications": plan.count, "customers": customers, "warmup": warmup},
        _pmf=runs.queue_pmf if isinstance(model, Queue) else runs.pmf,
        _answers=SteadyReruns(
            model, lengths, runs.plan, total.time.sum() / (customers * plan.count)
        ),
        _infinite=tuple(name for name in values if np.isinf(values[name]).any()),
        **values | labels(model),
    )


def _cost(model: Model) -> float:
    """The services, and the gaps of those who are lost, for each admission."""
    if isinstance(model, OpenNetwork | PriorityQueue):
        rates = fluid_rates(model)
        served = np.minimum(rates, [*map(top_rate, places_of(model))]).sum()
        return rates.sum() / min(outside_rates(model).sum(), served)
    return len(stations_of(model)) + offered_per_admission(model) - 1


def _lengths(model: Model, count: int, warmup: Any, customers: Any) -> tuple[int, int]:
    """The admissions to let pass and to measure, in each of ``count`` replications."""
    warmup = None if warmup is None else checks.whole("warmup", warmup, minimum=0)
    customers = None if customers is None else checks.whole("customers", customers)
    settles = relaxation(model)
    cost = _cost(model)
    if customers is None:
        most = USUAL_SERVICES / (cost * max(count, 20))
        customers = int(min(max(RUN * settles, 100_000), max(most, 1000)))
        customers *= STRETCHES if count == 1 else 1
    if warmup is None:
        instead = ", or try method='exact'" * (not isinstance(model, Network))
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
    #: Which stations hold an unlimited population, and so never a finite number.
    endless: Any = False

    def stretches(self, law: bool) -> Stretch:
        """Each field with a row for each independent stretch, and only the time spent empty."""
        task = partial(replicate, self.simulator, self.lengths, law)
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
        possible = (n < size) & ~np.reshape(self.endless, (-1, 1))
        return self.time_with[:, np.minimum(n, size - 1)] * possible / total

    def queue_pmf(self, n: Any) -> Array:
        return self.pmf(n)[0]
