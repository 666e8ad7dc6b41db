"""Stations with fixed routes, at which a full station blocks the one before it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qlib import checks
from qlib.distributions import Schedule
from qlib.errors import ModelError, UnsupportedError, warn_approximation
from qlib.models.parts import (
    Open,
    all_of,
    checked_arrival,
    is_steady,
    joined,
    listed,
    load_of,
    one_each,
    store,
)
from qlib.models.queues import Station

BLOCKING = ("manufacturing", "communication")


@dataclass(frozen=True, repr=False)
class Line(Open):
    """Stations in series. Arrivals to a full first station are lost.

    Parameters
    ----------
    arrival
        ``Poisson(rate)``, the distribution of the gaps between arrivals, or a ``Trace`` of them.
    stations
        The stations, in the order in which customers visit them.
    blocking
        What a full station does to the one before it. Under ``"manufacturing"`` a finished
        customer holds its server until there is room. Under ``"communication"`` a service does
        not start until there is room.

    Examples
    --------
    >>> machine = q.Exponential(mean=1)
    >>> q.Line(q.Poisson(0.5), [q.Station(machine), q.Station(machine, capacity=3)])
    Line(M/M/1 → M/1/3, arrival=Poisson(0.5), blocking='manufacturing')
    """

    arrival: Any
    stations: Sequence[Station]
    blocking: str = "manufacturing"

    def __post_init__(self) -> None:
        store(
            self,
            arrival=checked_arrival(self.arrival),
            stations=all_of(Station, "stations", self.stations),
        )
        checks.choice("blocking", self.blocking, BLOCKING)

    @property
    def load(self) -> float:
        """The work offered to each server of the busiest station, blocking left aside."""
        shifts = any(isinstance(each.servers, Schedule) for each in self.stations)
        if shifts or not is_steady(self.arrival):
            raise UnsupportedError(f"{self.kendall} has no single load: its rates change.")
        return max(load_of(self.gap, each) for each in self.stations)

    @property
    def kendall(self) -> str:
        """The line in Kendall's notation, station by station."""
        return f"{self.arrival.kendall}/{joined(self.stations, ' → ')}"

    def __repr__(self) -> str:
        return f"Line({self.kendall}, arrival={self.arrival!r}, blocking={self.blocking!r})"


@dataclass(frozen=True, repr=False)
class ClosedLine:
    """Stations in a loop: whoever leaves the last joins the first.

    Parameters
    ----------
    stations
        The stations, in order.
    population
        How many customers start at each station.

    Examples
    --------
    >>> q.ClosedLine([q.Station(q.Exponential(mean=1))] * 2, population=[3, 0])
    ClosedLine(M/1 → M/1, population=[3, 0])
    """

    stations: Sequence[Station]
    population: Sequence[int]

    def __post_init__(self) -> None:
        store(self, stations=all_of(Station, "stations", self.stations))
        store(self, population=_population(self.population, self.stations, checks.whole))

    def __repr__(self) -> str:
        return f"ClosedLine({joined(self.stations, ' → ')}, population={list(self.population)})"


@dataclass(frozen=True, repr=False)
class Network:
    """A closed network in which each station sends its departures along a fixed cycle of routes.

    Parameters
    ----------
    stations
        The stations, which count from 0.
    routing
        ``routing[i]`` lists where station i's successive departures go. The list repeats.
    population
        How many customers start at each station. With ``math.inf`` a station never runs short, so
        it is a source, and whoever is sent to it has in effect left.

    Examples
    --------
    >>> desk = q.Station(q.Exponential(mean=1))
    >>> q.Network([desk] * 3, routing=[[1, 2], [0], [0]], population=[2, 0, 0])
    Network(M/1, M/1, M/1, routing=[[1, 2], [0], [0]], population=[2, 0, 0])
    """

    stations: Sequence[Station]
    routing: Sequence[Sequence[int]]
    population: Sequence[Any]

    def __post_init__(self) -> None:
        store(self, stations=all_of(Station, "stations", self.stations))
        count, routing = len(self.stations), []
        for i, row in enumerate(one_each("routing", self.routing, count)):
            name = f"routing[{i}]"
            entry = f"{name} is a cycle of stations, not a row of chances: each entry"
            routing.append(tuple(checks.whole(entry, to, minimum=0) for to in listed(name, row)))
            if max(routing[-1]) >= count:
                raise ModelError(
                    f"{name} names station {max(routing[-1])}, but stations count from 0 to "
                    f"{count - 1}."
                )
        population = _population(self.population, self.stations, checks.whole_or_inf)
        store(self, routing=tuple(routing), population=population)
        if count > 1 and all(len(row) == count and sum(row) <= 1 for row in routing):
            warn_approximation(
                "routing looks like a matrix of chances, but is read as cycles: station 0 sends "
                f"its departures to stations {list(routing[0])} in turn. To send them all to "
                "station j, write [j]. If the cycles are meant, write one of them out twice. For "
                "routes by chance, use OpenNetwork."
            )

    def __repr__(self) -> str:
        return (
            f"Network({joined(self.stations, ', ')}, routing={list(map(list, self.routing))}, "
            f"population={list(self.population)})"
        )


def _population(values: Any, stations: Sequence[Station], check: Any) -> tuple[Any, ...]:
    numbers = one_each("population", values, len(stations))
    counts = tuple(check(f"population[{i}]", n, minimum=0) for i, n in enumerate(numbers))
    for i, (count, station) in enumerate(zip(counts, stations, strict=True)):
        if count > station.capacity:
            raise ModelError(
                f"population[{i}] is {count}, above that station's capacity of {station.capacity}."
            )
        if count == math.inf and (station.servers == math.inf or not station.service.mean()):
            raise ModelError(
                f"population[{i}] is inf, and that station would release all of it at once. Limit "
                "its servers, and let its service take time."
            )
        if count == math.inf and (isinstance(station.servers, Schedule) or station.patience):
            raise ModelError(
                f"population[{i}] is inf, so that station is a source. Give it a fixed number of "
                "servers, and no patience."
            )
    if not any(counts):
        raise ModelError("population must hold at least one customer.")
    return counts
