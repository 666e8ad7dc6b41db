"""Exact flow times of a Ph/Ph/c queue, from the chain embedded at arrivals (chapter 6)."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from qlib.checks import Array
from qlib.distributions import PhaseType
from qlib.exact.customers.chain import EmbeddedChain, arrival_states, station_chain, wait_moments
from qlib.exact.customers.law import ExactFlowLaw
from qlib.exact.customers.size import ChainSize, check_size, likely_top, station_size
from qlib.markov.flows import repeat_last, without_waiting
from qlib.models import Queue
from qlib.results import FlowTimes

#: The chain is cut at a level that no customer reaches with a greater chance than this.
OVERFLOW = 1e-14


@dataclass(frozen=True)
class ChainRecipe:
    """A model as the exact method sees it: a chain for each cut, and what each would cost.

    Attributes
    ----------
    chain, size
        From the most customers present to the chain, and to an estimate of its size.
    gap, service
        The gap between arrivals, and the service that follows the wait.
    top, limit
        The first cut to try, and the most customers that can ever be present.
    instead
        The methods to name if the chain is too large.
    """

    chain: Callable[[int], EmbeddedChain]
    size: Callable[[int], ChainSize]
    gap: PhaseType
    service: PhaseType
    top: int
    limit: int
    instead: str


def flow_times(model: Queue, customers: int, initial: int) -> FlowTimes:
    """The exact flow time of each customer of a queue with phase-type gaps and services.

    Examples
    --------
    >>> shop = q.Queue(q.Poisson(3.6), q.Erlang(2, mean=1), servers=4)
    >>> q.flow_times(shop, 200, method="exact", initial=10).mean[[0, -1]].round(3)
    array([2.937, 2.424])
    """
    if _nobody_waits(model, customers, initial):
        return without_waiting("exact", model.service, customers)
    return solve(queue_problem(model, customers, initial), customers, initial)


def seconds(model: Queue, customers: int, initial: int) -> float:
    """A rough estimate of the time that ``flow_times`` would take."""
    if _nobody_waits(model, customers, initial):
        return 0.0
    problem = queue_problem(model, customers, initial)
    return problem.size(problem.top).seconds


def queue_problem(model: Queue, customers: int, initial: int) -> ChainRecipe:
    """The chains of one station."""
    limit = int(min(model.capacity, initial + customers))
    top = min(limit, initial + likely_top(model.gap, model, customers))
    instead = "'particles' or 'simulation'" if model.servers > 1 else "'lattice' or 'simulation'"
    return ChainRecipe(
        partial(station_chain, model.service, model.servers, capacity=model.capacity),
        partial(station_size, model.gap, model, customers, initial),
        model.gap,
        model.service,
        top,
        limit,
        instead if model.capacity == math.inf else "'simulation'",
    )


def solve(problem: ChainRecipe, customers: int, initial: int) -> FlowTimes:
    """Follow the customers through the chain, raising its cut until nobody reaches it."""
    top = problem.top
    while True:
        check_size(problem.size(top), problem.instead)
        chain = problem.chain(top)
        waits = follow(chain, problem, customers, initial)
        if waits is not None:
            break
        top = min(problem.limit, 2 * top)
    mean = waits[:, 0] + problem.service.mean()
    variance = waits[:, 1] - waits[:, 0] ** 2 + problem.service.variance()
    build = partial(problem.chain, top)
    law = ExactFlowLaw(build, problem.gap, problem.service, initial, mean, variance, customers)
    return FlowTimes(
        method="exact",
        mean=repeat_last(mean, customers),
        variance=repeat_last(variance, customers),
        _cdf=law.cdf,
        _quantile=law.quantile,
        details={"states": chain.level.size, "levels": top, "steps": len(waits)},
    )


def follow(
    chain: EmbeddedChain, problem: ChainRecipe, customers: int, initial: int
) -> Array | None:
    """Two moments of each wait until the waits settle, or ``None`` if the chain is cut too low."""
    moments, waits, top = wait_moments(chain), [], chain.level[-1]
    edge = np.searchsorted(chain.level, top) if top < problem.limit else chain.level.size
    for p in itertools.islice(arrival_states(chain, problem.gap, initial), customers):
        if p[edge:].sum() > OVERFLOW:
            return None
        waits.append(moments @ p)
    return np.array(waits)


def _nobody_waits(model: Queue, customers: int, initial: int) -> bool:
    return model.servers >= min(model.capacity, initial + customers)
