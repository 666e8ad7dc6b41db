"""The closure for one server feeding two: Section 4 of Glassey and Seshadri (chapter 6).

The state is a vector of three. Component 0 is the work at station 0, as a customer finds or leaves
it on arriving there. The others are the work at station 1 once station 0 has done that work.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qlib import checks
from qlib.closure.columns import fit_corner
from qlib.closure.flows import collect, in_units
from qlib.closure.masses import PointMasses, condense, empty
from qlib.closure.mixtures import VARIANTS
from qlib.closure.multi import add_service, fit_ordered, order
from qlib.models import Line
from qlib.results import FlowTimes

#: The refined grid's slices of station 0's work, station 1's least, and the step up to its other.
SLICES = (6, 6, 2)


def refusal(line: Line) -> str | None:
    """What the tandem closure cannot handle in ``line``, if anything."""
    if [station.servers for station in line.stations] != [1, 2]:
        return "a line other than one server feeding two"
    return None


def await_arrival(state: PointMasses, gap: PointMasses) -> PointMasses:
    """Pass a gap. Station 1 works on through any time for which station 0 stands idle.

    Parameters
    ----------
    state
        Three rows: the work at station 0, then at each server of station 1 once that is done.
    gap
        The time until the next arrival, from ``discretise``.

    Examples
    --------
    >>> from qlib.closure.masses import discretise
    >>> state = PointMasses(np.array([[1.0], [2.0], [5.0]]), np.ones(1))
    >>> await_arrival(state, discretise(q.Deterministic(2))).mean()
    array([0., 1., 4.])
    """
    points, times, weights = state.paired(gap)
    points[1:] -= np.maximum(times - points[0], 0)
    points[0] -= times
    return PointMasses(np.maximum(points, 0), weights)


def serve_first(state: PointMasses, service: PointMasses) -> PointMasses:
    """Add a service at station 0. Station 1 works on through that too.

    Parameters
    ----------
    state
        Three rows: the work at station 0, then at each server of station 1 once that is done.
    service
        The service time at station 0, from ``discretise``.

    Examples
    --------
    >>> from qlib.closure.masses import discretise
    >>> state = PointMasses(np.array([[1.0], [2.0], [5.0]]), np.ones(1))
    >>> serve_first(state, discretise(q.Deterministic(3))).mean()
    array([4., 0., 2.])
    """
    points, times, weights = state.paired(service)
    points[0] += times
    points[1:] = np.maximum(points[1:] - times, 0)
    return PointMasses(points, weights)


def states_seen(
    gap: PointMasses, first: PointMasses, second: PointMasses, variant: str
) -> Iterator[PointMasses]:
    """For each customer: the flow time at station 0, and the ordered work found at station 1."""
    # The paper's fit needs little more than the three moments of the service that it adds last.
    brief = condense(second.points[0], second.weights, np.array([0.5, 0.9]))
    state = empty(3)
    while True:
        state = serve_first(state, first)
        yield state
        if variant == "paper":
            state = await_arrival(order(fit_corner(add_service(state, brief, 1)), 1), gap)
        else:
            state = add_service(fit_ordered(state, SLICES, 1), second, 1)
            state = await_arrival(fit_ordered(order(state, 1), SLICES, 1), gap)
            state = fit_ordered(state, SLICES, 1)


def flow_times(line: Line, customers: int, initial: int, *, variant: str = "refined") -> FlowTimes:
    """The flow times through both stations of the first ``customers`` of a line that starts empty.

    ``details["station_mean"]`` holds the mean flow time at each station: customers by stations.

    Examples
    --------
    >>> lathe, ovens = q.Station(q.Exponential(mean=1)), q.Station(q.Exponential(mean=2), servers=2)
    >>> line = q.Line(q.Poisson(0.5), [lathe, ovens])
    >>> q.flow_times(line, customers=3, method="closure").mean.round(2)
    array([3.  , 3.33, 3.65])
    """
    checks.choice("variant", variant, VARIANTS)
    services = [station.service for station in line.stations]
    unit, (gap, first, second) = in_units(line.gap, *services)
    by_station = []

    def until_last_service() -> Iterator[PointMasses]:
        for state in states_seen(gap, first, second, variant):
            by_station.append(state.mean()[:2] * unit + [0, services[1].mean()])
            yield PointMasses((state.points[:1] + state.points[1]) * unit, state.weights)

    result = collect(until_last_service(), services[1], customers, variant)
    return replace(result, details={"station_mean": np.array(by_station)})
