"""The answers to the question about the long run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qlib import checks
from qlib.checks import Array
from qlib.results.answers import Counts
from qlib.results.base import Result, later, levels_below_1, whole_numbers
from qlib.results.places import column

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SteadyState(Result):
    """The long-run behaviour of a queue. By default, ``plot`` draws ``pmf``.

    For an ``OpenNetwork`` or a ``PriorityQueue``, each field is an array with an entry for each
    station or class. A station's figures are those of one visit, and ``plot`` draws the means.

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
    p_empty : float
        The share of time with nobody present.
    variance_number : float
        The variance of the number present. It is worked out at first use.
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

    mean_number: Any
    mean_queue: Any
    mean_wait: Any
    mean_flow_time: Any
    p_wait: Any
    p_loss: Any
    p_abandon: Any
    throughput: Any
    utilization: Any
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

    further: ClassVar = {"variance_number": "variance of number in system"}

    _max_rows = 20

    variance_number = later("variance_number")

    @property
    def p_empty(self) -> Any:
        return self.pmf(0)

    def of(self, place: int | str) -> "SteadyState":
        """The result for one station or class, by its number or its name."""
        return column(self, place)

    def pmf(self, n: ArrayLike) -> Any:
        """The share of time with ``n`` customers present. ``n`` is a number or an array."""
        values = _probabilities(self, self._pmf, n)
        return values if values.ndim else float(values)

    def service_level(
        self, within: float, patient: bool = True, *, half_width: bool = False
    ) -> Any:
        """The share of arrivals who start service ``within``, as for ``Transient``."""
        within = checks.positive("within", within, zero=True)
        answer = self._answers.service_level
        return self._ask("service_level", answer, within, bool(patient))[bool(half_width)]

    def wait_quantile(self, p: ArrayLike, *, half_width: bool = False) -> Any:
        """The wait that an admitted, endlessly patient customer keeps to with chance ``p``."""
        levels = levels_below_1(p)
        answer = self._answers.wait_quantile
        return self._at("wait_quantile", answer, levels.ravel(), levels.shape, half_width)

    def _field(self, name: str) -> Any:
        if hasattr(self._answers, name):
            return super()._field(name)
        # A method that has no better way to the variance sums over its pmf.
        most = np.max(self.mean_number)
        n = np.arange(int(2 * most) + 64)
        while (p := self.pmf(n))[..., -n.size // 4 :].sum() * n.size**2 > 1e-10 * most:
            checks.size(name, 2 * n.size, 5e7, "terms", "The queue is too near to a load of 1.")
            n = np.arange(2 * n.size)
        return self._checked(name, np.vecdot(p, (n - (p @ n)[..., None]) ** 2))

    def _curve(self, name: str | None) -> tuple[Any, Array, Any, str, str]:
        labels = self.measures | self.further
        if self.names and name != "pmf":
            name = checks.choice("field", name or "mean_number", ["pmf", *labels])
            x, width = np.arange(len(self.names)), self.half_width.get(name)
            return x, getattr(self, name), width, self._noun, labels[name]
        if checks.choice("field", name or "pmf", ["pmf", *labels]) != "pmf":
            value, label = getattr(self, str(name)), labels[str(name)]
            return np.array([self.label]), np.array([value]), None, "method", label
        n = np.arange(int(8 * np.max(self.mean_number)) + 50)
        p = self.pmf(n).T
        first, last = np.searchsorted(np.cumsum(p.reshape(n.size, -1).mean(axis=1)), [1e-4, 0.999])
        shown = slice(first, last + 2)
        return n[shown], p[shown], None, "number in system", "probability"

    def _marks(self) -> dict[str, Any]:
        return {"marker": "o", "markersize": 4} if self.names else {}

    def _table(self) -> "pd.DataFrame":
        import pandas as pd

        if self.names:
            return self.to_frame().T if len(self.names) < 8 else self.to_frame()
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
        The share of arrivals who find the first station full. The rest finish, or give up.
    mean_flow_time : float
        The mean time from admission to departure, or to giving up. In a closed model: the
        population over the throughput, which is the mean time between visits to station 0.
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
    given = whole_numbers(n)
    values = result._sound("pmf", pmf(given.ravel().clip(0))) * (given.ravel() >= 0)
    return values.reshape(values.shape[:-1] + given.shape)
