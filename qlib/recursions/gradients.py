"""Derivatives by infinitesimal perturbation analysis (chapter 4)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.errors import ModelError, UnsupportedError
from qlib.models import Line, Queue, check_model, stations_of
from qlib.recursions import events, runs
from qlib.recursions.flow import batch_size
from qlib.recursions.layout import is_poisson, is_varied
from qlib.recursions.replications import Replications, half_width
from qlib.recursions.streams import Batch
from qlib.recursions.traced import LAST_EXIT, TOTAL_FLOW, Traced
from qlib.results import Result

MEASURES = ("mean_flow_time", "mean_wait", "makespan", "throughput")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Gradient(Result):
    """How a measure responds to each station's mean service time.

    Attributes
    ----------
    measure : str
        The name of the measure.
    value : float
        Its expected value.
    service : array
        Its derivative by each station's mean service time, the shape of the law staying the same.
    half_width : mapping
        The 95% half-widths of ``value`` and ``service``.

    Examples
    --------
    >>> q.gradient(q.Queue(q.Deterministic(1), q.Deterministic(2)), customers=3).service
    array([2.])
    """

    measure: str
    value: float
    service: Array

    measures: ClassVar = {"service": "derivative by mean service time"}
    _index: ClassVar = "station"

    def __post_init__(self) -> None:
        """A derivative may be negative, so the usual check of the fields does not apply."""

    @property
    def station(self) -> np.ndarray:
        return np.arange(self.service.size)

    def _marks(self) -> dict[str, Any]:
        return {"marker": "o", "markersize": 4}

    def _title(self) -> str:
        return f"Gradient of {self.measure} = {self.value:.5g} by {self.label}, seed {self.seed}"


def gradient(
    model: Queue | Line,
    customers: int,
    measure: str = "mean_flow_time",
    replications: int | None = None,
    seed: checks.Seed = None,
    *,
    workers: int = 1,
    executor: Any = None,
    antithetic: bool = False,
    progress: bool | None = None,
) -> Gradient:
    """The derivative of an expected measure by every station's mean service time, from one run.

    Each path is differentiated exactly, and the derivatives are averaged. That is unbiased when
    the path moves continuously with the means. Losing an arrival is a jump, so a finite first
    station needs Poisson arrivals, which can be paused while it is full.

    Parameters
    ----------
    model
        A ``Queue`` or a ``Line``, which starts empty. It may be overloaded.
    customers
        How many are admitted. No more arrive after them.
    measure
        ``"mean_flow_time"`` or ``"mean_wait"`` (blocking included), averaged over the customers;
        ``"makespan"``, the time at which the last leaves; or ``"throughput"``, which is
        ``customers`` over the makespan.
    replications
        By default, enough for four million customers in all, from 20 to 100,000.
    seed, workers, executor, antithetic, progress
        As for ``qlib.recursions.flow.flow_times``.

    Examples
    --------
    The long-run flow time of this queue is ``m / (1 - m / 2)``, whose slope at ``m = 1`` is 4.

    >>> queue = q.Queue(q.Poisson(0.5), q.Exponential(mean=1))
    >>> q.gradient(queue, customers=10_000, replications=100, seed=1).service.round(1)
    array([4.])
    """
    customers = checks.whole("customers", customers)
    checks.choice("measure", measure, MEASURES)
    _check(model, customers)
    random = is_varied(model)
    if replications is None:
        replications = 2 * int(np.clip(2e6 // customers, 10, 50_000)) if random else 2
    plan = Replications.checked(
        seed, replications, workers, executor, antithetic, progress, fewest=1 + random
    )
    task = partial(_observed, Traced(model, customers, first_gap=True), measure)
    shift, sums = None, np.zeros((2, len(stations_of(model)) + 1))
    for values in plan.run(task, batch_size(customers)):
        shift = values[:, :1] if shift is None else shift
        sums += (values - shift).sum(axis=1), ((values - shift) ** 2).sum(axis=1)
    (first, second), n = sums / plan.units, plan.units
    width = half_width((second - first**2) * n / max(n - 1, 1), n)
    mean = first + np.ravel(shift)  # type: ignore[arg-type]
    return Gradient(
        method="simulation",
        seed=plan.seed,
        measure=measure,
        value=float(mean[0]),
        service=mean[1:],
        half_width={"value": float(width[0]), "service": width[1:]},
        details={"replications": plan.count},
    )


def _check(model: Queue | Line, customers: int) -> None:
    """Refuse a model whose paths jump as a mean service time changes."""
    check_model(model)
    instead = "Take the difference of two simulations that share a seed."
    if not isinstance(model, Queue | Line) or events.needed(model):
        raise UnsupportedError(
            "gradient handles an open Queue or Line without patience, a schedule of servers or "
            f"changing services, and not {model!r}. {instead}"
        )
    stations = stations_of(model)
    if stations[0].capacity < customers and not is_poisson(model):
        raise UnsupportedError(
            f"Perturbation analysis is biased for {model.kendall}: a path jumps when an arrival is "
            f"lost, and only steady Poisson arrivals have a form that does not. {instead}"
        )
    runs.check_trace("gaps", model.gap, customers)
    runs.check_services(model, customers)
    for i, station in enumerate(stations):
        checks.positive(f"The mean service time of station {i}", station.service.mean())


def _observed(traced: Traced, measure: str, batch: Batch) -> Array:
    """The measure and then its derivatives, by independent observations."""
    n, means = traced.customers, [[s.service.mean()] for s in stations_of(traced.model)]
    averaged = measure.startswith("mean")
    flows, exits, terms, work = traced.run(batch, TOTAL_FLOW if averaged else LAST_EXIT)
    if measure == "mean_flow_time":
        value, terms = flows.mean(axis=0), terms / n
    elif measure == "mean_wait":
        value, terms = flows.mean(axis=0) - work.sum(axis=0) / n, (terms - work) / n
    elif measure == "makespan":
        value = exits
    elif exits.all():
        value, terms = n / exits, -n * terms / exits**2
    else:
        raise ModelError(f"All {n} customers can leave at time 0, so the throughput is {math.inf}.")
    return batch.units(np.vstack([value, terms / means]))
