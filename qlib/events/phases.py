"""Gaps and services whose rates follow the number present, taken phase by phase.

A phase has no memory, so its timer is simply drawn again whenever its station changes.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from qlib import checks
from qlib.checks import Array
from qlib.compiled import inlined
from qlib.distributions import StateDependent
from qlib.events.routing import pick
from qlib.events.state import (
    NOBODY,
    PHASE,
    SERVING,
    State,
    append,
    remove,
    set_timer,
    station_timer,
)
from qlib.markov.tracks import flatten
from qlib.sampling.rates import MAX_ENTRIES, moves


class MovesByNumber:
    """The ``moves`` of a state-dependent ``law``, listed as far as they have been needed.

    Each row of moves ends with its total. A law of gaps comes with the ``capacity`` of its station.
    Any other law has no moves.
    """

    def __init__(self, law: Any, capacity: float | None = None) -> None:
        self._law = law if isinstance(law, StateDependent) else None
        self._capacity = capacity
        size = law.phases + 1 if self._law else 2
        self._moves = np.zeros((0, size, size + 1))

    def up_to(self, n: int) -> Array:
        """Those for up to ``n`` present, if not further."""
        known = self._moves
        if self._law is None or n < len(known):
            return known
        most = min(MAX_ENTRIES // known.shape[1] ** 2, 10**6)
        checks.size(repr(self._law), n, most, "levels", "Set a capacity, or shorten the run.")
        more = []
        for level in range(len(known), n + n // 8 + 1):
            try:
                if self._capacity is None:
                    more.append(flatten(self._law.at(max(level, 1))))
                else:
                    more.append(flatten(self._law.gap_at(level, self._capacity)))
            except Exception:
                if level <= n:
                    raise
                break  # the function need not be meant for a level that is never reached
        new = moves(np.array(more))
        self._moves = known = np.vstack([known, np.dstack([new, new.sum(axis=2)])])
        return known


@inlined
def next_phase(rates: Array, rng: Generator) -> int:
    """A move, drawn in proportion to ``rates``. The last one is to finish."""
    return pick(rates[:-1], rng.random() * rates[-1])


@inlined
def lasting(rate: float, rng: Generator) -> float:
    """An exponential time."""
    return rng.standard_exponential() / rate if rate > 0 else math.inf


@inlined
def time_services(state: State, i: int, rates: Array, rng: Generator) -> None:
    """Set the timer for the next move of any service at station ``i``, under ``rates``."""
    rate = 0.0
    for phase in range(len(rates) - 1):
        rate += state.customers[state.lists[i, SERVING, phase]].count * rates[phase, -1]
    state.stations[i].phase_rate = rate
    due = state.run[0].now + lasting(rate, rng)
    set_timer(state, station_timer(state, i, PHASE), PHASE, i, due)


@inlined
def move_service(state: State, i: int, rates: Array, named: bool, rng: Generator) -> int:
    """Move one service at station ``i`` on. Returns its customer if it ends, or else ``NOBODY``.

    Unless customers are ``named`` in the notes, any one in the phase will do.
    """
    draw = rng.random() * state.stations[i].phase_rate
    phase = move = 0
    for each in range(len(rates) - 1):
        count = state.customers[state.lists[i, SERVING, each]].count
        if count and rates[each, -1] > 0 and draw >= 0:
            phase = each
            move = pick(rates[each, :-1], draw / count)
            draw -= count * rates[each, -1]
    head = state.customers[state.lists[i, SERVING, phase]]
    customer = head.next
    for _ in range(int(rng.random() * head.count) if named else 0):
        customer = state.customers[customer].next
    if move == len(rates) - 1:
        return customer
    remove(state, customer)
    append(state, customer, state.lists[i, SERVING, move])
    time_services(state, i, rates, rng)
    return NOBODY
