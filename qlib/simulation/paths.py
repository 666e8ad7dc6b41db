"""One run of a model, customer by customer (chapter 4)."""

from typing import Any

import numpy as np

from qlib import checks
from qlib.errors import ModelError
from qlib.events.design import design_of
from qlib.events.run import MAX_BYTES
from qlib.events.simulator import EventLoop
from qlib.models import ClosedLine, Model, Network, OpenNetwork, Queue, check_model, stations_of
from qlib.sampling.laws import check_trace
from qlib.sampling.records import Visits
from qlib.sampling.streams import Batch
from qlib.simulation.choice import simulator_for
from qlib.simulation.path_result import SamplePath
from qlib.simulation.settling import check_time_passes
from qlib.traffic import traffic_rates


def sample_path(
    model: Model,
    customers: int | None = None,
    seed: checks.Seed = None,
    *,
    horizon: float | None = None,
) -> SamplePath:
    """Run a model once, and keep the times of every customer at every station.

    Parameters
    ----------
    model
        Any model. It may be overloaded. A ``Trace`` of services is used in order of starting, so a
        lost customer uses none of it. One of patience is used in order of admission.
    customers
        How many customers are offered from outside, the last group being cut short. In a closed
        model: how many visits to each station are kept.
    seed
        Fixes the path. Two models run with one seed share their random numbers.
    horizon
        In place of ``customers``: all who arrive up to this time, each followed until it leaves. In
        a closed model: enough rows to hold every service that starts by then.

    Examples
    --------
    >>> queue = q.Queue(q.Trace([1, 1, 1]), q.Trace([3, 2, 1]), capacity=2)
    >>> path = q.sample_path(queue, customers=3)
    >>> path.departure[:, 0], path.lost
    (array([4., 6.]), 1)
    """
    check_model(model)
    if (customers is None) == (horizon is None):
        raise ModelError("sample_path needs either customers or horizon, and not both.")
    batch = Batch(checks.seed(seed))
    closed = isinstance(model, ClosedLine | Network)
    if isinstance(model, ClosedLine | Network):
        check_time_passes(model)
    if horizon is None:
        offered = _checked_size(model, checks.whole("customers", customers))
        check_trace("gaps", getattr(model, "gap", None), offered)
        if isinstance(model, OpenNetwork):
            visits_each = traffic_rates(np.ones(len(model.stations)), model.chances[0]).mean()
            _checked_size(model, offered * visits_each / len(model.stations))
        # A line's recursion pauses the arrivals that would be lost, and a path must show those.
        lone = isinstance(model, Queue)
        visits = (simulator_for(model) if lone else EventLoop(design_of(model))).path(
            offered, batch
        )
    elif closed:
        visits = _closed_until(model, checks.positive("horizon", horizon, zero=True), batch)
        offered = len(visits.arrival)
    else:
        horizon = checks.positive("horizon", horizon, zero=True)
        loop = EventLoop(design_of(model, np.array([horizon])))
        _checked_size(model, loop.visits(horizon, 0).sum() / len(stations_of(model)))
        visits, offered = loop.path_until(horizon, batch)
    lost = int(offered) - len(visits.abandoned)
    return SamplePath(**visits._asdict(), lost=lost, seed=batch.seed, model=model)


def _closed_until(model: Model, horizon: float, batch: Batch) -> Visits:
    """Ever longer paths, until one holds every visit whose service starts by ``horizon``."""
    loop, rows = EventLoop(design_of(model)), 64
    while (visits := loop.path(_checked_size(model, rows), batch)).start[-1].min() <= horizon:
        rows *= 3
    wanted = (visits.start <= horizon).any(axis=1)
    return Visits._make(each[wanted] for each in visits)


def _checked_size(model: Model, customers: Any) -> Any:
    checks.size(
        f"Keeping the times of {customers:,.0f} customers",
        164 * customers * len(stations_of(model)) / 1e9,
        MAX_BYTES / 1e9,
        "GB",
        "Ask for fewer, or for steady_state with method='simulation', which keeps no record.",
    )
    return customers
