"""Any model as sources, stations, routes and classes, and the arrays in which the loop reads it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from qlib.checks import Array
from qlib.compiled import record
from qlib.distributions import Deterministic, StateDependent, Trace
from qlib.errors import UnsupportedError
from qlib.events.routing import OUTSIDE, Routes, at_random, in_turn
from qlib.models import (
    BLOCKING,
    ClosedLine,
    Line,
    Model,
    Network,
    OpenNetwork,
    PriorityQueue,
    between_arrivals,
    places_of,
    stations_of,
)
from qlib.sampling.laws import is_poisson, is_timed, prepared
from qlib.sampling.rates import Rates
from qlib.sampling.shifts import UNLIMITED, shifts_of
from qlib.sampling.streams import GAPS, PATIENCE, SERVICES

#: In place of a stream's number: no law, or a law whose rates follow the clock or the queue.
NO_LAW, BY_TIME, BY_NUMBER = -1, -2, -3


@dataclass(frozen=True)
class Source:
    """Arrivals from outside, at one station and of one class."""

    gap: Any
    station: int = 0
    klass: int = 0
    #: The chances that an arrival brings 1, 2, 3, ... customers.
    batch: Sequence[float] = (1.0,)
    #: Whether the gaps have no memory, so that arrivals may pause while they would all be lost.
    memoryless: bool = False


@dataclass(frozen=True)
class Node:
    """A station, with a law of service and of patience (or ``None``) for each class."""

    shifts: Array
    services: Sequence[Any]
    patience: Sequence[Any]
    capacity: float = math.inf
    preemptive: bool = False
    population: int = 0


@dataclass(frozen=True)
class Design:
    """A model as the loop sees it. Only the first service may change its rates."""

    sources: Sequence[Source]
    nodes: Sequence[Node]
    #: What an error calls each place.
    names: Sequence[str]
    #: Where customers go after service, and after giving up or being turned away.
    routes: Routes
    retries: Routes
    #: ``"manufacturing"``, ``"communication"``, or ``None`` if a full station turns everyone away.
    blocking: str | None = None
    #: Whether the sources stand for the unlimited populations of a closed model.
    supplied: bool = False

    @property
    def closed(self) -> bool:
        return self.supplied or not self.sources


def design_of(model: Model, times: Array | None = None, resolution: float | None = None) -> Design:
    """The design of ``model``. ``times`` and ``resolution`` are those of ``Rates``."""
    if isinstance(model, Line) and isinstance(model.gap, StateDependent):
        raise UnsupportedError(f"A Line cannot be simulated with {model.gap!r} arrivals.")
    stations, places = stations_of(model), places_of(model)
    classes = len(places) // len(stations)
    ready = cache(partial(prepared, model=model, times=times, resolution=resolution))
    population = getattr(model, "population", [0] * len(stations))
    # An unlimited population is a source that fills each server the moment it falls free.
    supplied = [i for i, count in enumerate(population) if count == math.inf]
    sources = [Source(Deterministic(0), i, memoryless=True) for i in supplied]
    for j, law in enumerate(each.arrival for each in places):
        if law is not None:
            gap = ready(law) if is_timed(law) else between_arrivals(law)
            sizes = getattr(law, "batch", None) or (1.0,)
            sources.append(Source(gap, *divmod(j, classes), sizes, is_poisson(model)))
    nodes = [
        Node(
            shifts_of(station),
            [prepared(each.service, model, times, resolution) for each in own],
            [each.patience for each in own],
            station.servers if i in supplied else station.capacity,
            getattr(station, "preemptive", False),
            population=0 if i in supplied else population[i],
        )
        for i, station in enumerate(stations)
        for own in [places[i * classes : (i + 1) * classes]]
    ]
    names = [each.label for each in places]
    if isinstance(model, OpenNetwork):
        routes, retries = map(at_random, model.chances)
        return Design(sources, nodes, names, routes, retries)
    leave = in_turn([[OUTSIDE]] * len(nodes))
    blocking = None if isinstance(model, PriorityQueue) else getattr(model, "blocking", BLOCKING[0])
    cycles = [[OUTSIDE if to in supplied else to for to in row] for row in cycles_of(model)]
    return Design(sources, nodes, names, in_turn(cycles), leave, blocking, bool(supplied))


def cycles_of(model: Model) -> Sequence[Sequence[int]]:
    """Each station's cycle of destinations."""
    if isinstance(model, Network):
        return model.routing
    end = 0 if isinstance(model, ClosedLine) else OUTSIDE
    return [[to] for to in [*range(1, len(stations_of(model))), end]]


