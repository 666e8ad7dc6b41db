"""From a model to point masses, lap after lap, and from point masses back to flow times."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from qlib.checks import Array
from qlib.closure.many_servers import paper, refined
from qlib.closure.many_servers.guards import fit_corner
from qlib.closure.masses import PointMasses, condense, discretise, empty
from qlib.distributions import Distribution, PhaseType
from qlib.distributions.tables import tabulate
from qlib.models import Line, Queue, stations_of

#: Where the time before the last service is sliced, to be kept for ``cdf`` and ``quantile``.
_CUTS = ndtr(np.linspace(-2.5, 4.5, 47))


def work_seen(
    gap: PointMasses, service: PointMasses, servers: int, variant: str
) -> Iterator[PointMasses]:
    """The ordered work that each customer finds at 2 or 3 ``servers``, by either ``variant``.

    Its first component is the wait. ``gap`` and ``service`` come from ``discretise``.

    Examples
    --------
    >>> gap, service = discretise(q.Deterministic(1)), discretise(q.Deterministic(3))
    >>> seen = work_seen(gap, service, 2, "refined")
    >>> [next(seen).mean().tolist() for customer in range(3)]
    [[0.0, 0.0], [0.0, 2.0], [1.0, 2.0]]
    """
    lap = partial(paper.lap, fit=fit_corner) if variant == "paper" else refined.lap
    work = empty(servers)
    while True:
        yield work
        work = lap(work, service, gap)


def tandem_states(
    gap: PointMasses, first: PointMasses, second: PointMasses, variant: str
) -> Iterator[PointMasses]:
    """For each customer: the flow time at station 0, and the ordered work found at station 1."""
    lap = partial(paper.tandem_lap, fit=fit_corner) if variant == "paper" else refined.tandem_lap
    if variant == "paper":  # its fit needs little more than three moments of the service added last
        second = condense(second.points[0], second.weights, np.array([0.5, 0.9]))
    state = empty(3)
    while True:
        state = paper.serve_first(state, first)
        yield state
        state = lap(state, second, gap)


def delays(
    model: Queue | Line, variant: str
) -> Iterator[tuple[Array, float, Callable[[Array], Array]]]:
    """For each customer: the mean delay by station, its variance, and the flow time's cdf."""
    services = [station.service for station in stations_of(model)]
    unit = max(law.mean() for law in (model.gap, *services)) or 1.0
    gap, *served = (_in_units(law, unit) for law in (model.gap, *services))
    if isinstance(model, Queue):
        states = work_seen(gap, served[0], model.servers, variant)
    else:
        states = tandem_states(gap, served[0], served[1], variant)
    last = services[-1]
    last_cdf: Callable[[Array], Any] = last.cdf
    if isinstance(last, PhaseType):  # slow to compute at so many points, and smooth
        table = tabulate(last)
        last_cdf = partial(np.interp, xp=table.x, fp=table.p)
    for state in states:
        parts = state.points[: len(services)] * unit  # the time before the last service, by station
        weights = state.weights / state.weights.sum()
        delay = condense(parts.sum(axis=0), weights, _CUTS)
        yield parts @ weights, delay.variance()[0], partial(_flow_cdf, delay, last_cdf)


def _in_units(law: Distribution, unit: float) -> PointMasses:
    """``law`` as point masses, rounded to nine digits so that the user's unit cannot matter.

    Otherwise a rounding error could send the simplex method to another corner.
    """
    masses = discretise(law)
    digits, exponent = np.frexp(np.vstack([masses.points / unit, masses.weights]))
    rounded = np.ldexp(np.round(digits * 2**30), exponent - 30)
    return PointMasses(rounded[:1], rounded[1])


def _flow_cdf(delay: PointMasses, service_cdf: Callable[[Array], Array], times: Array) -> Array:
    # The factor keeps a rounded delay from missing a jump that falls exactly on a time.
    left = times[:, None] - delay.points * (1 - 1e-7)
    return (service_cdf(left) * delay.weights).sum(axis=1)
