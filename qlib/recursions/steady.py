"""The long run, by simulation: independent replications, each after a warm-up (chapter 3)."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.errors import ModelError, TooLargeError
from qlib.models import Line, Model, Queue, stations_of
from qlib.recursions import events, events_steady, runs
from qlib.recursions.layout import UNLIMITED, is_poisson, is_varied, layout_of
from qlib.recursions.network import ADMITTED, LEFT, LOST, WAITED
from qlib.recursions.replications import Replications, added, ratio, share_of_time
from qlib.recursions.settling import relaxation
from qlib.recursions.streams import Batch
from qlib.results import LineState, SteadyState

#: The warm-up and the default run, in relaxation times.
WARMUP, RUN = 5, 100
#: Services over all replications: the most that a default run takes, and that a warm-up may.
USUAL_SERVICES, MOST_SERVICES = 2e8, 2e9
#: A lone replication is cut into so many stretches, which stand in for replications.
STRETCHES = 20


class Tally(NamedTuple):
    """What one stretch of a replication adds up to. The arrays are by station."""

    time: Any
    departures: Any
    admitted: Any
    lost: Any
    waited: Any
    #: The integrals over time of the numbers present, waiting, serving or blocked, and blocked.
    present: Any
    waiting: Any
    busy: Any
    blocked: Any
    #: The time spent empty, full, and with every server taken but a place free.
    empty: Any
    full: Any
    queueing: Any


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
        How many departures from station 0 each replication measures. By default 100,000, or more
        if the model is slow to settle, within a budget of 200 million services in all.
    warmup
        How many departures each replication lets pass first. By default, enough to forget the
        empty start, by an estimate from the load and the variability.
    seed, workers, executor, antithetic, progress
        As for ``qlib.recursions.flow.flow_times``.

    Examples
    --------
    >>> queue = q.Queue(q.Poisson(0.5), q.Deterministic(1))
    >>> round(q.steady_state(queue, method="simulation", seed=1).mean_wait, 2)
    0.5
    """
    count = 20 if replications is None else replications
    plan = Replications.checked(seed, count, workers, executor, antithetic, progress, fewest=1)
    if isinstance(model, Queue) and events.needed(model):
        return events_steady.steady_state(model, plan, warmup, customers)
    warmup, customers = _lengths(model, plan.count, warmup, customers)
    pieces = 1 if plan.units > 1 else STRETCHES
    checks.whole("customers", customers, minimum=pieces)
    marks = [warmup + customers * piece // pieces for piece in range(pieces + 1)]
    tallies, time_with = [], np.zeros((len(stations_of(model)), 1))
    for more, times in plan.run(partial(_replicate, model, marks), 1):
        tallies += more
        time_with = added(time_with, times)
    total = Tally(*map(np.array, zip(*tallies, strict=True)))
    if not total.time.any():
        raise ModelError(f"No time passed while {customers} customers left: ask for more.")
    fields = _of_queue(model, total) if isinstance(model, Queue) else _of_line(model, total)
    values: dict[str, Any] = {name: value for name, (value, _) in fields.items()}
    return (SteadyState if isinstance(model, Queue) else LineState)(
        method="simulation",
        seed=plan.seed,
        half_width={name: width for name, (_, width) in fields.items()},
        details={"replications": plan.count, "customers": customers, "warmup": warmup},
        _pmf=partial(share_of_time, time_with[0] if isinstance(model, Queue) else time_with),
        **values,
    )


def _lengths(model: Model, count: int, warmup: Any, customers: Any) -> tuple[int, int]:
    """The departures to let pass and to measure, in each of ``count`` replications."""
    warmup = None if warmup is None else checks.whole("warmup", warmup, minimum=0)
    customers = None if customers is None else checks.whole("customers", customers)
    settles, cost = relaxation(model), float(len(stations_of(model)))
    if isinstance(model, Queue | Line):
        cost += runs.offered_per_admission(model) - 1
    if customers is None:
        most = USUAL_SERVICES / (cost * max(count, 20))
        customers = int(min(max(RUN * settles, 100_000), max(most, 1000)))
        customers *= STRETCHES if count == 1 else 1
    if warmup is None:
        warmup = math.ceil(WARMUP * settles) + 100
        if warmup * cost * min(count, 20) > MOST_SERVICES:
            instead = ", or try method='exact'" if isinstance(model, Queue | Line) else ""
            raise TooLargeError(
                f"This model needs about {warmup * cost:.2g} events to forget its start, in every "
                f"replication. Set warmup= to simulate it anyway{instead}."
            )
    return warmup, customers


def _replicate(model: Model, marks: list[int], batch: Batch) -> tuple[list[Tally], Array]:
    """A tally for each stretch between two marks, and the time spent with each number present.

    The two runs of an antithetic pair share their tallies.
    """
    lanes, time_with = [], np.zeros((len(stations_of(model)), 1))
    for lane in range(batch.size):
        tallies = []
        for tally, times in _stretches(runs.LongRun(model, batch, lane), marks):
            tallies.append(tally)
            time_with = added(time_with, times)
        lanes.append(tallies)
    pooled = [Tally(*map(sum, zip(*pair, strict=True))) for pair in zip(*lanes, strict=True)]
    return pooled, time_with


def _stretches(run: runs.LongRun, marks: list[int]) -> Iterator[tuple[Tally, Array]]:
    servers, capacity = run.layout.servers[:, None], run.layout.capacity[:, None]
    run.until(marks[0])
    for _, mark in itertools.pairwise(marks):
        state = run.state
        state.time_with[:], state.time_blocked[:] = 0, 0
        began, left, totals = state.clock[0], state.counts[0, LEFT], state.totals.copy()
        run.until(mark)
        state = run.state
        times, n = state.time_with, np.arange(state.time_with.shape[1])
        weights = [n, np.maximum(n - servers, 0), np.minimum(n, servers)]
        weights += [n == 0, n == capacity, (n >= servers) & (n < capacity)]
        present, waiting, busy, *shares = [(times * each).sum(axis=1) for each in weights]
        counts = (state.totals - totals)[[ADMITTED, LOST, WAITED]]
        tally = Tally(
            *(state.clock[0] - began, state.counts[0, LEFT] - left, *counts),
            *(present, waiting, busy, state.time_blocked.copy(), *shares),
        )
        yield tally, times


def _share(model: Any, total: Tally, time: Array, count: Array, can: bool) -> tuple[float, float]:
    """A share of arrivals. Poisson arrivals see time averages, which are the more precise."""
    offered = total.admitted + total.lost
    value, width = ratio(time, total.time) if is_poisson(model) else ratio(count, offered)
    if value == 0 and can and is_varied(model):
        width = 3 / float(total.departures.sum())  # never seen is not the same as impossible
    return value, width


def _loss(model: Queue | Line, total: Tally) -> tuple[float, float]:
    can = stations_of(model)[0].capacity < math.inf
    return _share(model, total, total.full[:, 0], total.lost, can)


def _of_queue(queue: Queue, total: Tally) -> dict[str, tuple[Any, Any]]:
    can_wait = queue.servers < queue.capacity
    return {
        "mean_number": ratio(total.present[:, 0], total.time),
        "mean_queue": ratio(total.waiting[:, 0], total.time),
        "mean_wait": ratio(total.waiting[:, 0], total.departures),
        "mean_flow_time": ratio(total.present[:, 0], total.departures),
        "p_wait": _share(queue, total, total.queueing[:, 0], total.waited, can_wait),
        "p_loss": _loss(queue, total),
        "p_abandon": (0.0, 0.0),
        "throughput": ratio(total.departures, total.time),
        "utilization": ratio(total.busy[:, 0] / queue.servers, total.time),
    }


def _of_line(model: Model, total: Tally) -> dict[str, tuple[Any, Any]]:
    servers = layout_of(model).servers
    return {
        "mean_number": ratio(total.present, total.time),
        "p_empty": ratio(total.empty, total.time),
        "p_full": ratio(total.full, total.time),
        "p_blocked": ratio(total.blocked * (servers < UNLIMITED) / servers, total.time),
        "throughput": ratio(total.departures, total.time),
        "p_loss": _loss(model, total) if isinstance(model, Line) else (0.0, 0.0),
        "mean_flow_time": ratio(total.present.sum(axis=1), total.departures),
    }
