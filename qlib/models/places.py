"""Any model as a list of places, which are the columns of its results.

A place is a queue, a station of a line or a network, or a class at a priority queue.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import Poisson
from qlib.errors import ModelError
from qlib.models.lines import ClosedLine, Line, Network
from qlib.models.networks import OpenNetwork
from qlib.models.parts import MAX_COUNT, called, one_each
from qlib.models.priorities import PriorityQueue
from qlib.models.queues import Queue

#: The models with fixed routes and blocking, whose steady state is a ``LineState``.
Lined = Line | ClosedLine | Network
Model = Queue | Lined | OpenNetwork | PriorityQueue


class Place(NamedTuple):
    """``arrival`` is from outside, or ``None``. Classes share ``servers`` and ``capacity``."""

    arrival: Any
    service: Any
    servers: Any
    capacity: Any
    patience: Any
    name: str | None
    #: What a message calls it.
    label: str

    def alone(self, arrival: Any = None) -> Queue:
        """The place as a queue of its own. What comes to it matters only if it is given."""
        return Queue(arrival or Poisson(1), *self[1:5])


def check_model(model: object) -> None:
    """Refuse whatever is not a model."""
    if not isinstance(model, Model):
        raise ModelError(
            "model must be a Queue, Line, ClosedLine, Network, OpenNetwork or PriorityQueue, not "
            f"{checks.shown(model)}."
        )


def stations_of(model: Model) -> tuple[Any, ...]:
    """The stations of ``model``. A queue, with or without classes, is its own one station."""
    return (model,) if isinstance(model, Queue | PriorityQueue) else tuple(model.stations)


def places_of(model: Model) -> list[Place]:
    """The stations of ``model``, or its classes."""
    members: Any = stations_of(model)
    doors = {0: model.arrival} if isinstance(model, Queue | Line) else {}
    if isinstance(model, OpenNetwork):
        doors = dict(model.arrivals)
    elif isinstance(model, PriorityQueue):
        members = model.classes
        doors = {k: each.arrival for k, each in enumerate(members)}
    places = []
    for i, each in enumerate(members):
        station = model if isinstance(model, PriorityQueue) else each
        name = getattr(each, "name", None)
        own = each.service, station.servers, station.capacity, each.patience
        places.append(Place(doors.get(i), *own, name, called(_noun(model), i, name)))
    return places


def chances_of(model: Model) -> tuple[Array, Array]:
    """From each place to each: the share of those served who go on, and of those who are not."""
    if isinstance(model, OpenNetwork):
        return model.chances
    count = len(places_of(model))
    routing, retry = np.zeros((2, count, count))
    if isinstance(model, Network):
        for row, cycle in zip(routing, model.routing, strict=True):
            row += np.bincount(cycle, minlength=count) / len(cycle)
    elif isinstance(model, Line | ClosedLine):
        routing += np.eye(count, k=1)
        routing[-1, 0] = isinstance(model, ClosedLine)
    return routing, retry


def labels(model: Model) -> dict[str, Any]:
    """For a result: the ``names`` of the places, and what they are. One without has its number."""
    if isinstance(model, Queue):
        return {}
    given = [each.name for each in places_of(model)]
    names = [
        i if name is None else f"{name} {i}" if given.count(name) > 1 else name
        for i, name in enumerate(given)
    ]
    return {"names": tuple(names), "_noun": _noun(model)}


def _noun(model: Model) -> str:
    return "class" if isinstance(model, PriorityQueue) else "station"


@dataclass(frozen=True)
class Settled:
    """A start from the cycle that repeats for ever, or with no ``period`` from the steady state."""

    period: float = 0.0
    #: A queue with constant rates that is about as full, and about as slow to settle.
    like: Any = None


Initial = int | Settled


def checked_initial(model: object, value: Any) -> int:
    """The number of initial customers, who must fit in the first station."""
    initial = checks.whole("initial", value, minimum=0)
    checks.size("initial", initial, MAX_COUNT, "customers", "Start with fewer.")
    first = model.stations[0] if isinstance(model, Line) else model
    if initial > (capacity := getattr(first, "capacity", math.inf)):
        raise ModelError(f"initial must be at most the capacity, {capacity}, not {initial}.")
    return initial


def checked_crowd(model: Model, value: Any) -> tuple[int, ...]:
    """The number at each place at time 0. One number is that at the first."""
    places = places_of(model)
    if not isinstance(value, Iterable) or checks.is_number(value):
        value = [checks.whole("initial", value, minimum=0)] + [0] * (len(places) - 1)
    noun = "classes" if isinstance(model, PriorityQueue) else "stations"
    crowd = tuple(
        checks.whole(f"initial for {place.label}", count, minimum=0)
        for place, count in zip(places, one_each("initial", value, len(places), noun), strict=True)
    )
    checks.size("initial", sum(crowd), MAX_COUNT, "customers", "Start with fewer.")
    for place, count in zip(places, crowd, strict=True):
        shared = isinstance(model, PriorityQueue)
        if (present := sum(crowd) if shared else count) > place.capacity:
            where = "in all" if shared else f"at {place.label}"
            raise ModelError(
                f"initial has {present} {where}, above the capacity of {place.capacity}."
            )
    if not isinstance(model, ClosedLine | Network):
        return crowd
    if any(crowd) and sum(crowd) != sum(model.population):
        raise ModelError(
            f"A closed model starts from its population, {list(model.population)}. initial may "
            f"only spread as many customers in another way, and has {sum(crowd)}."
        )
    return crowd if any(crowd) else tuple(model.population)
