"""``transient(method="fluid")``: customers as water, with no chance at all (chapter 10)."""

from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.classical import moments
from qlib.classical.moments import Rates, drift
from qlib.features import not_exponential
from qlib.markov.cycles import in_cycles
from qlib.models import OpenNetwork, Queue, places_of
from qlib.results import Transient

refusal = not_exponential
#: Within this share of the capacity, arrivals are turned away. A sharp wall would jar the solver.
_WALL = 1e-7


@in_cycles(noise=1e-6)
def transient(
    queue: Queue | OpenNetwork, times: Array, initial: Any, *, resolution: float | None = None
) -> Transient:
    """One equation for the number present, which a large queue follows ever more closely.

    It gives means, counts and waits, and no variance or chance of a number present.

    Parameters
    ----------
    queue, times, initial, resolution
        As for ``exact``. The ``queue`` may be an ``OpenNetwork``.

    References
    ----------
    Newell (1982); Mandelbaum, Massey and Reiman (1998).

    Examples
    --------
    >>> gates = q.Queue(q.Poisson(q.Schedule([0, 30], [3000, 1500])), q.Exponential(rate=10), 200)
    >>> q.transient(gates, [30, 60], method="fluid").mean_queue.round(-2)
    array([29900., 14900.])
    """
    closures: Any = [_Fluid(each.capacity) for each in places_of(queue)]
    return moments.solve("fluid", closures, queue, times, initial, resolution)


class _Fluid(moments.Closure):
    """The state is the number present, and how many of those last seen in service are still so."""

    size = 2

    def __init__(self, capacity: float) -> None:
        self.capacity = capacity

    def busy(self, y: list[float], servers: float) -> float:
        present, overtime = y
        return min(present, max(servers, overtime))

    def change(self, y: list[float], rates: Rates) -> tuple[list[float], float, float]:
        present, overtime = y
        busy = self.busy(y, rates.servers)
        rising = drift(present, busy, rates)
        room = (1 - present / self.capacity) / _WALL
        lost = max(rising - rates.arrival * room, 0.0) if room < 1 else 0.0
        return [rising - lost, -rates.service * overtime], busy, lost

    def new_shift(self, y: list[float], servers: float) -> list[float]:
        return [y[0], self.busy(y, servers)]

    def spread(self, path: Array) -> Array:
        return np.zeros(len(path))
