"""One station, at which some kinds of customer go before others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlib import checks
from qlib.errors import ModelError
from qlib.models.parts import (
    all_of,
    checked_duration,
    checked_name,
    checked_patience,
    checked_servers,
    checked_stream,
    given,
    kendall_of,
    store,
)


@dataclass(frozen=True, repr=False)
class CustomerClass:
    """One kind of customer in a ``PriorityQueue``.

    Parameters
    ----------
    arrival
        ``Poisson``, a distribution of gaps, a ``Trace`` or ``TimeVarying``.
    service
        The distribution of a service time, or a ``Trace``.
    patience
        The distribution of how long a customer will wait in all, before and between its services.
    name
        What tables, plots and errors call the class.

    Examples
    --------
    >>> q.CustomerClass(q.Poisson(2), q.Exponential(mean=0.25), name="urgent")
    CustomerClass(M/M, arrival=Poisson(2), service=Exponential(mean=0.25), name='urgent')
    """

    arrival: Any
    service: Any
    patience: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        store(
            self,
            arrival=checked_stream(self.arrival),
            service=checked_duration("service", self.service),
            patience=checked_patience(self.patience),
            name=checked_name(self.name),
        )

    def __repr__(self) -> str:
        laws = f"{self.arrival.kendall}/{self.service.kendall}"
        return f"CustomerClass({laws}{given(self, 'arrival', 'service', 'patience', 'name')})"


@dataclass(frozen=True, repr=False)
class PriorityQueue:
    """One station that serves earlier classes first, and each class in order of arrival.

    Parameters
    ----------
    classes
        Each a ``CustomerClass``, the most urgent first.
    servers
        A whole number, ``math.inf`` or a ``Schedule``, as for a ``Queue``.
    capacity
        The most customers present, of all classes together. Further arrivals of any class are lost.
    preemptive
        Whether a customer takes the server of one from a later class, the last to have started
        of the last class in service. That one goes to the front of its class, and later resumes.

    Examples
    --------
    >>> kind = q.CustomerClass(q.Poisson(0.4), q.Exponential(mean=1))
    >>> q.steady_state(q.PriorityQueue([kind, kind])).mean_wait.round(4)
    array([1.3333, 6.6667])
    """

    classes: Sequence[CustomerClass]
    servers: Any = 1
    capacity: Any = math.inf
    preemptive: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.preemptive, bool | np.bool_):
            raise ModelError(f"preemptive must be True or False, not {self.preemptive!r}.")
        store(
            self,
            classes=all_of(CustomerClass, "classes", self.classes),
            capacity=checks.whole_or_inf("capacity", self.capacity),
            preemptive=bool(self.preemptive),
        )
        store(self, servers=checked_servers(self.servers, self.capacity))

    def __repr__(self) -> str:
        arrivals = ",".join(each.arrival.kendall for each in self.classes)
        services = ",".join(each.service.kendall for each in self.classes)
        shape = f"{arrivals}/{kendall_of(self, services)}"
        return f"PriorityQueue({shape}{given(self, 'servers', 'preemptive')})"
