"""What a simulator hands to the estimators. Both simulators hand over the same."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from qlib.checks import Array
from qlib.sampling.streams import Batch


class Looks(NamedTuple):
    """A model as it is found: a row for each time and place, and a column for each replication."""

    number: Array
    #: When an endlessly patient newcomer would start. It may be ``inf`` if that is late, or if
    #: the queue is full and no server is free.
    start: Array
    #: If they are asked for: those who have arrived, been served, given up and been lost, and
    #: those in service.
    counts: Any = None


class Arrivals(NamedTuple):
    """What became of some arrivals, one entry each. The initial customers are not among them."""

    replication: Any
    time: Array
    #: Until the customer started, or would have started if it had stayed.
    wait: Array
    admitted: Any
    gave_up: Any
    place: Any


class Stretch(NamedTuple):
    """What a stretch of one long run adds up to. The arrays are by place."""

    time: Any
    #: By place where routes are random or there are classes. Otherwise they are one number, those
    #: who come being counted at station 0, where Poisson arrivals pause and are never lost.
    admitted: Any
    lost: Any
    waited: Any
    abandoned: Any
    #: The integrals over time of the numbers present, waiting and blocked.
    present: Array
    waiting: Array
    blocked: Array
    #: The time spent full. Without ``time_with``, it may be 0 unless the arrivals are Poisson.
    full: Array
    #: Stations by numbers present: the time spent with each. A queue may leave it empty.
    time_with: Array

    def plus(self, other: "Stretch") -> "Stretch":
        """The totals of two stretches together."""
        sums = (mine + theirs for mine, theirs in zip(self[:-1], other[:-1], strict=True))
        return Stretch._make([*sums, added(self.time_with, other.time_with)])


class Visits(NamedTuple):
    """One run: customers by stations, as in ``SamplePath``."""

    arrival: Array
    start: Array
    service: Array
    departure: Array
    abandoned: Any
    #: Where rows are not enough: for each entry, who made it, its class, and whether it gave up.
    customer: Any = None
    klass: Any = None
    gave_up: Any = None


class Simulator(Protocol):
    """A model, made ready once for all the batches of a question."""

    def visits(self, end: float, initial: Any) -> Any:
        """About how many come to each place up to ``end``, with the ``initial`` customers."""

    def flows(
        self, customers: int, initial: int, batch: Batch, waits: bool = False
    ) -> Iterator[Array]:
        """The flow times of the first admitted, in successive blocks of customers by replications.

        The initial customers come just before the first arrival. With ``waits``, the time in
        service is left out.
        """

    def looks(
        self, times: Array, initial: Any, within: float, batch: Batch, counted: bool = False
    ) -> Looks:
        """The queue at ``times``. A newcomer is followed for ``within`` at least."""

    def arrivals(self, end: float, initial: Any, within: float, batch: Batch) -> Iterator[Arrivals]:
        """Those who come to any place up to ``end``, each followed for ``within`` at least."""

    def stretches(self, lengths: Sequence[int], law: bool, batch: Batch) -> Iterator[Stretch]:
        """One replication, in stretches of about so many admissions (if closed, to station 0).

        ``law`` says whether ``time_with`` is needed.
        """

    def path(self, customers: int, batch: Batch) -> Visits:
        """One replication of so many arrivals, or in a closed model visits to each station."""


def stretch_of(
    time: float, counts: Any, time_with: Array, blocked: Array, servers: Any, capacity: Any
) -> Stretch:
    """The stretch with these four ``counts``, and the integrals that ``time_with`` implies."""
    n = np.arange(time_with.shape[1])[:, None]
    weights = [n, np.maximum(n - servers, 0), n == capacity]
    present, waiting, full = ((time_with.T * each).sum(axis=0) for each in weights)
    return Stretch._make([time, *counts, present, waiting, blocked, full, time_with])


def added(first: Array, second: Array) -> Array:
    """The sum of two tables by number present, their last axis, which may differ in length."""
    total = np.zeros((*first.shape[:-1], max(first.shape[-1], second.shape[-1])))
    for each in (first, second):
        total[..., : each.shape[-1]] += each
    return total