#: A station's sources and shifts are ranges. ``most`` is its greatest number of servers.
NODE = record("capacity most preemptive first_source end_source first_shift end_shift")
SOURCE = record("station klass stream memoryless first_size end_size")


class Layout(NamedTuple):
    """A design in arrays. A law is the number of its stream of random times."""

    sources: Any
    nodes: Any
    #: Stations by classes.
    service: Any
    patience: Any
    #: For each stream, whether it is a ``Trace``.
    traced: Any
    shifts: Array
    batch_sizes: Array
    routes: Routes
    retries: Routes
    blocking: bool
    closed: bool
    #: Whether a service reserves a place at the next station before it starts.
    reserving: bool
    #: Whether those in service must be listed, so that one of them can be chosen.
    listing: bool


class Demand(NamedTuple):
    """A stream that a layout draws on, and what an error calls it."""

    law: Any
    kind: int
    place: int
    name: str


def layout_of(design: Design) -> tuple[Layout, list[Demand]]:
    """The arrays for ``design``, and its streams."""
    demands: list[Demand] = []

    def stream(law: Any, kind: int, place: int, name: str) -> int:
        if law is None or isinstance(law, StateDependent):
            return NO_LAW if law is None else BY_NUMBER
        if isinstance(law, Rates) and kind == SERVICES:
            return BY_TIME
        demands.append(Demand(law, kind, place, name))
        return len(demands) - 1

    sources = sorted(design.sources, key=lambda source: source.station)
    sizes = np.cumsum([0, *(len(source.batch) for source in sources)])
    source_rows = [
        (each.station, each.klass, stream(each.gap, GAPS, j, "gaps"), each.memoryless, *span)
        for j, each in enumerate(sources)
        for span in [sizes[j : j + 2]]
    ]
    count, classes = len(design.nodes), len(design.nodes[0].services)
    entries = np.searchsorted([source.station for source in sources], np.arange(count + 1))
    shifts = np.cumsum([0, *(node.shifts.shape[1] for node in design.nodes)])
    node_rows = []
    service, patience = np.zeros((2, count, classes), "i8")
    for i, node in enumerate(design.nodes):
        limits = min(node.capacity, UNLIMITED), int(node.shifts[1, -1]), node.preemptive
        node_rows.append((*limits, *entries[i : i + 2], *shifts[i : i + 2]))
        for k in range(classes):
            place = i * classes + k
            service[i, k] = stream(
                node.services[k], SERVICES, place, f"{design.names[place]}'s services"
            )
            patience[i, k] = stream(node.patience[k], PATIENCE, place, "patience")
    layout = Layout(
        sources=np.array(source_rows, SOURCE),
        nodes=np.array(node_rows, NODE),
        service=service,
        patience=patience,
        traced=np.array([isinstance(each.law, Trace) for each in demands], bool),
        shifts=np.hstack([node.shifts for node in design.nodes]),
        batch_sizes=np.array([chance for source in sources for chance in source.batch], float),
        routes=design.routes,
        retries=design.retries,
        blocking=design.blocking is not None,
        closed=design.closed,
        reserving=design.blocking == "communication",
        listing=BY_NUMBER in service or any(node.preemptive for node in design.nodes),
    )
    return layout, demands
