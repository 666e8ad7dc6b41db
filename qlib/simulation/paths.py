"""One run of a model, customer by customer (chapter 3)."""

from qlib import checks
from qlib.events.design import design_of
from qlib.events.run import MAX_BYTES
from qlib.events.simulator import EventLoop
from qlib.models import ClosedLine, Model, Network, Queue, check_model, stations_of
from qlib.sampling.laws import check_trace
from qlib.sampling.streams import Batch
from qlib.simulation.choice import simulator_for
from qlib.simulation.path_result import SamplePath
from qlib.simulation.settling import check_time_passes


def sample_path(model: Model, customers: int, seed: checks.Seed = None) -> SamplePath:
    """Run a model once, and keep the times of every customer at every station.

    Parameters
    ----------
    model
        A ``Queue``, ``Line``, ``ClosedLine`` or ``Network``. It may be overloaded. A ``Trace`` of
        services is used in order of starting, so a lost customer uses none of it.
    customers
        How many arrivals are offered. In a closed model: how many visits to each station are kept.
    seed
        Fixes the path. Two models run with one seed share their random numbers.

    Examples
    --------
    >>> queue = q.Queue(q.Trace([1, 1, 1]), q.Trace([3, 2, 1]), capacity=2)
    >>> path = q.sample_path(queue, customers=3)
    >>> path.departure[:, 0], path.lost
    (array([4., 6.]), 1)
    """
    check_model(model)
    customers, seed = checks.whole("customers", customers), checks.seed(seed)
    gap = getattr(model, "gap", None)
    check_trace("gaps", gap, customers)
    if isinstance(model, ClosedLine | Network):
        check_time_passes(model)
    checks.size(
        f"Keeping the times of {customers:,} customers",
        116 * customers * len(stations_of(model)) / 1e9,
        MAX_BYTES / 1e9,
        "GB",
        "Ask for fewer, or for steady_state with method='simulation', which keeps no record.",
    )
    # A line's recursion pauses the arrivals that would be lost, and a path must show those.
    simulator = simulator_for(model) if isinstance(model, Queue) else EventLoop(design_of(model))
    visits = simulator.path(customers, Batch(seed))
    lost = customers - len(visits.arrival)
    return SamplePath(**visits._asdict(), lost=lost, seed=seed, model=model)
