"""What a heavy tail does to a queue: which means it makes infinite, and what a run cannot see.

With k servers to spare, a queue builds up only while k long services overlap. One such service S
holds up a crowd in proportion to ``S**(1/k)``, for a time in proportion to S.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qlib.distributions import Distribution, Empirical, PhaseType
from qlib.errors import ModelError, warn_approximation
from qlib.features import is_random
from qlib.models import (
    Line,
    Model,
    OpenNetwork,
    PriorityQueue,
    Queue,
    between_arrivals,
    customer_rate,
    places_of,
    stations_of,
)
from qlib.traffic import fluid_rates

#: An interval is widened while the tail's ``unseen`` share is below this. Beyond it, it may miss.
TRUSTED = 1.5
#: The chances of a longer time at which a tail is read.
_CHANCES = 2.0 ** -np.arange(0.25, 50, 0.5)


class Influence(NamedTuple):
    """A time X of ``law`` adds to a measure in proportion to ``X * min(X, reach)**power``."""

    law: Distribution
    power: float = 0.0
    reach: float = math.inf


def influences(model: Model) -> Iterator[Influence]:
    """How the gaps, and each station's services, bear on the mean waits in the long run."""
    places = places_of(model)
    doors = [each.arrival for each in places if isinstance(each.arrival, Distribution)]
    yield from (Influence(between_arrivals(law)) for law in doors)
    in_series = not isinstance(model, OpenNetwork | PriorityQueue)
    rates = [sum(map(customer_rate, doors))] * len(places) if in_series else fluid_rates(model)
    room = 0.0
    for place, rate in zip(places, rates, strict=True):
        servers = min(place.servers, place.capacity)
        if not isinstance(law := place.service, Distribution) or not (rate or in_series):
            continue
        if servers == math.inf:
            yield Influence(law)
            continue
        room = (room if in_series else 0.0) + place.capacity - servers
        # Without a steady rate, a population or the state holds the queue back.
        crowd = sum(getattr(model, "population", [100]))
        reach = room / rate if rate else min(room, crowd) * law.mean()
        sharing = places if isinstance(model, PriorityQueue) else [place]
        if all(each.patience for each in sharing):
            reach = min(reach, max(each.patience.quantile(0.99) for each in sharing))
        # Losses at the first station lower the load by an unknown amount.
        busy = rate * law.mean() if (places[0] if in_series else place).capacity == math.inf else 0
        if isinstance(model, PriorityQueue) and busy:
            busy = np.dot(rates, [each.service.mean() for each in places])
        yield Influence(law, 1 / max(servers - math.floor(busy), 1), reach)


def check_means(model: Model) -> None:
    """Refuse a stable model whose mean wait is infinite.

    References
    ----------
    Scheller-Wolf and Vesilo (2006), for the moment that several servers need.
    """
    for law, power, reach in influences(model):
        if reach == math.inf and not law.has_moment(1 + power):
            one = isinstance(model, Queue | OpenNetwork | PriorityQueue)
            figures = "mean_wait, mean_queue, " * one + "mean_number and mean_flow_time"
            order = "second moment" if power == 1 else f"moment of order {1 + power:.3g}"
            raise ModelError(
                f"In the long run, {figures} are infinite: the wait needs the {order} of the "
                f"service time, and that of {law!r} is infinite. To get finite figures, truncate "
                "the law or limit the capacity, or ask for transient."
            )


def check_spread(model: Model) -> None:
    """Refuse the variance of the number present in the long run, if it is infinite."""
    for law, power, reach in influences(model):
        if reach == math.inf and not law.has_moment(1 + 2 * power):
            raise ModelError(
                f"In the long run variance_number is infinite: it needs the moment of order "
                f"{1 + 2 * power:.3g} of the service time, and that of {law!r} is infinite."
            )


def check_variance(service: Distribution) -> None:
    """Refuse flow times whose variance is infinite."""
    if not service.has_moment(2):
        raise ModelError(
            f"The variance of every flow time is infinite, because that of the service, {service!r}"
            ", is. For the means and quantiles alone, use method='simulation'."
        )


def without_variance(model: Queue | Line) -> list[Distribution]:
    """The laws of service that make the variance of a flow time infinite."""
    return [law for law in _services(model) if not law.has_moment(2)]


def _services(model: Queue | Line) -> list[Distribution]:
    return [each.service for each in stations_of(model) if isinstance(each.service, Distribution)]


def flow_widths(
    model: Queue | Line, runs: int, widths: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The half-widths of flow times from so many independent ``runs``, allowing for the tails."""
    laws = _services(model)
    mean = widening([Influence(law) for law in laws], runs, "the mean")
    if infinite := without_variance(model):
        warn_approximation(
            f"The variance of a flow time is infinite, because that of {infinite[0]!r} is."
        )
        return {"mean": mean * widths["mean"], "variance": np.zeros_like(widths["variance"])}
    variance = widening([Influence(law, 1) for law in laws], runs, "the variance")
    return {"mean": mean * widths["mean"], "variance": variance * widths["variance"]}


def widening(influences: list[Influence], draws: float, what: str) -> float:
    """The factor for half-widths from so many ``draws`` of each law. It warns if none will do."""
    shares = [unseen(each, draws) for each in influences]
    worst = max(shares, default=0.0)
    if worst > TRUSTED:
        warn_approximation(
            f"The 95% intervals for {what} may miss: {influences[shares.index(worst)].law!r} has "
            f"so heavy a tail that times too rare to turn up in {draws:,.0f} draws still matter. "
            "Use a method that is not random if there is one, or a far longer run."
        )
    return 1 + max(min(worst, TRUSTED) ** 2 - 0.16, 0) / 2


def unseen(influence: Influence, draws: float) -> float:
    """What times rarer than one in ``draws`` add to a mean, in standard errors of the rest.

    A run that lacks them is too low by that much, and its own spread does not show it. With a
    light tail the figure is below 0.4, and falls as the run grows.
    """
    law, power, reach = influence
    draws = max(draws, 2000)
    if not is_random(law) or (isinstance(law, Empirical) and law.samples.size < draws):
        return 0.0
    if isinstance(law, PhaseType) and law.moment(4) < draws / 20 * law.mean() ** 4:
        return 0.0  # quicker than its quantiles
    x = law.quantile(1 - _CHANCES) / law.mean()
    x = np.where(np.isfinite(x), x, 0.0)
    y = x * np.minimum(x, max(reach / law.mean(), 1)) ** power
    mass = _CHANCES * math.log(2) / 2
    seen = np.clip(2 * np.log2(_CHANCES * draws) + 0.5, 0, 1)
    noise = math.sqrt((mass * seen) @ y**2 / draws)
    return float((mass * (1 - seen)) @ y / noise) if noise else math.inf
