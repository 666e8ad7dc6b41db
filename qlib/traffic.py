"""How fast customers come to each place of a model, and how fast they can leave it."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib import checks
from qlib.checks import Array
from qlib.errors import ModelError, UnstableError
from qlib.models import Model, Place, chances_of, customer_rate, places_of
from qlib.models.networks import no_way_out


def traffic_rates(outside: ArrayLike, routing: ArrayLike) -> Array:
    """The rate of visits to each station, from the traffic equations λ = γ + λ R.

    Parameters
    ----------
    outside
        The rate γ at which customers come to each station from outside.
    routing
        The matrix R of an ``OpenNetwork``.

    Examples
    --------
    >>> from qlib.classical import traffic_rates
    >>> traffic_rates([3, 0], [[0, 0.4], [1, 0]]).round(6)
    array([5., 2.])
    """
    gamma, R = _checked_traffic(outside, routing)
    return np.linalg.solve((np.eye(len(R)) - R).T, gamma).clip(0)


def _checked_traffic(outside: ArrayLike, routing: ArrayLike) -> tuple[Array, Array]:
    a = checks.non_negative("outside", outside, ndim=1)
    R = checks.probabilities("routing", routing, ndim=2)
    if R.shape != (a.size, a.size) or R.sum(axis=1).max() > 1 + 1e-9 or no_way_out(R).size:
        raise ModelError(
            f"routing must be {a.size} by {a.size}, with rows that sum to at most 1, and a way out "
            "from every station."
        )
    return a, R


def outside_rates(model: Model) -> Array:
    """The rate at which customers come to each place from outside, where it is steady."""
    rates = np.array([customer_rate(each.arrival) for each in places_of(model)])
    if np.isinf(rates).any():
        raise UnstableError(
            f"There is no steady state: every gap at {places_of(model)[rates.argmax()].label} is 0."
        )
    return rates


def can_lose(place: Place) -> bool:
    """Whether customers give up at ``place`` or are turned away, so that it cannot be swamped."""
    return place.patience is not None or place.capacity < math.inf


def fluid_rates(model: Model) -> Array:
    """About how fast customers come to each place, if just those whom it cannot serve are lost."""
    places, outside, (routing, retry) = places_of(model), outside_rates(model), chances_of(model)
    most, losing = (np.array([*map(fact, places)]) for fact in (top_rate, can_lose))
    rates = traffic_rates(outside, routing)
    for _ in range(200):
        served = np.minimum(rates, most)
        rates = outside + served @ routing + (rates - served) * losing @ retry
    return rates


def top_rate(station: Any) -> float:
    """The most customers that a station can serve per unit of time, on its own."""
    mean = station.service.mean()
    return min(station.servers, station.capacity) / mean if mean else math.inf
