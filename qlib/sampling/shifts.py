"""The servers on duty at a station, in a form that compiled code can look up."""

import math
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.compiled import inlined
from qlib.distributions import Schedule
from qlib.errors import ModelError
from qlib.sampling.counting import count_up_to
from qlib.sampling.tournament import TIE

#: Stands for an unlimited count among whole numbers.
UNLIMITED = 2**60


def shifts_of(station: Any) -> Array:
    """Two rows: the start of each shift, and its servers.

    A last column holds the period, which is ``inf`` without one, and the most servers of any shift.
    """
    schedule = station.servers
    if not isinstance(schedule, Schedule):
        schedule = Schedule([0], [min(schedule, UNLIMITED)])
    # Where a shift may end, those in service must be counted, however many servers it has.
    servers = np.minimum(schedule.values, UNLIMITED // (1 + (schedule.values.min() < UNLIMITED)))
    changes = np.diff(servers, prepend=-1) != 0
    period = schedule.period if schedule.period and changes.sum() > 1 else math.inf
    return np.array([[*schedule.starts[changes], period], [*servers[changes], servers.max()]])


@inlined
def on_duty(shifts: Array, time: float) -> tuple[int, float]:
    """The servers at ``time``, and when their number next changes."""
    starts, period = shifts[0], shifts[0, -1]
    origin = np.floor(time * TIE / period) * period if period < math.inf else 0.0
    following = min(max(count_up_to(starts, time * TIE - origin), 1), len(starts) - 1)
    return int(shifts[1, following - 1]), max(origin + starts[following], time * TIE * TIE)


def never_served(shifts: Array, where: str = "") -> ModelError:
    """The error for a customer who still waits when the last shift has ended."""
    return ModelError(
        f"servers is 0 for good{where} from time {shifts[0, -2]:g}, so a customer who waits then "
        "never leaves. Keep a server on duty, give the customers a patience, or ask for "
        "transient."
    )
