"""Which simulator takes a model, and how many replications it takes at once."""

import math
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.distributions import Distribution, StateDependent, Trace
from qlib.errors import ModelError
from qlib.events.design import design_of
from qlib.events.simulator import EventLoop
from qlib.models import Line, Model, Queue, stations_of
from qlib.recursions.simulator import Recursion, is_recursive
from qlib.sampling.laws import is_poisson, is_timed
from qlib.sampling.records import Simulator
from qlib.traffic import top_rate

#: About how many customers a batch holds, over all its replications.
BATCH = 400_000


def simulator_for(
    model: Any, times: Array | None = None, resolution: float | None = None, looks: bool = False
) -> Simulator:
    """The recursions if they can follow ``model``, and otherwise the event loop.

    A rate that changes is read up to the last of ``times``, or else as far as the runs go.
    A line's recursion cannot be asked for ``looks``.
    """
    if is_recursive(model) and not (looks and isinstance(model, Line)):
        return Recursion(model, times, resolution)
    return EventLoop(design_of(model, times, resolution))


def batch_size(customers: float) -> int:
    """Replications in a batch. It does not depend on the model, so that a seed couples designs."""
    return 2 * int(np.clip(BATCH // (2 * customers), 1, 10_000))


def offered_per_admission(model: Model) -> float:
    """About how many gaps must be drawn for each customer who gets in."""
    stations = stations_of(model)
    if not isinstance(model, Queue | Line) or stations[0].capacity == math.inf:
        return 1.0
    gap = model.gap
    if is_poisson(model) or is_timed(gap) or isinstance(gap, Trace | StateDependent):
        return 1.0
    if gap.mean() == 0:
        raise ModelError(
            "Every gap is 0 and the capacity is finite, so time never passes and endless arrivals "
            "are lost. For a station that is always supplied, use Poisson with a high rate."
        )
    steady = [
        each
        for each in stations
        if isinstance(each.service, Distribution) and not callable(each.servers)
    ]
    return max(1.0, 1 / (gap.mean() * min(map(top_rate, steady), default=math.inf)))
