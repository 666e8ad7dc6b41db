"""Krivulin's equations as they are written, for reading and for checking (chapters 3 and 4).

Each function takes the gaps and the service times themselves, and none is fast. Customers count
from 1 in the formulas and from 0 in the arrays. A departure before the first counts as time 0.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.checks import Array


def single_server(gaps: ArrayLike, services: ArrayLike) -> Array:
    """Departures of a G/G/1 queue: ``D[n] = max(A[n], D[n - 1]) + S[n]``.

    Parameters
    ----------
    gaps, services
        Each customer's gap since the arrival before, and service time.

    Examples
    --------
    >>> single_server([1, 1, 5], [3, 2, 1])
    array([4., 6., 8.])
    """
    departures, last = [], 0.0
    for arrival, service in zip(np.cumsum(gaps), np.asarray(services), strict=True):
        last = max(arrival, last) + service
        departures.append(last)
    return np.array(departures, float)


def tandem(
    gaps: ArrayLike, services: ArrayLike, capacity: Sequence[float], blocking: str = "manufacturing"
) -> Array:
    """Departures, customers by stations, of single servers in series.

    Parameters
    ----------
    gaps, services
        The gaps between arrivals, and the service times: customers by stations.
    capacity
        The capacity of each station. The first is unlimited, whatever ``capacity[0]``.
    blocking
        ``"manufacturing"`` or ``"communication"``.

    Examples
    --------
    >>> tandem([1, 0], [[1, 5], [1, 1]], [math.inf, 1])
    array([[2., 7.],
           [7., 8.]])
    """
    return tandem_slopes(gaps, services, capacity, blocking)[..., 0]


def tandem_slopes(
    gaps: ArrayLike, services: ArrayLike, capacity: Sequence[float], blocking: str = "manufacturing"
) -> Array:
    """Each departure of ``tandem``, followed on the last axis by its derivatives.

    Derivative i is by a factor, now 1, on all of station i's services. A sum adds the derivatives
    of its terms, and a maximum takes those of the winner.

    Parameters
    ----------
    gaps, services, capacity, blocking
        As for ``tandem``.

    Examples
    --------
    >>> tandem_slopes([1, 0], [[1, 5], [1, 1]], [math.inf, 1])[-1, -1]
    array([8., 1., 6.])
    """
    s = np.asarray(services, float)
    stations = s.shape[1]
    d, unit = np.zeros((*s.shape, 1 + stations)), np.eye(1 + stations)

    def departure(n: float, i: int) -> Array:
        return d[int(n), i] if n >= 0 else np.zeros(1 + stations)

    def latest(*epochs: Array) -> Array:
        return max(epochs, key=lambda epoch: epoch[0])

    for n, arrival in enumerate(np.cumsum(gaps)):
        for i in range(stations):
            ready = latest(d[n, i - 1] if i else arrival * unit[0], departure(n - 1, i))
            room = departure(n - capacity[i + 1] if i + 1 < stations else -1, i + 1)
            service = s[n, i] * (unit[0] + unit[1 + i])
            if blocking == "manufacturing":
                d[n, i] = latest(ready + service, room)
            else:
                d[n, i] = latest(ready, room) + service
    return d


def nth_smallest(times: Sequence[Any], n: int) -> float:
    """The least, over all subsets of ``n`` times, of the subset's greatest. With none, ``inf``.

    >>> nth_smallest([5, 1, 3], 2)
    3
    """
    return min(map(max, itertools.combinations(times, n)), default=math.inf)


def multi_server(gaps: ArrayLike, services: ArrayLike, servers: int) -> tuple[Array, Array]:
    """Each customer's completion in a G/G/c queue, and the same times in order of happening.

    Parameters
    ----------
    gaps, services
        Each customer's gap since the arrival before, and service time.
    servers
        The number of servers, c.

    Examples
    --------
    >>> multi_server([1, 1, 1], [5, 2, 1], servers=2)
    (array([6., 4., 5.]), array([4., 5., 6.]))
    """
    completions: list[float] = []

    def departure(n: int) -> float:
        if n < 1:
            return 0.0
        earlier, newest = completions[: n + servers - 2], completions[n + servers - 2 :][:1]
        return min([nth_smallest(earlier, n), *newest])

    for n, (arrival, service) in enumerate(zip(np.cumsum(gaps), np.asarray(services), strict=True)):
        completions.append(max(arrival, departure(n + 1 - servers)) + service)
    departures = [departure(n + 1) for n in range(len(completions))]
    return np.array(completions, float), np.array(departures, float)


def closed_tandem(services: ArrayLike, population: Sequence[int]) -> Array:
    """Departures, visits by stations, of single servers in a loop.

    Parameters
    ----------
    services
        The service times: visits by stations.
    population
        How many customers start at each station.

    Examples
    --------
    >>> closed_tandem([[1, 2], [1, 2]], [1, 0])
    array([[1., 3.],
           [4., 6.]])
    """
    s = np.asarray(services, float)
    d, stations = np.zeros(s.shape), s.shape[1]
    # An empty station's first departure needs that of the one before, so begin at an occupied one.
    first = int(np.flatnonzero(population)[0])
    for n in range(len(s)):
        for i in [*range(first, stations), *range(first)]:
            arrival = d[n - population[i], i - 1] if n >= population[i] else 0.0
            d[n, i] = max(arrival, d[n - 1, i] if n else 0.0) + s[n, i]
    return d


def routed(
    services: ArrayLike, routing: Sequence[Sequence[int]], population: Sequence[int]
) -> Array:
    """Departures, visits by stations, of single servers with cyclic routes.

    The equations are swept until nothing changes, from every time being ``inf``. A station serves
    only the visits that ``services`` lists, and one that never happens stays ``inf``.

    Parameters
    ----------
    services
        The service times: visits by stations.
    routing, population
        As for ``Network``.

    Examples
    --------
    >>> routed([[1, 2], [1, 2]], [[1], [0]], [1, 0])
    array([[1., 3.],
           [4., 6.]])
    """
    s = np.asarray(services, float)
    d, before = np.full(s.shape, math.inf), None
    while not np.array_equal(d, before):  # type: ignore[arg-type]
        before = d.copy()
        for to, present in enumerate(population):
            sent = [
                d[n, i] for n, i in np.ndindex(s.shape) if routing[i][n % len(routing[i])] == to
            ]
            for n in range(len(s)):
                arrival = 0.0 if n < present else nth_smallest(sent, n + 1 - present)
                d[n, to] = max(arrival, d[n - 1, to] if n else 0.0) + s[n, to]
    return d
