"""The answers to the two questions about the short run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlib import checks
from qlib.checks import Array
from qlib.errors import ModelError
from qlib.results.base import Result, later, levels_below_1, whole_numbers
from qlib.results.places import column

if TYPE_CHECKING:
    import pandas as pd

#: The most entries that ``cdf``, ``pmf`` and the quantiles give at once.
MAX_TABLE = 10**8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FlowTimes(Result):
    """The flow time, wait plus service, of each of the first customers.

    Attributes
    ----------
    customer : array
        1, 2, 3 and so on, in order of admission.
    mean, variance : array
        The moments of each customer's flow time.
    mean_wait : array
        The mean of the part that is not spent in service. In a line that includes being blocked.

    Examples
    --------
    >>> queue = q.Queue(q.Poisson(0.9), q.Exponential(mean=1))
    >>> result = q.flow_times(queue, customers=3, method="exact")
    >>> result.mean.round(3)
    array([1.   , 1.474, 1.816])
    >>> result.quantile(0.9).round(2)
    array([2.3 , 3.23, 3.92])
    """

    mean: Array
    variance: Array
    #: From a list of finite times, none negative, to probabilities: customers by times.
    _cdf: Callable[[Array], Array]
    #: From a list of probabilities below 1 to times: customers by probabilities.
    _quantile: Callable[[Array], Array]

    measures: ClassVar = {"mean": "mean flow time", "variance": "variance of flow time"}
    further: ClassVar = {"mean_wait": "mean wait"}
    _index: ClassVar = "customer"

    mean_wait = later("mean_wait")

    @property
    def customer(self) -> NDArray[np.int64]:
        return np.arange(1, self.mean.size + 1)

    def cdf(self, t: ArrayLike) -> Array:
        """The chance of a flow time of at most ``t``: customers by times.

        If ``t`` is one number, there is one entry for each customer.
        """
        times = checks.array("t", t, finite=False)
        _check_table(self.mean.size, "customers", times.size)
        flat = times.ravel()
        inside = (flat >= 0) & np.isfinite(flat)
        values = np.tile((flat > 0).astype(float), (self.mean.size, 1))
        if inside.any():
            with np.errstate(over="ignore"):  # a time that overflows is as good as infinite
                chances = self._cdf(flat[inside])
            values[:, inside] = self._sound("cdf", chances)
        return values.reshape(self.mean.size, *times.shape)

    def quantile(self, p: ArrayLike) -> Array:
        """The flow time that is kept to with chance ``p``, below 1: customers by probabilities.

        If ``p`` is one number, there is one entry for each customer.
        """
        levels = levels_below_1(p)
        _check_table(self.mean.size, "customers", levels.size)
        values = self._sound("quantile", self._quantile(levels.ravel()))
        return values.reshape(self.mean.size, *levels.shape)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Transient(Result):
    """The state of a model at each of a list of times.

    With stations or classes, each field is an array of times by those, and each function puts them
    on its second axis. For a class, ``p_all_busy`` and ``p_full`` are those of the whole station.

    Attributes
    ----------
    time : array
        The times that were asked for.
    mean_number, variance_number : array
        The moments of the number present, those in service included.
    p_empty : array
        The chance that nobody is present.
    p_all_busy : array
        The chance that no server on duty is free.
    p_full : array
        The chance that the queue is at its capacity.
    mean_queue, mean_busy : array
        The mean number waiting, and in service. One who is blocked counts as in service.
    mean_wait : array
        The mean wait of an endlessly patient customer who is admitted then. It is ``inf`` if the
        servers may leave for good first, and 0 if the queue is certain to be full.
    p_abandon : array
        The chance that a customer who arrives then gives up.
    arrived, served, abandoned, lost : array
        Expected counts from time 0. Those present at 0, and those who have arrived since, have
        been served, have given up, were lost, or are still present. A station counts visits.

    Notes
    -----
    The fields from ``mean_queue`` on are worked out at first use. With ``half_width=True`` a
    function gives the 95% half-widths of its figures in their place.

    Examples
    --------
    >>> overloaded = q.Queue(q.Poisson(1.2), q.Exponential(mean=1))
    >>> result = q.transient(overloaded, times=[0, 10])
    >>> result.mean_number.round(3), result.served.round(3)
    (array([0.   , 4.374]), array([0.   , 7.626]))
    >>> result.quantile(0.9)
    array([0., 9.])
    """

    time: Array
    mean_number: Array
    variance_number: Array
    p_empty: Array
    p_all_busy: Array
    p_full: Array

    measures: ClassVar = {
        "mean_number": "mean number in system",
        "variance_number": "variance of number in system",
        "p_empty": "P(empty)",
        "p_all_busy": "P(all servers busy)",
        "p_full": "P(full)",
    }
    further: ClassVar = {
        "mean_queue": "mean number waiting",
        "mean_busy": "mean number in service",
        "mean_wait": "mean wait",
        "p_abandon": "P(abandon)",
        "arrived": "arrived so far",
        "served": "served so far",
        "abandoned": "abandoned so far",
        "lost": "lost so far",
    }
    _index: ClassVar = "time"
    _endless: ClassVar = "mean_wait", "wait_quantile"

    mean_queue = later("mean_queue")
    mean_busy = later("mean_busy")
    mean_wait = later("mean_wait")
    p_abandon = later("p_abandon")
    arrived = later("arrived")
    served = later("served")
    abandoned = later("abandoned")
    lost = later("lost")

    def of(self, place: int | str) -> "Transient":
        """The result for one station or class, by its number or its name."""
        return column(self, place)

    def pmf(self, n: ArrayLike, *, half_width: bool = False) -> Array:
        """The chance that ``n`` are present: times by ``n``, or for one number a value a time."""
        counts = whole_numbers(n)
        _check_table(self.mean_number.size, "times", counts.size)
        return self._at("pmf", self._answers.pmf, counts.ravel(), counts.shape, half_width)

    def quantile(self, p: ArrayLike, *, half_width: bool = False) -> Array:
        """The least number that is not exceeded with chance ``p``, below 1: times by ``p``."""
        levels = levels_below_1(p)
        _check_table(self.mean_number.size, "times", levels.size)
        answer = self._answers.quantile
        return self._at("quantile", answer, levels.ravel(), levels.shape, half_width)

    def service_level(
        self, within: float, patient: bool = True, *, half_width: bool = False
    ) -> Array:
        """For each time, the chance that a customer arriving then starts service ``within``.

        That customer is endlessly ``patient``, or else has the queue's patience, and misses by
        giving up. One who finds the queue full never starts.
        """
        within = checks.positive("within", within, zero=True)
        answer = self._answers.service_level
        return self._ask("service_level", answer, within, bool(patient))[bool(half_width)]

    def wait_quantile(self, p: ArrayLike, *, half_width: bool = False) -> Array:
        """The wait that the customer of ``mean_wait`` keeps to with chance ``p``: times by p."""
        levels = levels_below_1(p)
        _check_table(self.mean_number.size, "times", levels.size)
        answer = self._answers.wait_quantile
        return self._at("wait_quantile", answer, levels.ravel(), levels.shape, half_width)

    def by_interval(
        self, edges: ArrayLike, within: float | None = None, patient: bool = True
    ) -> "pd.DataFrame":
        """What becomes of those who arrive in each interval, as a manager's report shows it.

        The columns are the expected ``arrivals``, and their ``service_level``, ``mean_wait``,
        ``p_abandon`` and ``p_loss``, each with its half-width if the method is random. An interval
        in which nobody arrives has a service level of 1, and 0 for the rest.

        Parameters
        ----------
        edges
            The start of each interval, and the end of the last. They need not be among ``time``.
        within, patient
            As for ``service_level``. Without ``within`` that column is left out.
        """
        edges = checks.increasing("edges", edges)
        if edges.size < 2:
            raise ModelError("edges must hold the start of each interval, and the end of the last.")
        narrow = np.diff(edges) <= 1e-9 * edges[1:]
        checks.refuse("edges", edges[1:], narrow, "each be over a billionth above the one before")
        within = None if within is None else checks.positive("within", within, zero=True)
        found = self._unchecked("by_interval", self._answers.by_interval, edges, within, patient)
        columns = {}
        for name, values in found.items():
            columns[name], width = self._checked(name, values)
            if self.half_width:
                columns[f"{name}_half_width"] = width
        return self._frame(columns, edges[:-1], "start")


def _check_table(rows: int, noun: str, columns: int) -> None:
    what = f"A table of {rows:,} {noun} by {columns:,} points"
    remedy = f"Ask for fewer points at a time, or for fewer {noun}."
    checks.size(what, columns, 10**6, "points", remedy)
    checks.size(what, rows * columns, MAX_TABLE, "entries", remedy)
