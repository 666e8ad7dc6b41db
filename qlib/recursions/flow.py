"""The flow time of each of the first customers, by simulation (chapter 3)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import Exponential
from qlib.models import Line, Queue, stations_of
from qlib.recursions import events, kernels, runs
from qlib.recursions.layout import is_poisson, is_varied
from qlib.recursions.replications import Replications
from qlib.recursions.samples import Sample, Source
from qlib.recursions.streams import GAPS, SERVICES, Batch
from qlib.recursions.traced import Traced
from qlib.results import FlowTimes

#: About how many customers a batch holds, over all its replications.
BATCH = 400_000
#: The most numbers that a batch's blocks hold when they are enlarged.
MOST_NUMBERS = 3_000_000
#: Up to this many servers a sorted array is quicker than a heap.
FEW_SERVERS = 64


def flow_times(
    model: Queue | Line,
    customers: int,
    initial: int = 0,
    *,
    seed: checks.Seed = None,
    replications: int | None = None,
    workers: int = 1,
    executor: Any = None,
    antithetic: bool = False,
    progress: bool | None = None,
) -> FlowTimes:
    """Simulate the first ``customers`` many times over, and summarise each one's flow time.

    Parameters
    ----------
    model, customers, initial
        As for ``qlib.flow_times``. In a line the initial customers are at the first station.
    seed
        Fixes the answer. Two models run with one seed share their random numbers.
    replications
        By default 10,000, or fewer beyond 10,000 customers.
    workers, executor
        A number of threads, or a ``concurrent.futures`` executor. Neither changes the answer.
    antithetic
        Whether to run the replications as pairs that mirror each other (chapter 4).
    progress
        Whether to show a bar. By default a long run does, in a terminal or a notebook.

    Examples
    --------
    >>> queue = q.Queue(q.Poisson(0.9), q.Exponential(mean=1))
    >>> q.flow_times(queue, 3, method="simulation", replications=10**5, seed=1).mean.round(1)
    array([1. , 1.5, 1.8])
    """
    if replications is None:
        replications = 2 * int(np.clip(5e7 // customers, 10, 5000))
    plan = Replications.checked(
        seed, replications, workers, executor, antithetic, progress, fewest=1 + is_varied(model)
    )
    source, size = _source(model, customers, initial, threaded=plan.workers > 1)
    sample = Sample(source, customers, plan, size)
    mean, variance, widths = sample.moments()
    again = replace(sample, plan=replace(plan, executor=None))  # the executor may be closed by then
    return FlowTimes(
        method="simulation",
        seed=plan.seed,
        mean=mean,
        variance=variance,
        half_width=widths,
        details={"replications": plan.count},
        _cdf=again.cdf,
        _quantile=partial(again.quantile, mean, variance),
    )


def batch_size(customers: float) -> int:
    """Replications in a batch. It does not depend on the model, so that a seed couples designs."""
    return 2 * int(np.clip(BATCH // (2 * customers), 1, 10_000))


def _source(
    model: Queue | Line, customers: int, initial: int, threaded: bool
) -> tuple[Source, int]:
    """The quickest way to simulate this model, and the size of its batches."""
    size = batch_size(max(customers, initial / 8))
    if isinstance(model, Queue) and events.needed(model):
        return partial(_by_events, events.Flows(model, customers, initial)), size
    stations = stations_of(model)
    runs.check_services(model, initial + customers)
    runs.check_trace("gaps", model.gap, customers)
    servers = [min(each.servers, each.capacity) for each in stations]
    loses = stations[0].capacity < initial + customers
    if not runs.changes(model):
        if len(stations) == 1 and not loses:
            return partial(_by_recursion, _parallel, model, customers, initial, threaded), size
        if max(servers) == 1 and (is_poisson(model) or not loses):
            return partial(_by_recursion, _series, model, customers, initial, threaded), size
    if (offered := runs.offered_per_admission(model)) > 4:
        size = batch_size((initial + customers) * offered)
    overtaken = max(servers[:-1], default=1) > 1
    return partial(_by_network, Traced(model, customers, initial, overtaken)), size


def _by_events(flows: Any, batch: Batch) -> Iterator[Array]:
    yield np.ascontiguousarray(flows(batch))


def _by_network(traced: Traced, batch: Batch) -> Iterator[Array]:
    yield traced.run(batch)[0]


#: Takes the gaps, the services and how many customers came before, and fills in the flow times.
Step = Callable[[Array, Array, int, Array], None]


def _by_recursion(
    prepare: Callable[..., Step],
    model: Queue | Line,
    customers: int,
    initial: int,
    threaded: bool,
    batch: Batch,
) -> Iterator[Array]:
    """Blocks of flow times. The initial customers go first, as arrivals with no gap between."""
    stations, total = stations_of(model), initial + customers
    step, rows = prepare(model, total, batch.size), runs.block_rows(batch, customers)
    laws = [model.gap, *(each.service for each in stations)]
    if threaded and all(isinstance(law, Exponential) for law in laws):
        # These draws do not depend on the blocks, and are so quick that with small ones the threads
        # would keep meeting at the interpreter's lock.
        rows = max(rows, min(customers, MOST_NUMBERS // (batch.size * (len(stations) + 2))))
    arrivals = batch.stream(GAPS, model.gap)
    streams = [batch.stream(SERVICES + i, each.service) for i, each in enumerate(stations)]
    space = np.empty((len(stations) + 2, rows, batch.size))
    gaps, flows, services = space[0], space[1], space[2:]
    for first, last in ((0, initial), (initial, total)):
        for done in range(first, last, rows):
            held = min(rows, last - done)
            for stream, out in zip(streams, services, strict=True):
                stream.draw(held, out[:held])
            if done < initial:
                gaps[:] = 0
            else:
                arrivals.draw(held, gaps[:held])
                if done == initial < stations[0].capacity:
                    gaps[0] = 0
            step(gaps[:held], services, done, flows)
            if done >= initial:
                yield flows[:held]


def _parallel(model: Queue | Line, total: int, size: int) -> Step:
    """One station that turns nobody away."""
    servers, arrived = stations_of(model)[0].servers, np.zeros(size)
    if servers >= total:
        return lambda gaps, services, done, flows: np.copyto(flows, services[0])
    if servers <= min(FEW_SERVERS, size // 2 + 1):
        ring = np.zeros((servers, size))
        return lambda gaps, services, done, flows: kernels.few_servers(
            gaps, services[0], flows, arrived, ring, done
        )
    heaps = np.zeros((size, servers + 1))
    heaps[:, -1] = math.inf
    return lambda gaps, services, done, flows: kernels.many_servers(
        gaps, services[0], flows, arrived, heaps
    )


def _series(model: Queue | Line, total: int, size: int) -> Step:
    """Single servers in series. A capacity that cannot be reached counts as unlimited."""
    capacity = np.array([s.capacity if s.capacity < total else 0 for s in stations_of(model)], "i8")
    first = np.cumsum([0, *(np.maximum(capacity, 1) + 1)])
    arrived, history = np.zeros(size), np.zeros((first[-1] + 1, size))
    communication = getattr(model, "blocking", None) == "communication"
    return lambda gaps, services, done, flows: kernels.tandem(
        gaps, services, flows, arrived, history, first, capacity, communication, done
    )
