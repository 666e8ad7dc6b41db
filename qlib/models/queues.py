"""One queue on its own, and one station among several."""

import math
from dataclasses import dataclass
from typing import Any

from qlib import checks
from qlib.distributions import Schedule, StateDependent, TimeVarying
from qlib.errors import UnsupportedError
from qlib.models.parts import (
    Open,
    checked_arrival,
    checked_duration,
    checked_name,
    checked_patience,
    checked_servers,
    given,
    is_steady,
    kendall_of,
    load_of,
    store,
)


@dataclass(frozen=True, repr=False)
class Queue(Open):
    """One station that serves its customers in order of arrival.

    Parameters
    ----------
    arrival
        ``Poisson(rate)``, the distribution of the gaps between arrivals, a ``Trace`` of them,
        ``TimeVarying`` or ``StateDependent``.
    service
        The distribution of a service time, a ``Trace``, ``TimeVarying`` or ``StateDependent``.
    servers
        A whole number, ``math.inf`` or a ``Schedule``. When a schedule falls, services under way
        finish, and none starts until fewer are in service than it allows.
    capacity
        The most customers present, those in service included. Further arrivals are lost.
    patience
        The distribution of how long a customer will wait before leaving unserved.

    Examples
    --------
    >>> queue = q.Queue(q.Poisson(3), q.Erlang(2, mean=1), servers=4, capacity=10)
    >>> queue
    Queue(M/E2/4/10, arrival=Poisson(3), service=Erlang(2, mean=1))
    >>> queue.load
    0.75
    """

    arrival: Any
    service: Any
    servers: Any = 1
    capacity: Any = math.inf
    patience: Any = None

    def __post_init__(self) -> None:
        changing = isinstance(self.service, TimeVarying | StateDependent)
        store(
            self,
            arrival=checked_arrival(self.arrival),
            service=self.service if changing else checked_duration("service", self.service),
            patience=checked_patience(self.patience),
            capacity=checks.whole_or_inf("capacity", self.capacity),
        )
        store(self, servers=checked_servers(self.servers, self.capacity))

    @property
    def load(self) -> float:
        """The work offered to each server per unit of time, when nothing changes with time."""
        if isinstance(self.servers, Schedule) or not (
            is_steady(self.arrival) and is_steady(self.service)
        ):
            raise UnsupportedError(f"{self.kendall} has no single load: its rates change.")
        return load_of(self.gap, self)

    @property
    def kendall(self) -> str:
        """The queue in Kendall's notation, such as ``M/E2/4/10``. Patience follows a plus."""
        return f"{self.arrival.kendall}/{kendall_of(self)}"

    def __repr__(self) -> str:
        return f"Queue({self.kendall}{given(self, 'arrival', 'service', 'servers', 'patience')})"


@dataclass(frozen=True, repr=False)
class Station:
    """One stage of a line or a network.

    Parameters
    ----------
    service
        The distribution of a service time, or a ``Trace``.
    servers
        A whole number, ``math.inf`` or a ``Schedule``, as for a ``Queue``.
    capacity
        The most customers present, those in service or blocked included.
    patience
        The distribution of how long a customer will wait here. Whoever gives up leaves the model,
        even a closed one, unless an ``OpenNetwork`` has it ``retry``.
    name
        What tables, plots and errors call the station.

    Examples
    --------
    >>> q.Station(q.Exponential(mean=2), capacity=3)
    Station(M/1/3, service=Exponential(mean=2))
    """

    service: Any
    servers: Any = 1
    capacity: Any = math.inf
    patience: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        store(self, capacity=checks.whole_or_inf("capacity", self.capacity))
        store(
            self,
            service=checked_duration("service", self.service),
            servers=checked_servers(self.servers, self.capacity),
            patience=checked_patience(self.patience),
            name=checked_name(self.name),
        )

    def __repr__(self) -> str:
        return f"Station({kendall_of(self)}{given(self, 'service', 'servers', 'patience', 'name')})"
