"""The closure for one station: one server has a method of its own, two and three share one."""

from qlib import checks
from qlib.closure import single
from qlib.closure.mixtures import VARIANTS
from qlib.models import Queue
from qlib.results import FlowTimes


def refusal(queue: Queue) -> str | None:
    """The grid of the linear program grows too large beyond three servers."""
    return "more than three servers" if queue.servers > 3 else None


def flow_times(
    queue: Queue, customers: int, initial: int, *, variant: str = "refined"
) -> FlowTimes:
    """Flow times by closure, from an empty start."""
    checks.choice("variant", variant, VARIANTS)
    if queue.servers == 1:
        return single.flow_times(queue, customers, variant)
    from qlib.closure import multi  # one server should not wait for Numba to load

    return multi.flow_times(queue, customers, variant)
