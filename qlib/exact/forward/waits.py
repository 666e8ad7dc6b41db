"""The service level: the chance that a customer who arrives at time t starts within a limit.

Those who come later do not matter, so the customer starts at the first moment at which the same
queue with its arrivals switched off has a free server.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from qlib.checks import Array
from qlib.exact.chain import STARTED
from qlib.exact.forward.legs import ForwardSolver
from qlib.exact.forward.snapshot import Snapshot
from qlib.markov import ode
from qlib.models import Queue

#: The most states, over all times, that are handled together.
_BATCH = 2_000_000


def service_level(
    queue: Queue,
    times: Array,
    states: Callable[[], Iterable[Snapshot]],
    within: float,
    budget: float,
    resolution: float | None,
) -> Array:
    """The service level at each of ``times``, from the ``states()`` of ``queue`` then."""
    # A shift that starts just as the limit runs out counts, whatever the rounding.
    deadlines = (times + within) * (1 + 1e-15 * (within > 0))
    timeline = ode.pieces(None, queue.service, queue.servers, deadlines, times[0], resolution)
    first, last = (
        np.repeat(np.arange(len(timeline)), [each.size for each in ode.share_out(timeline, at)])
        for at in (times, deadlines)
    )
    solver = ForwardSolver(queue, budget, arrivals=False)
    levels = np.zeros(times.size)
    for group in _batches(zip(first, last, strict=True), states()):
        ahead = timeline[first[group[0][0]] : last[group[0][0]] + 1]
        waiting = {}
        for i, state in group:
            # Over very many events, rounding lets the total drift from 1.
            state = replace(state, mass=state.mass.sum(axis=1, keepdims=True) / state.mass.sum())
            state = state.where(state.busy + state.waiting < queue.capacity).trimmed()
            free = state.busy < ahead[0].servers
            levels[i] = state.mass[free].sum()
            if within > 0 and not free.all():
                waiting[i] = state.where(~free)
        if not waiting:
            continue
        shared = len(ahead) == 1 and ahead[0].steady
        if shared and (chances := _together(solver, list(waiting.values()), ahead[0], within)):
            levels[list(waiting)] += chances
            continue
        for i, state in waiting.items():
            levels[i] += _alone(solver, state, ahead, deadlines[i])
    return levels


def _batches(
    spans: Iterable[tuple[int, int]], states: Iterable[Snapshot]
) -> Iterator[list[tuple[int, Snapshot]]]:
    """Runs of numbered states whose waits span the same pieces of time."""
    for _, run in groupby(enumerate(zip(spans, states, strict=True)), lambda each: each[1][0]):
        batch, size = [], 0
        for i, (_, state) in run:
            batch.append((i, state))
            size += state.mass.size
            if size > _BATCH:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch


def _together(
    solver: ForwardSolver, states: list[Snapshot], piece: ode.Piece, within: float
) -> list[float]:
    """Under constant rates one backward solution serves all ``states``. Empty if it is too slow."""
    every = replace(states[0], states=np.hstack([state.states for state in states]))
    waiting, busy, _ = every.states
    # The margin reaches down to a free server, so that nothing can leak.
    margin = int(busy.max() + waiting.max())
    if (waiting.max() + 1) * (busy.max() - piece.servers + 1) > 20 * busy.size + 10_000:
        return []
    chain, stepper = solver.prepare(every, piece, 2 * margin + 2)
    if stepper.explicit_cost(within) > len(states) * min(stepper.implicit_cost(), 1.0):
        return []
    started = np.zeros(chain.transitions.size)
    started[STARTED] = 1.0
    chance = stepper.backward(started, within)
    return [float(chance[chain.window.states.index(s.states)] @ s.mass[:, 0]) for s in states]


def _alone(
    solver: ForwardSolver, state: Snapshot, ahead: list[ode.Piece], deadline: float
) -> float:
    """The chance of a start by ``deadline``: what has left ``state`` by then."""
    timeline = [*ahead[:-1], replace(ahead[-1], end=max(deadline, ahead[-1].start))]
    solver.spent = 0.0
    (after,) = solver.run(state, timeline, np.array([deadline]))
    return float(state.mass.sum() - after.mass.sum())
