"""``steady_state(method="exact")`` for stations, classes and groups: a product, or the chain."""

import math
from functools import partial
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.errors import UnstableError
from qlib.exact.network import moves
from qlib.exact.network.forward import is_bounded
from qlib.exact.network.moves import BLOCKED, SERVING, WAITING, Rules
from qlib.exact.network.product import gordon_newell, has_product_form, jackson
from qlib.exact.network.states import Chain, Trial, solved
from qlib.markov import sparse_chain
from qlib.markov.marginals import Marginal, line_state
from qlib.models import ClosedLine, Lined, Model, OpenNetwork, Queue, labels, places_of
from qlib.results import LineState, SteadyState
from qlib.results.answers import Counts, divided
from qlib.traffic import can_lose, outside_rates

refusal = moves.refusal


def steady_state(model: Model) -> SteadyState | LineState:
    """The long run of ``model``, whose times are all exponential."""
    places = places_of(model)
    if has_product_form(model):
        if isinstance(model, OpenNetwork):
            return jackson(model)
        if isinstance(model, ClosedLine):
            laws, throughput = gordon_newell(model)
            stations = [Marginal(law, p_blocked=0.0) for law in laws]
            return line_state(
                model, stations, throughput, 0.0, method="exact", details={"product": True}
            )
    start = np.zeros((3, len(places), 1), int)
    if isinstance(model, ClosedLine):
        start[WAITING, :, 0] = model.population
        if sum(model.population) == sum(each.capacity for each in places):
            raise UnstableError(
                "The model reaches a deadlock: every station is full. Raise a capacity, or lower "
                "the population."
            )
    rules = Rules(model, [each.servers for each in places])
    doors = np.array([1.0, *(1 / each.arrival.mean() if each.arrival else 0 for each in places)])
    bounded = is_bounded(model)
    (p, laws), chain = solved(rules, start, partial(_solve, rules, doors, bounded), bounded)
    states, details = chain.states[..., : chain.listed], {"states": int(chain.listed)}
    waiting, serving, _ = states @ p
    throughput, abandoning = rules.mu * serving, rules.theta * waiting
    lost, delayed = doors @ (rules.knocks(states) @ p)
    if isinstance(model, Lined):
        stalled = np.minimum(states.sum(axis=0), rules.servers) - states[SERVING:].sum(axis=0)
        servers = [min(each.servers, each.capacity) for each in places]
        blocked = (states[BLOCKED] + stalled) @ p / servers
        p_loss = lost[0] / (outside_rates(model)[0] or 1.0)
        stations, rates = (
            [*map(Marginal, laws, blocked)],
            (throughput[-1], p_loss, abandoning.sum()),
        )
        return line_state(model, stations, *rates, method="exact", details=details)
    admitted = throughput + abandoning
    fields = {
        "mean_number": waiting + serving,
        "mean_queue": waiting,
        "mean_wait": divided(waiting, admitted),
        "mean_flow_time": divided(waiting + serving, admitted),
        "p_wait": divided(delayed, admitted + lost),
        "p_loss": divided(lost, admitted + lost),
        "p_abandon": divided(abandoning, admitted + lost),
        "throughput": throughput,
        "utilization": serving / [each.servers for each in places],
    }
    pick: Any = 0 if isinstance(model, Queue) else slice(None)
    given = {name: values[pick] for name, values in fields.items()} | labels(model)
    return SteadyState(method="exact", details=details, _pmf=partial(_pmf, laws, pick), **given)


def _solve(rules: Rules, doors: Array, bounded: bool, chain: Chain) -> tuple[Any, Trial]:
    """The law that the listed states keep, and each place's own."""
    rates = chain.transitions.matrix(doors)[: chain.listed]
    to_rim = rates[:, chain.listed :]
    p = sparse_chain.solve(rates[:, : chain.listed].T.tocsr(), to_rim.sum(axis=1))
    numbers = chain.states.sum(axis=0)
    laws = [np.bincount(number[: chain.listed], p).astype(float) for number in numbers]
    for place, law, waiting in zip(rules.places, laws, chain.states[WAITING], strict=True):
        runs_away = waiting[: chain.listed] @ p > max(0.5 * waiting.max(), 200)
        if runs_away and not (bounded or can_lose(place)):
            raise UnstableError(
                f"The model has no steady state: the queue of {place.label} fills whatever room "
                f"it is given, up to {law.size:,} places. For its short run, ask for transient."
            )
    # What escapes would have stayed out for a time that grows as the square of the range.
    flows = p @ to_rim / min(rules.mu.min(), doors[1:].max() or math.inf)
    peaks = [np.bincount(number, np.append(p, flows)).astype(float) for number in numbers]
    return (p, laws), Trial(chain.listed, flows * max(1, numbers.max() / 2) ** 2, peaks)


def _pmf(laws: list[Array], pick: Any, n: Counts) -> Array:
    return np.array([Marginal(law, 0.0).pmf(n) for law in laws])[pick]
