"""The closure for two or three servers: Section 3 of Glassey and Seshadri (chapter 6)."""

from collections.abc import Iterator

import numpy as np

from qlib.closure.cells import fit_cells
from qlib.closure.columns import fit_corner
from qlib.closure.flows import collect, in_units
from qlib.closure.masses import PointMasses, empty
from qlib.models import Queue
from qlib.results import FlowTimes

#: The refined grid's slices of the least work, and of each step up to the next server's.
SLICES = {2: (12, 6), 3: (7, 3, 3)}


def add_service(work: PointMasses, service: PointMasses, server: int = 0) -> PointMasses:
    """The work vector once a customer has joined ``server``: by default the first.

    Parameters
    ----------
    work
        The work at each server, a row for each.
    service
        The customer's service time, from ``discretise``.
    server
        The row that gains the service.

    Examples
    --------
    >>> from qlib.closure.masses import discretise
    >>> add_service(empty(2), discretise(q.Deterministic(3))).mean()
    array([3., 0.])
    """
    points, times, weights = work.paired(service)
    points[server] += times
    return PointMasses(points, weights)


def subtract_gap(work: PointMasses, gap: PointMasses) -> PointMasses:
    """The work vector one gap later. Every server works through the same gap.

    Parameters
    ----------
    work
        The work at each server, a row for each.
    gap
        The time until the next arrival, from ``discretise``.

    Examples
    --------
    >>> from qlib.closure.masses import discretise
    >>> work = PointMasses(np.array([[1.0], [5.0]]), np.ones(1))
    >>> subtract_gap(work, discretise(q.Deterministic(2))).mean()
    array([0., 3.])
    """
    points, times, weights = work.paired(gap)
    return PointMasses(np.maximum(points - times, 0), weights)


def order(work: PointMasses, first: int = 0) -> PointMasses:
    """The work vector with its components from ``first`` on in increasing order.

    Parameters
    ----------
    work
        The work at each server, a row for each.
    first
        How many rows stay where they are.

    Examples
    --------
    >>> order(PointMasses(np.array([[5.0], [1.0]]), np.ones(1))).mean()
    array([1., 5.])
    """
    points = work.points.copy()
    # For so few components, exchanges of whole rows are far quicker than a sort of each column.
    for end in range(len(points), first, -1):
        for i in range(first, end - 1):
            low, high = points[i], points[i + 1]
            points[i], points[i + 1] = np.minimum(low, high), np.maximum(low, high)
    return PointMasses(points, work.weights)


def fit_ordered(work: PointMasses, slices: tuple[int, ...], first: int = 0) -> PointMasses:
    """The refined fit of a vector whose components from ``first`` on are in increasing order.

    The grid is laid over the steps between them, which stay small however long the queue is.

    Parameters
    ----------
    work
        The law to be replaced.
    slices
        Into how many slices each axis is cut, as for ``fit_cells``.
    first
        The first of the ordered components.

    Examples
    --------
    >>> from qlib.closure.masses import discretise
    >>> service = discretise(q.Exponential(mean=1))
    >>> work = order(add_service(add_service(empty(2), service), service, 1))
    >>> fit = fit_ordered(work, slices=(2, 2))
    >>> fit.weights.size < work.weights.size, fit.mean().round(2)
    (True, array([0.5, 1.5]))
    """
    steps = work.points.copy()
    steps[first + 1 :] = np.diff(work.points[first:], axis=0)
    fit = fit_cells(PointMasses(steps, work.weights), slices)
    fit.points[first:] = np.cumsum(fit.points[first:], axis=0)
    return fit


def work_seen(
    gap: PointMasses, service: PointMasses, servers: int, variant: str
) -> Iterator[PointMasses]:
    """The ordered work vector that each customer finds. Its first component is the wait.

    Parameters
    ----------
    gap, service
        The two laws, from ``discretise``.
    servers
        2 or 3.
    variant
        ``"paper"`` or ``"refined"``.

    Examples
    --------
    >>> from qlib.closure.masses import discretise
    >>> gap, service = discretise(q.Deterministic(1)), discretise(q.Deterministic(3))
    >>> seen = work_seen(gap, service, 2, "refined")
    >>> [next(seen).mean().tolist() for customer in range(3)]
    [[0.0, 0.0], [0.0, 2.0], [1.0, 2.0]]
    """
    work = empty(servers)
    while True:
        yield work
        if variant == "paper":
            joined = order(fit_corner(add_service(work, service)))
        else:
            work = fit_ordered(work, SLICES[servers])
            joined = fit_ordered(order(add_service(work, service)), SLICES[servers])
        work = subtract_gap(joined, gap)


def flow_times(queue: Queue, customers: int, variant: str) -> FlowTimes:
    """The flow times of the first ``customers`` of a GI/G/2 or GI/G/3 queue that starts empty."""
    unit, (gap, service) = in_units(queue.gap, queue.service)
    seen = work_seen(gap, service, queue.servers, variant)
    waits = (PointMasses(work.points[:1] * unit, work.weights) for work in seen)
    return collect(waits, queue.service, customers, variant)
