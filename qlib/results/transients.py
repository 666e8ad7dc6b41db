"""The answers to the two questions about the short run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlib import checks
from qlib.checks import Array
from qlib.errors import UnsupportedError, held_warnings
from qlib.results.base import Result

#: The most entries that ``cdf`` and ``quantile`` give at once.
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
    _index: ClassVar = "customer"

    @property
    def customer(self) -> NDArray[np.int64]:
        return np.arange(1, self.mean.size + 1)

    def cdf(self, t: ArrayLike) -> Array:
        """The chance of a flow time of at most ``t``: customers by times.

        If ``t`` is one number, there is one entry for each customer.
        """
        times = checks.array("t", t, finite=False)
        self._check_table(times)
        flat = times.ravel()
        inside = (flat >= 0) & np.isfinite(flat)
        values = np.tile((flat > 0).astype(float), (self.mean.size, 1))
        if inside.any():
            with np.errstate(over="ignore"):  # a time that overflows is as good as infinite
                chances = self._cdf(flat[inside])
            values[:, inside] = self._sound("cdf", chances, share=True)
        return values.reshape(self.mean.size, *times.shape)

    def quantile(self, p: ArrayLike) -> Array:
        """The flow time that is kept to with chance ``p``, below 1: customers by probabilities.

        If ``p`` is one number, there is one entry for each customer.
        """
        levels = checks.probabilities("p", p)
        checks.refuse("p", levels, levels == 1, "be below 1")
        self._check_table(levels)
        values = self._sound("quantile", self._quantile(levels.ravel()))
        return values.reshape(self.mean.size, *levels.shape)

    def _check_table(self, columns: Array) -> None:
        what = f"A table of {self.mean.size:,} customers by {columns.size:,} points"
        remedy = "Ask for fewer points at a time, or follow fewer customers."
        checks.size(what, columns.size, 10**6, "points", remedy)
        checks.size(what, self.mean.size * columns.size, MAX_TABLE, "entries", remedy)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Transient(Result):
    """The state of a queue at each of a list of times.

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

    Examples
    --------
    >>> overloaded = q.Queue(q.Poisson(1.2), q.Exponential(mean=1))
    >>> result = q.transient(overloaded, times=[0, 10])
    >>> result.mean_number.round(3)
    array([0.   , 4.374])
    """

    time: Array
    mean_number: Array
    variance_number: Array
    p_empty: Array
    p_all_busy: Array
    p_full: Array
    #: From ``within`` to one probability for each time. A method that cannot tell leaves it out.
    _service_level: Callable[[float], Array] | None = None

    measures: ClassVar = {
        "mean_number": "mean number in system",
        "variance_number": "variance of number in system",
        "p_empty": "P(empty)",
        "p_all_busy": "P(all servers busy)",
        "p_full": "P(full)",
    }
    _index: ClassVar = "time"

    def service_level(self, within: float) -> Array:
        """For each time, the chance that a customer arriving then starts service ``within``.

        That customer is endlessly patient. One who finds the queue full never starts.
        """
        within = checks.positive("within", within, zero=True)
        if self._service_level is None:
            able = " or ".join(
                repr(each) for each in ("exact", "simulation") if each != self.method
            )
            raise UnsupportedError(
                f"method={self.method!r} gives no service_level for this model. Use {able}."
            )
        with held_warnings():  # any doubt about the model was raised with the result
            return self._sound("service_level", self._service_level(within), share=True)
