"""The answers to the question about the long run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlib import checks
from qlib.checks import Array
from qlib.results.base import Result

if TYPE_CHECKING:
    import pandas as pd

Counts = NDArray[np.int64]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SteadyState(Result):
    """The long-run behaviour of one queue. By default, ``plot`` draws ``pmf``.

    Attributes
    ----------
    mean_number, mean_queue : float
        The mean number present, and the mean number waiting.
    mean_wait, mean_flow_time : float
        The mean time that an admitted customer waits, and stays in all. A customer who gives up
        counts with the time spent until then, so Little's law holds with the admission rate.
    p_wait, p_loss, p_abandon : float
        The shares of all arrivals who are admitted and must queue, who find the queue full, and
        who give up waiting.
    throughput : float
        Services completed per unit of time.
    utilization : float
        The share of time that a server is busy. It is 0 with unlimited servers.
    iterations : int or None
        How many rounds an iterative method took.
    tail_level : int or None
        For ``reduced`` with unlimited capacity, the number present from which the tail is
        taken to be geometric.

    Examples
    --------
    >>> state = q.steady_state(q.Queue(q.Poisson(0.5), q.Exponential(mean=1)))
    >>> round(state.mean_wait, 6)
    1.0
    >>> state.pmf([0, 1, 2]).round(6)
    array([0.5  , 0.25 , 0.125])
    """

    mean_number: float
    mean_queue: float
    mean_wait: float
    mean_flow_time: float
    p_wait: float
    p_loss: float
    p_abandon: float
    throughput: float
    utilization: float
    #: From a list of counts, none negative and of any size, to their probabilities.
    _pmf: Callable[[Counts], Array]
    iterations: int | None = None
    tail_level: int | None = None

    measures: ClassVar = {
        "mean_number": "mean number in system",
        "mean_queue": "mean number waiting",
        "mean_wait": "mean wait",
        "mean_flow_time": "mean flow time",
        "p_wait": "P(wait)",
        "p_loss": "P(loss)",
        "p_abandon": "P(abandon)",
        "throughput": "throughput",
        "utilization": "utilization",
    }

    def pmf(self, n: ArrayLike) -> Any:
        """The share of time with ``n`` customers present. ``n`` is a number or an array."""
        values = _probabilities(self, self._pmf, n)
        return values if values.ndim else float(values)

    def _curve(self, name: str | None) -> tuple[Any, Array, Any, str, str]:
        if checks.choice("field", name or "pmf", ["pmf", *self.measures]) != "pmf":
            value, label = getattr(self, str(name)), self.measures[str(name)]
            return np.array([self.label]), np.array([value]), None, "method", label
        n = np.arange(int(8 * self.mean_number) + 50)
        p = self.pmf(n)
        first, last = np.searchsorted(np.cumsum(p), [1e-4, 0.999])
        shown = slice(first, last + 2)
        return n[shown], p[shown], None, "number in system", "probability"

    def _table(self) -> "pd.DataFrame":
        import pandas as pd

        table = pd.DataFrame({"value": {name: getattr(self, name) for name in self.measures}})
        if self.half_width:
            table["half_width"] = [self.half_width.get(name, 0.0) for name in self.measures]
        return table


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LineState(Result):
    """The long-run behaviour of a line or a network, station by station.

    Attributes
    ----------
    station : array
        0, 1, 2 and so on.
    mean_number : array
        The mean number at each station. A blocked customer counts where it is held.
    p_empty, p_full : array
        The share of time that each station is empty, and at its capacity.
    p_blocked : array
        The share of time that a server of each station is held up by a full station after it.
    throughput : float
        Customers who finish per unit of time. In a closed model: departures from station 0.
    p_loss : float
        The share of arrivals who find the first station full.
    mean_flow_time : float
        The mean time from admission to departure. In a closed model: the population over the
        throughput, which is the mean time between a customer's visits to station 0.
    iterations : int or None
        How many sweeps an iterative method took.

    Examples
    --------
    >>> machine = q.Station(q.Exponential(mean=1), capacity=1)
    >>> state = q.steady_state(q.Line(q.Poisson(1), [machine, machine]))
    >>> round(state.throughput, 4), state.p_blocked.round(4)
    (0.4444, array([0.1111, 0.    ]))
    """

    mean_number: Array
    p_empty: Array
    p_full: Array
    p_blocked: Array
    throughput: float
    p_loss: float
    mean_flow_time: float
    #: From a list of counts, none negative and of any size, to probabilities: stations by counts.
    _pmf: Callable[[Counts], Array]
    iterations: int | None = None

    measures: ClassVar = {
        "mean_number": "mean number at station",
        "p_empty": "P(empty)",
        "p_full": "P(full)",
        "p_blocked": "P(blocked)",
        "throughput": "throughput",
        "p_loss": "P(loss)",
        "mean_flow_time": "mean flow time",
    }
    _index: ClassVar = "station"

    @property
    def station(self) -> Counts:
        return np.arange(self.mean_number.size)

    def pmf(self, n: ArrayLike) -> Array:
        """The share of time with ``n`` customers at each station: stations by counts.

        If ``n`` is one number, there is one entry for each station.
        """
        return _probabilities(self, self._pmf, n)

    def _marks(self) -> dict[str, Any]:
        return {"marker": "o", "markersize": 4}


def _probabilities(result: Result, pmf: Callable[[Counts], Array], n: ArrayLike) -> Array:
    given = checks.array("n", n)
    checks.refuse("n", given, given != np.round(given), "be whole")
    counts = np.clip(given.ravel(), 0, 2**62).astype(np.int64)
    values = result._sound("pmf", pmf(counts), share=True) * (given.ravel() >= 0)
    return values.reshape(values.shape[:-1] + given.shape)
