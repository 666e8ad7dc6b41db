"""``transient(method="exact")`` for stations, classes and groups: a chain for each shift."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.exact.forward.legs import check_budget
from qlib.exact.forward.places import of_places
from qlib.exact.forward.snapshot import Snapshot
from qlib.exact.forward.solve import BUDGET
from qlib.exact.network import moves
from qlib.exact.network.moves import BLOCKED, LOST, SERVING, WAITING, Rules
from qlib.exact.network.states import INSTEAD, MAX_ROUNDS, TOLERANCE, Chain, Trial, solved
from qlib.markov import ode
from qlib.markov.chains import Move, StateList, Transitions
from qlib.markov.stepping import Stepper
from qlib.markov.tracks import Part, reading
from qlib.models import ClosedLine, Model, Place, places_of
from qlib.results import Transient

refusal = moves.refusal


def transient(
    model: Model,
    times: Array,
    initial: Any,
    *,
    resolution: float | None = None,
    budget: float = BUDGET,
) -> Transient:
    """Solve the forward equations of the whole ``model``.

    Parameters
    ----------
    model, times, initial
        As for ``qlib.transient``, with a number in ``initial`` for each station or class.
    resolution, budget
        As for one queue.

    Examples
    --------
    >>> machines = [q.Station(q.Exponential(rate=1), capacity=room) for room in (3, 2, 2)]
    >>> q.transient(q.Line(q.Poisson(2), machines), [5], method="exact").mean_number.round(6)
    array([[2.464352, 1.196769, 0.773647]])
    """
    places = places_of(model)
    arrivals, rotas = [each.arrival for each in places], [each.servers for each in places]
    timeline = ode.spans(arrivals, rotas, times, resolution=resolution)
    checks.size("method='exact'", np.sum(initial), 10**6, "initial customers", INSTEAD)
    checks.size("method='exact'", _climb(places, timeline), MAX_ROUNDS / 4, "levels", INSTEAD)
    day = _Day(model, timeline, times, np.ravel(initial), checks.positive("budget", budget))
    seen = list(day.run())
    marginals, shares = zip(*seen, strict=True)
    all_busy, full = np.swapaxes(shares, 0, 1)
    details = {"states": day.most_states, "lost_mass": day.escaped} | reading(
        model, times, resolution
    )
    given = {"p_all_busy": all_busy, "p_full": full, "details": details}
    return of_places("exact", model, times, initial, marginals, day.counts, **given)


@dataclass
class _Day:
    """A model from time 0 through ``timeline``, within a ``budget`` of estimated seconds."""

    model: Model
    timeline: list[ode.Span]
    times: Array
    initial: Any
    budget: float
    spent: float = 0.0
    most_states: int = 0
    escaped: float = 0.0

    def run(self) -> Iterator[tuple[list[Snapshot], Array]]:
        """For each time: the law of each place, and the chances that it is all busy and full."""
        for _, _, seen in self._shifts():
            yield from seen

    def counts(self) -> Array:
        """The served, those who gave up and the lost: by times, by places. It solves again."""
        again = replace(self, spent=0.0, budget=6 * self.budget)
        count = len(self.initial)
        rows, before = [], np.zeros((3, count))
        for shift, chain, _ in again._shifts():
            start = np.append(shift.start(chain), np.zeros(3 * count + 1))
            for p, wanted in shift.follow(_tallied(shift.rules, chain), start):
                totals = before + p[-1 - 3 * count : -1].reshape(3, count)
                if wanted:  # one who is blocked has finished, and has not yet left
                    rows.append(
                        totals - [[1], [0], [0]] * (chain.states[BLOCKED] @ p[: -1 - 3 * count])
                    )
            before = totals
        return np.swapaxes(rows, 0, 1)

    def _shifts(self) -> Iterator[tuple["_Shift", Chain, Any]]:
        states = np.array([self.initial, 0 * self.initial, 0 * self.initial])[..., None]
        mass = np.ones(1)
        shares = zip(self.timeline, ode.share_out(self.timeline, self.times), strict=True)
        shifts = [
            (staff, list(own)) for staff, own in groupby(shares, lambda each: each[0].servers)
        ]
        bounded = is_bounded(self.model)
        for servers, spans in shifts:
            shift = _Shift(self, Rules(self.model, servers), spans, mass, len(shifts))
            (seen, p), chain = solved(shift.rules, states, shift.solve, bounded)
            self.most_states = max(self.most_states, int(chain.listed))
            self.escaped += float(p[chain.listed :].sum())
            yield shift, chain, seen
            kept = p > TOLERANCE / len(shifts) / p.size
            states, mass = chain.states.compress(kept, axis=2), p[kept]
            self.escaped += float(np.abs(p[~kept]).sum())


@dataclass
class _Shift:
    """Some ``spans`` with the same servers, each with its wanted times. It is one of so many."""

    day: _Day
    rules: Rules
    spans: list[tuple[ode.Span, Array]]
    #: The chances of the states that it begins from.
    mass: Array
    one_of: int

    def start(self, chain: Chain) -> Array:
        return np.bincount(chain.seeds, self.mass, chain.transitions.size).astype(float)

    def solve(self, chain: Chain) -> tuple[Any, Trial]:
        """What ``_Day.run`` yields, and the last probabilities. It stops if half escapes."""
        view, seen = _View(self.rules, chain), []
        p = self.start(chain)
        peaks = view.laws(p)
        for p, wanted in self.follow(chain.transitions, p):  # noqa: B020
            peaks = [*map(np.maximum, peaks, view.laws(p))]
            if wanted:
                seen.append(view.seen(p))
            if p[chain.listed :].sum() > 0.5:
                break
        return (seen, p), Trial(chain.listed, p[chain.listed :].clip(0) * self.one_of, peaks)

    def follow(self, transitions: Transitions, p: Array) -> Iterator[tuple[Array, bool]]:
        """The probabilities from time to time, and whether that is one of those wanted."""
        for k, (span, wanted) in enumerate(self.spans):
            rates = [Part(span.start, span.end, np.ones((1, 1))), *map(_rate, span.parts)]
            stepper = Stepper(transitions, rates, span.start, span.end)
            stops = np.union1d(wanted, np.linspace(span.start, span.end, 4)[1:])
            cost = stepper.cost(span.end - span.start, stops.size)
            if not k:  # the other spans are likely to cost as much for their length
                rest = stepper.explicit_cost(self.spans[-1][0].end - span.start)
                self._afford(min(rest, len(self.spans) * stepper.implicit_cost()), transitions)
            self._afford(cost, transitions)
            repeats = iter(np.searchsorted(wanted, stops, "right") - np.searchsorted(wanted, stops))
            spent = self.day.spent
            for time, p, stop in stepper.steps(p, stops):  # noqa: B020
                self.day.spent = spent + cost * (time - span.start) / (span.end - span.start or 1)
                yield from [(p, True)] * (next(repeats) if stop else 0) or [(p, False)]

    def _afford(self, seconds: float, transitions: Transitions) -> None:
        check_budget(self.day.spent + seconds, self.day.budget, transitions.size)


@dataclass
class _View:
    """What the probabilities of the states of ``chain`` say about each place."""

    rules: Rules
    chain: Chain

    def laws(self, p: Array) -> list[Array]:
        return [np.bincount(number, p).astype(float) for number in self._numbers]

    def seen(self, p: Array) -> tuple[list[Snapshot], Array]:
        p = p.clip(0) / p.clip(0).sum()
        own = [
            Snapshot(0.0, table, np.bincount(where, p)[:, None].astype(float))
            for table, where in self._own
        ]
        return [each.trimmed() for each in own], self._events @ p

    @cached_property
    def _numbers(self) -> Any:
        return self.chain.states.sum(axis=0)

    @cached_property
    def _own(self) -> list[tuple[Any, Any]]:
        """For each place, its states as a queue, and which of them each state of the chain has."""
        waiting = self.chain.states[WAITING]
        tables = [[w, n - w, 0 * n] for w, n in zip(waiting, self._numbers, strict=True)]
        return [(own.table, own.index(each)) for each in tables for own in [StateList(each)]]

    @cached_property
    def _events(self) -> Array:
        present = self.rules.present(self.chain.states)
        return np.array([present >= self.rules.servers, present >= self.rules.capacity], float)


def is_bounded(model: Model) -> bool:
    """Whether ``model`` has finitely many states."""
    return isinstance(model, ClosedLine) or all(p.capacity < math.inf for p in places_of(model))


def _climb(places: list[Place], timeline: list[ode.Span]) -> float:
    """A number that some place will surely reach, from those who come to it from outside."""
    most = 0.0
    for span in timeline:
        for place, part in zip(places, span.parts, strict=True):
            stay = min(law.mean() for law in (place.service, place.patience) if law)
            rate = _rate(part)((span.start + span.end) / 2)[0]
            most = max(most, min(rate * min(stay, span.end - span.start) / 2, place.capacity))
    return most


def _rate(part: Part | None) -> Part:
    """Of a flattened law of Poisson arrivals, the rate alone."""
    if part is None:
        return Part(0.0, 0.0, np.zeros((1, 1)))
    return replace(part, coefficients=part.coefficients[:, 1:2])


def _tallied(rules: Rules, chain: Chain) -> Transitions:
    """The chain with a tally of each count at each place, as in ``QueueChain.tallies``."""
    own, states = chain.transitions, chain.states[..., : chain.listed]
    count = len(rules.places)
    rates: Array = np.zeros((1 + count, 3, count, chain.listed))
    rates[0, 0] = rules.mu[:, None] * states[SERVING]
    rates[0, 1] = rules.theta[:, None] * states[WAITING]
    rates[:, 2] = rules.knocks(states)[LOST]
    door, tally, state = np.nonzero(rates := rates.reshape(1 + count, 3 * count, -1))
    totals = rates.sum(axis=1)
    doors, sources = np.nonzero(totals)
    every = [
        Move(own.source, own.target, own.weight, tuple(own.factors)),
        Move(state, own.size + tally, rates[door, tally, state], (door,)),
        Move(sources, -1, -totals[doors, sources], (doors,)),
    ]
    return Transitions.of(own.size + 3 * count + 1, every)
