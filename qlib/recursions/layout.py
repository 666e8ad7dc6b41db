"""Any model of fixed stations as the arrays that the compiled loops read."""

import math
from typing import Any, NamedTuple

import numpy as np

from qlib.distributions import Distribution, Empirical, PhaseType, Trace
from qlib.models import ClosedLine, Line, Model, Network, stations_of

Ints = np.ndarray

#: Stands for an unlimited count among whole numbers.
UNLIMITED = 2**60
#: Where customers come from and go to in an open model.
OUTSIDE = -1


class Layout(NamedTuple):
    """The stations and the routes between them."""

    servers: Ints
    capacity: Ints
    population: Ints
    #: Station i's cycle of destinations is ``routes[first_route[i]:first_route[i + 1]]``.
    routes: Ints
    first_route: Ints
    communication: bool
    #: Whether arrivals stop while the first station is full, instead of being drawn and lost.
    pausing: bool


def routing_of(model: Model) -> list[list[int]]:
    """Each station's cycle of destinations."""
    if isinstance(model, Network):
        return [list(row) for row in model.routing]
    end = 0 if isinstance(model, ClosedLine) else OUTSIDE
    return [[to] for to in [*range(1, len(stations_of(model))), end]]


def is_poisson(model: Any) -> bool:
    """Whether the arrivals are a Poisson process of constant rate."""
    gap = getattr(model, "gap", None)
    return isinstance(gap, PhaseType) and gap.phases == 1


def is_varied(model: Model) -> bool:
    """Whether two replications of ``model`` can differ."""
    laws = [each.service for each in stations_of(model)]
    laws += [getattr(model, name, None) for name in ("arrival", "patience")]
    return any(is_random(law) for law in laws if law is not None)


def is_random(law: Distribution) -> bool:
    """Whether two replications can draw different times from ``law``."""
    if isinstance(law, Empirical):
        return not isinstance(law, Trace) and law.samples.min() < law.samples.max()
    return True


def layout_of(model: Model, pausing: bool = False) -> Layout:
    """The arrays for ``model``. A station has no use for more servers than places."""
    stations, routing = stations_of(model), routing_of(model)
    return Layout(
        servers=np.array([min(each.servers, each.capacity, UNLIMITED) for each in stations], "i8"),
        capacity=np.array([min(each.capacity, UNLIMITED) for each in stations], "i8"),
        population=np.array(getattr(model, "population", [0] * len(stations)), "i8"),
        routes=np.concatenate(routing).astype("i8"),
        first_route=np.cumsum([0, *map(len, routing)], dtype="i8"),
        communication=isinstance(model, Line) and model.blocking == "communication",
        pausing=pausing and stations[0].capacity < math.inf,
    )


def reachable(routing: list[list[int]], starts: Any) -> set[int]:
    """The stations that a customer at one of ``starts`` can come to, those included."""
    found = {int(i) for i in starts}
    new = set(found)
    while new := {to for i in new for to in routing[i]} - found - {OUTSIDE}:
        found |= new
    return found
