"""Whether a model has a steady state: one verdict, whoever has measured the load."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qlib.distributions import StateDependent
from qlib.errors import ModelError, UnstableError
from qlib.features import features, is_varied
from qlib.models import (
    ClosedLine,
    Line,
    Model,
    Network,
    OpenNetwork,
    PriorityQueue,
    Queue,
    chances_of,
    customer_rate,
    group_size,
    places_of,
    stations_of,
)
from qlib.traffic import can_lose, fluid_rates, outside_rates, top_rate, traffic_rates


def check_load(
    model: Model, offered: float, most: float, where: str = "", doubt: float = 0.0
) -> float:
    """The load where customers are ``offered`` at one rate and ``most`` can leave, if it settles.

    ``where`` begins the reason. ``doubt`` is the relative standard error of a simulated load.
    """
    load = offered / most
    error = 3 * doubt * load
    # Rounding must not decide: 0.1 times 10 is a load of 1. Only clockwork can bear that.
    if load + error < 1 - 1e-10 or (load < 1 + 1e-10 and not is_varied(model)):
        return min(load, 1.0)
    verdict = "may never settle" if load - error < 1 - 1e-10 else "has no steady state"
    margin = f" ± {2 * doubt * load:.1g}" if error > 1e-10 else ""
    instead = f"{'flow_times' if isinstance(model, Queue | Line) else 'sample_path'} or transient"
    whole = "The queue" if isinstance(model, PriorityQueue) else "The network"
    raise UnstableError(
        f"{getattr(model, 'kendall', whole)} {verdict}: {where}customers come at rate "
        f"{offered:.6g} and leave at most at rate {most:.6g}, so the load is {load:.6g}{margin}, "
        f"and must be below 1. For its short run, ask for {instead}."
    ) from None


def check_stable(model: Model) -> None:
    """Refuse a model whose laws alone show that it cannot settle. Blocking may hide more,
    and so may losses, which leave the flows behind them unknown.
    """
    found = set(features(model))
    if isinstance(model, ClosedLine | Network) or found & {"time", "schedule", "trace"}:
        return
    if isinstance(model, PriorityQueue):
        return _check_classes(model)
    if isinstance(model, OpenNetwork) or (isinstance(model, Line) and "patience" in found):
        return _check_stations(model)
    stations = stations_of(model)
    if isinstance(model.gap, StateDependent):
        if model.gap.gap_at(0).mean() == math.inf:
            raise ModelError(f"Nobody arrives at an empty {model.kendall}, so it stays empty.")
    elif model.gap.mean() == 0:
        raise UnstableError(f"{model.kendall} has no steady state: every gap is 0.")
    if stations[0].capacity < math.inf:
        return
    if "state" in found:
        if isinstance(model, Queue):
            _check_long_queue(model)
    elif "patience" not in found:
        slowest = min(places_of(model), key=top_rate)
        where = f"at {slowest.label}, " * (len(stations) > 1)
        check_load(model, customer_rate(model.gap), top_rate(slowest), where)


def _check_stations(model: Line | OpenNetwork) -> None:
    """Only those who cannot have been lost on the way are sure to come."""
    places, (routing, retry) = places_of(model), chances_of(model)
    losing = np.array([*map(can_lose, places)])
    losing &= retry.diagonal() < 1  # going to the back of the queue is no way out of it
    if isinstance(model, Line):  # only its first station turns anyone away
        losing[1:] = [each.patience is not None for each in places[1:]]
    sure = traffic_rates(outside_rates(model), routing * ~losing[:, None]) * ~losing
    most = np.array([*map(top_rate, places)])
    # One that is swamped shields those behind it, so it is named first.
    for i in np.argsort(-fluid_rates(model) / most) if (sure > 0.99 * most).any() else []:
        check_load(model, sure[i], most[i], f"at {places[i].label}, ")
    if losing.any() and np.allclose(retry[losing].sum(axis=1), 1, rtol=1e-9):
        exits = np.flatnonzero(routing.sum(axis=1) < 1 - 1e-9)
        where = f"all retry until they are served, and at {places[exits[0]].label}"
        where += ", " if exits.size == 1 else " and the other ways out, "
        leaving = most[exits] @ (1 - routing[exits].sum(axis=1))
        check_load(model, outside_rates(model).sum(), leaving, where)


def _check_classes(queue: PriorityQueue) -> None:
    """A class that never gives up needs servers for itself, and for those like it before it."""
    rate = work = 0.0
    for place, own in zip(places_of(queue), outside_rates(queue), strict=True):
        if not can_lose(place):
            rate += own
            work += own * place.service.mean()
            where = f"down to {place.label}, "
            check_load(queue, rate, queue.servers * rate / work if work else math.inf, where)


def level_rates(queue: Queue) -> Callable[[int], tuple[float, float]]:
    """From a number present to the mean rates at which customers then come, and go."""

    def rate_of(law: Any, at: Callable[[int], Any]) -> Callable[[int], float]:
        if isinstance(law, StateDependent):
            return lambda n: 1 / at(n).mean()
        rate = group_size(law) / max(law.mean(), 1e-100)
        return lambda n: rate

    coming = rate_of(queue.gap, lambda n: queue.gap.gap_at(n, queue.capacity))
    serving = rate_of(queue.service, lambda n: queue.service.at(max(n, 1)))
    giving_up = _giving_up(queue.patience)

    def rates(n: int) -> tuple[float, float]:
        busy, arriving = min(n, queue.servers), max(coming(n), 1e-100)
        return arriving, busy * serving(n) + arriving * giving_up((n - busy) / arriving)

    return rates


def _giving_up(patience: Any) -> Callable[[float], float]:
    """From the mean wait to the share who give up, if all were offered one wait, as in a fluid."""
    if patience is None or getattr(patience, "phases", 0) == 1:
        rate = 1 / patience.mean() if patience else 0.0
        return lambda wait: wait * rate
    shares = np.linspace(0, 1, 201)[1:]
    offered = np.maximum(patience.quantile(shares - 1 / 400), 1e-100)
    waits = np.cumsum(np.diff(offered, prepend=0) * shares[::-1])
    return lambda wait: np.interp(wait, waits, shares, left=0, right=wait / waits[-1])


def _check_long_queue(queue: Queue) -> None:
    """Refuse state-dependent laws that cannot bring a very long queue back."""
    rates = level_rates(queue)
    far = 2**20 if queue.servers == math.inf else max(2**20, 2 * queue.servers)
    while far >= 64:
        try:
            with np.errstate(over="raise", under="ignore", divide="ignore", invalid="ignore"):
                # A law may alternate from level to level, so several are averaged.
                coming, going = np.exp(np.log([rates(far + i) for i in range(12)]).mean(axis=0))
        except ArithmeticError:  # a rate that overflows is judged nearer in
            far //= 4
        except (LookupError, ModelError):  # the law is not meant for so long a queue
            return
        else:
            # Raabe's test: a load that creeps up to 1 as fast as n / (n + 1) is already too much.
            stops = isinstance(queue.gap, StateDependent) and queue.gap.stops_below
            if coming * (far + 13) >= going * (far + 5) and not (stops and stops(10_000)):
                check_load(queue, max(coming, going), going, f"with {far:,} present, ")
            return
