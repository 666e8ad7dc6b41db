"""The forward equations on a window of states that follows the probability.

Each leg of time gets a window with a margin around the states that hold mass. What leaks out is
collected, and as soon as it shows, the solver goes back a step and moves the window.
"""

import math
from collections.abc import Generator, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import StateDependent
from qlib.exact.chain import LEAKED, QueueChain
from qlib.exact.forward.snapshot import INSTEAD, MAX_STATES, Snapshot, start_services
from qlib.features import abandon_rate
from qlib.markov import ode
from qlib.markov.stepping import EVENTS, Stepper
from qlib.markov.tracks import Part, flatten
from qlib.models import Queue

#: The most probability that may leak out of one window.
LEAK = 1e-13
MAX_TRANSITIONS = 10_000_000
_MARGIN = 16


class ForwardSolver:
    """Carries a ``Snapshot`` through time, within a ``budget`` of estimated seconds.

    With ``arrivals=False`` it follows one customer who waits behind everyone present: nobody
    else matters, and probability is removed as that customer's service starts. The ``options``
    are the last two of ``QueueChain``.
    """

    def __init__(self, queue: Queue, budget: float, arrivals: bool = True, **options: bool) -> None:
        self.options = options
        self.queue = queue
        self.budget = budget
        self.arrivals = arrivals
        self.spent = 0.0
        self.most_states = 0
        #: The state at the end of the last run, before any change of servers at that instant.
        self.last: Snapshot
        #: The least margin and the length of the next leg, and how fast the legs lengthen.
        self._margin = _MARGIN
        self._span = 0.0
        self._growth = 4.0
        self._chain: QueueChain | None = None
        self._used = b""
        self._flat = cache(lambda name, number: flatten(law_with(queue, name, number)))

    def run(self, state: Snapshot, timeline: list[ode.Piece], times: Array) -> Iterator[Snapshot]:
        """The state at each of ``times``."""
        self.last = state
        servers = None
        for i, wanted in enumerate(ode.share_out(timeline, times)):
            piece = timeline[i]
            if piece.servers != servers:
                servers = piece.servers
                self._span = 0.0
                state = start_services(state, servers, partial(self._beta, piece))
                if not self.arrivals:
                    state = state.where(state.busy >= servers)
            while state.time < piece.end and state.busy.size:
                ahead = timeline[-1].end - state.time, len(timeline) - i
                state, wanted = yield from self._leg(state, piece, wanted, *ahead)
                self.last = state
            for _ in wanted:
                yield state

    def prepare(self, state: Snapshot, piece: ode.Piece, margin: int) -> tuple[QueueChain, Stepper]:
        """The chain on a window around ``state``, and its stepper with the rates of ``piece``."""
        queue = self.queue
        around = partial(state.window, piece.servers, self._beta(piece, 1).size, queue.capacity)
        window, least = (around(m, m * self.arrivals) for m in (margin, margin * 2 // 3))
        old = self._chain.window if self._chain else None
        if old and old.covers(least) and old.size <= 1.25 * window.size:
            window = old
        parts = [Part(piece.start, piece.end, np.ones((1, 1)))]
        tables = {}
        for name in ("service", "arrival") if self.arrivals else ("service",):
            if part := getattr(piece, name):
                tables[name] = part.coefficients.any(axis=0)[None]
            else:
                tables[name] = np.array([self._flat(name, n) for n in window.numbers])
            parts.append(part or Part(piece.start, piece.end, tables[name].reshape(1, -1)))
        used = b"".join(table.any(axis=0).tobytes() for table in tables.values())
        if self._chain is None or window is not old or used != self._used:
            rate = abandon_rate(queue)
            services, gaps = tables["service"], tables.get("arrival")
            chain = QueueChain(window, services, gaps, queue.capacity, rate, **self.options)
            check = partial(checks.size, "method='exact'", remedy=INSTEAD)
            check(chain.size, MAX_STATES, "states")
            check(chain.transition_count(), MAX_TRANSITIONS, "transitions")
            self._chain = chain
            self._used = used
            self.most_states = max(self.most_states, chain.size)
        return self._chain, Stepper(self._chain.transitions, parts, state.time, piece.end)

    def _leg(
        self, state: Snapshot, piece: ode.Piece, wanted: Array, remaining: float, pieces: int
    ) -> Generator[Snapshot, None, tuple[Snapshot, Array]]:
        """Go on with one window. Returns the state reached, and the times still wanted."""
        width = int(np.ptp(state.busy + state.waiting))
        margin = max(self._margin, width // 4)
        if not self.arrivals and state.waiting.max() < EVENTS:  # one leg may see the whole wait
            margin = 2 * int(state.busy.max() + state.waiting.max() + 1)
        chain, stepper = self.prepare(state, piece, margin)
        pace = stepper.pace
        start = state.time
        span = self._span or (EVENTS / pace if pace else math.inf)
        end = piece.end if start + 1.5 * span > piece.end else start + max(span, 1e-15 * start)
        stops = np.append(wanted[wanted <= end], end)
        cost = stepper.cost(end - start, stops.size)
        # The extra states after a shift ends are soon gone, so they say nothing of the future.
        passing = chain.window.busy_range[1] > piece.servers or not self.arrivals
        rest = min(stepper.explicit_cost(remaining), pieces * stepper.implicit_cost())
        self._afford(max(cost, 0.0 if passing else rest), chain.size)
        good = start, state.vector(chain)
        done = 0
        for count, (time, p, stop) in enumerate(stepper.steps(good[1], stops)):
            events = pace * (time - start)
            used = stepper.cost(time - start, done, count - done)
            self._afford(used, chain.size)
            # Over very many events, rounding alone leaks a little.
            if abs(p[LEAKED]) > LEAK * min(100, 1 + 1e-5 * events):
                self._chain = None
                if good[0] - start <= (end - start) / 8 or events > 1e7:
                    self._margin = 2 * margin
                self._span = max(good[0] - start, (time - start) / 2)
                self._growth = 1.0
                break
            good = time, p
            if stop and done < stops.size - 1:
                done += 1
                yield state.later(chain, *good)
        else:
            self._margin = max(_MARGIN, self._margin * 3 // 4)
            self._growth = min(1.5 * self._growth, 4.0)
            self._span = min(self._growth * span, 1e300)
        self.spent += 1e-3 + used
        after = state.later(chain, *good).trimmed()
        if piece.steady and self._runs_away(state, after):
            self._afford(used * (piece.end - after.time) / (after.time - start) / 4, chain.size)
        return after, wanted[done:]

    def _runs_away(self, before: Snapshot, after: Snapshot) -> bool:
        """Whether a long queue is growing with nothing to stop it, so that each leg costs alike."""
        laws = self.queue.arrival, self.queue.service
        held = self.queue.patience or self.queue.capacity < math.inf or None in map(in_time, laws)
        return self.arrivals and not held and after.waiting.min() > before.waiting.min() > 1000

    def _afford(self, seconds: float, states: int) -> None:
        check_budget(self.spent + seconds, self.budget, states)

    def _beta(self, piece: ode.Piece, number: int) -> Array:
        """The start vector of a service as ``piece`` begins, with ``number`` present."""
        flat = piece.service(piece.start) if piece.service else self._flat("service", number)
        return ode.PhaseRates.of(flat).alpha


def check_budget(seconds: float, budget: float, states: int) -> None:
    """Refuse a chain of so many ``states`` if the work, done and ahead, is beyond the budget."""
    what = f"With {states:,} states or more, method='exact'"
    remedy = "Use method='simulation', or give a larger budget=."
    checks.size(what, seconds, budget, "seconds by estimate", remedy)


def law_with(queue: Queue, name: str, number: int) -> Any:
    """A ``StateDependent`` law with ``number`` present. It is not read where it cannot matter."""
    law = getattr(queue, name)
    if name == "service":
        return law.at(int(min(max(number, 1), queue.capacity)))
    return law.gap_at(int(min(number, queue.capacity)), queue.capacity)


def in_time(law: Any) -> Any:
    """``law`` as ``ode.pieces`` takes it: one that follows the state is left out."""
    return None if isinstance(law, StateDependent) else law
