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
    """The work vector once a customer has joined ``server``: by default the first."""
    points, times, weights = work.paired(service)
    points[server] += times
    return PointMasses(points, weights)


def subtract_gap(work: PointMasses, gap: PointMasses) -> PointMasses:
    """The work vector one gap later. Every server works through the same gap."""
    points, times, weights = work.paired(gap)
    return PointMasses(np.maximum(points - times, 0), weights)


def order(work: PointMasses, first: int = 0) -> PointMasses:
    """The work vector with its components from ``first`` on in increasing order."""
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
    """
    steps = work.points.copy()
    steps[first + 1 :] = np.diff(work.points[first:], axis=0)
    fit = fit_cells(PointMasses(steps, work.weights), slices)
    fit.points[first:] = np.cumsum(fit.points[first:], axis=0)
    return fit


def work_seen(
    gap: PointMasses, service: PointMasses, servers: int, variant: str
) -> Iterator[PointMasses]:
    """The ordered work vector that each customer finds. Its first component is the wait."""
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
