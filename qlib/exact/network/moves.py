"""The moves of a network, a line or a priority queue.

A state holds, for each place, the numbers waiting, in service and blocked. Many are handled at
once, as an array of those three by places by states.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlib.checks import Array
from qlib.features import abandon_rate, not_exponential
from qlib.markov.chains import Integers
from qlib.models import Lined, Model, PriorityQueue, chances_of, places_of

WAITING, SERVING, BLOCKED = range(3)
#: What ``Rules.knocks`` counts: those who are turned away, and those who must queue.
LOST, DELAYED = range(2)
#: Stands for unlimited servers or room.
_PLENTY = 2**30


class Step(NamedTuple):
    """Some moves: the position of the state that each leaves, what it makes of it, and its rate."""

    source: Integers
    after: Any
    rate: Array
    #: 0, or else 1 plus the place by whose rate of arrivals ``rate`` is to be multiplied.
    door: Any

    def where(self, weights: Any) -> "Step":
        """A copy with its rates times ``weights``, and without the moves that then have none."""
        kept = np.flatnonzero(rate := self.rate * weights)
        return Step(self.source[kept], self.after.take(kept, axis=2), rate[kept], self.door)


def refusal(model: Model) -> str | None:
    """What has no such chain."""
    places, retry = places_of(model), chances_of(model)[1]
    overflows = any(
        row.any() and p.capacity < math.inf for row, p in zip(retry, places, strict=True)
    )
    if overflows and any(getattr(each.arrival, "batch", None) for each in places):
        return "groups whose members retry when they are turned away"
    return not_exponential(model)


class Rules:
    """What can happen next in ``model``, with so many ``servers`` for each place."""

    def __init__(self, model: Model, servers: Sequence[float]) -> None:
        self.places = places = places_of(model)
        self.routing, self.retry = chances_of(model)
        self.servers = np.minimum(servers, _PLENTY).astype(np.int32)[:, None]
        self.capacity = np.array([[min(each.capacity, _PLENTY)] for each in places], np.int32)
        self.mu = np.array([1 / each.service.mean() for each in places])
        self.theta = np.array([abandon_rate(each) for each in places])
        self.shared = isinstance(model, PriorityQueue)
        self.preemptive = getattr(model, "preemptive", False)
        blocking = getattr(model, "blocking", "manufacturing") if isinstance(model, Lined) else None
        self.reserving = blocking == "communication"
        #: The stations that a full one can hold up, from the end of the line, each with that one.
        self.held = [
            (i, j)
            for i, j in np.argwhere(self.routing)[::-1].tolist()
            if blocking and i != j and places[j].capacity < math.inf
        ]
        self._overflow = self.retry * (self.capacity < _PLENTY)
        self._counts: Any = None

    def present(self, states: Any) -> Any:
        """The number at the station of each place."""
        numbers = states.sum(axis=0, dtype=states.dtype)
        return np.broadcast_to(numbers.sum(axis=0), numbers.shape) if self.shared else numbers

    def steps(self, states: Any) -> Step:
        """Every move out of ``states``."""
        moves = list(self._moves(states))
        doors = np.repeat([each.door for each in moves], [each.rate.size for each in moves])
        source, after, rate = (
            np.concatenate(part, axis=-1) for part in [*zip(*moves, strict=True)][:3]
        )
        return Step(source, self.settled(after), rate, doors)

    def knocks(self, states: Any) -> Array:
        """How fast customers are ``LOST`` and ``DELAYED``: by doors, places and states."""
        self._counts = counts = np.zeros((2, 1 + len(self.places), *states.shape[1:]))
        for _ in self._moves(states):
            pass
        self._counts = None
        return counts

    def settled(self, states: Any) -> Any:
        """``states``, after all that takes no time: the blocked move on, and services start."""
        waiting, serving, blocked = states
        while (
            self.held and blocked.any() and sum(self._unblock(states, *pair) for pair in self.held)
        ):
            pass
        if not self.shared:
            free = self.servers - serving - blocked
            for i, j in self.held if self.reserving else ():
                free[i] = np.minimum(
                    free[i], self.capacity[j] - states[:, j].sum(axis=0) - serving[i]
                )
            _shift(waiting, serving, free)
            return states
        for k, servers in enumerate(self.servers):
            _shift(waiting[k], serving[k], servers - serving.sum(axis=0))
            for later in range(len(serving) - 1, k, -1) if self.preemptive else ():
                most = np.minimum(serving[later], servers - serving[: k + 1].sum(axis=0))
                _shift(serving[later], waiting[later], _shift(waiting[k], serving[k], most))
        return states

    def _moves(self, states: Any) -> Iterator[Step]:
        count = states.shape[2]
        every = Step(np.arange(count), states, np.ones(count), 0)
        for i, place in enumerate(self.places):
            if place.arrival is not None:
                yield from self._arrive(every._replace(door=1 + i), i)
            finished = every.where(states[SERVING, i] * self.mu[i])
            finished.after[SERVING, i] -= 1
            if any(i == held for held, _ in self.held):
                finished.after[BLOCKED, i] += 1  # and so it stays, unless there is room
                yield finished
            else:
                yield from self._go(finished, self.routing[i])
            if self.theta[i]:
                gave_up = every.where(states[WAITING, i] * self.theta[i])
                gave_up.after[WAITING, i] -= 1
                yield from self._go(gave_up, self.retry[i])

    def _arrive(self, step: Step, i: int) -> Iterator[Step]:
        """Those of a group who fit are admitted. Each is counted as it finds the place."""
        door = np.eye(len(self.places))[i]
        if not (sizes := getattr(self.places[i].arrival, "batch", None)):
            yield from self._go(step, door)
            return
        room = (self.capacity - self.present(step.after))[i]

        def with_more(count: int) -> Step:
            joined = step.where(1.0)
            joined.after[WAITING, i] += np.minimum(count, room)
            return joined

        for k in np.flatnonzero(sizes).tolist():
            yield with_more(k + 1)._replace(rate=step.rate * sizes[k])
        for k, at_least in enumerate(
            np.cumsum(sizes[::-1])[::-1] if self._counts is not None else []
        ):
            self._count(with_more(k), at_least * door[:, None], room[None] <= k)

    def _go(self, step: Step, chances: Array) -> Iterator[Step]:
        """A customer goes to each place with these ``chances``, or else leaves."""
        full = self.present(step.after) >= self.capacity
        knocks = self._with_retries(chances, full)
        self._count(step, knocks, full)
        admitted = knocks * ~full
        for j in np.flatnonzero(admitted.any(axis=1)):
            joined = step.where(admitted[j])
            joined.after[WAITING, j] += 1
            yield joined
        leaving = 1 - admitted.sum(axis=0)
        yield step.where(leaving * (leaving > 1e-13))

    def _with_retries(self, chances: Array, full: Any) -> Array:
        """The mean knocks at each place, as one who is turned away goes on until it gets in."""
        if not self._overflow.any():
            return chances[:, None]
        codes = np.packbits(full, axis=0).T.copy().view(f"V{(len(full) + 7) // 8}").ravel()
        _, first, pattern = np.unique(codes, return_index=True, return_inverse=True)
        onward = full.T[first, None, :] * self.retry.T
        return np.linalg.solve(np.eye(len(full)) - onward, chances)[pattern].T

    def _count(self, step: Step, knocks: Array, full: Any) -> None:
        if self._counts is not None:
            numbers = step.after.sum(axis=0)
            ahead = numbers.cumsum(axis=0) if self.preemptive else self.present(step.after)
            for kind, met in (LOST, full), (DELAYED, ~full & (ahead >= self.servers)):
                self._counts[kind, step.door][:, step.source] += step.rate * knocks * met

    def _unblock(self, states: Any, i: int, j: int) -> bool:
        room = self.capacity[j] - states[:, j].sum(axis=0, dtype=states.dtype)
        return _shift(states[BLOCKED, i], states[WAITING, j], room).any()


def _shift(giving: Any, taking: Any, most: Any) -> Any:
    """Move as many from one count to another as there are, up to ``most``. Returns how many."""
    moved = np.minimum(giving, np.maximum(most, 0))
    giving -= moved
    taking += moved
    return moved
