"""The forward equations on a window of states that follows the probability.

Each leg of time gets a window with a margin around the states that hold mass. What leaks out is
collected, and as soon as it shows, the solver goes back a step and moves the window.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.distributions import StateDependent
from qlib.errors import TooLargeError
from qlib.exact.forward.chain import LEAKED, STARTED, LawSlots, WindowChain, build
from qlib.exact.forward.states import Snapshot, StateWindow, start_services
from qlib.exact.forward.steps import EVENTS, Stepper
from qlib.markov import ode
from qlib.markov.servers import Counts
from qlib.markov.tracks import flatten
from qlib.models import Queue

#: The most probability that may leak out of one window.
LEAK = 1e-13
_MARGIN = 16


class ForwardSolver:
    """Carries a ``Snapshot`` through time, within a ``budget`` of estimated seconds.

    With ``arrivals=False`` it follows one customer who waits behind everyone present: nobody
    else matters, and probability is removed as that customer's service starts.
    """

    def __init__(self, queue: Queue, budget: float, arrivals: bool = True) -> None:
        self.queue, self.budget, self.arrivals = queue, budget, arrivals
        self.patience = 0.0 if queue.patience is None else float(queue.patience.exit_rates[0])
        self.spent, self.most_states = 0.0, 0
        #: The state at the end of the last run, before any change of servers at that instant.
        self.last: Snapshot
        #: The least margin and the length of the next leg, and how fast the legs lengthen.
        self._margin, self._span, self._growth = _MARGIN, 0.0, 4.0
        self._chain: WindowChain | None = None
        self._used = b""
        self._laws: dict[tuple[str, int], Array] = {}

    def run(self, state: Snapshot, timeline: list[ode.Piece], times: Array) -> Iterator[Snapshot]:
        """The state at each of ``times``."""
        self.last, servers = state, None
        for i, wanted in enumerate(ode.share_out(timeline, times)):
            piece = timeline[i]
            if piece.servers != servers:
                servers, self._span = piece.servers, 0.0
                state = start_services(state, servers, partial(self._beta, piece))
                if not self.arrivals:
                    state = state.where(state.busy >= servers)
            while state.time < piece.end and state.busy.size:
                ahead = timeline[-1].end - state.time, len(timeline) - i
                state, wanted = yield from self._leg(state, piece, wanted, *ahead)
                self.last = state
            for _ in wanted:
                yield state

    def stepper(self, state: Snapshot, piece: ode.Piece, margin: int) -> Stepper:
        """The chain on a window around ``state``, with the rates of ``piece``."""
        phases = ode.PhaseRates.of(self._law("service", piece, 1)).alpha.size
        around = partial(StateWindow.around, state, piece.servers, phases, self.queue.capacity)

        def window(margin: int) -> StateWindow:
            wide = around(margin, margin if self.arrivals else 0)
            low, high = wide.busy_range
            return replace(
                wide, busy_range=(low if self.arrivals else max(low, piece.servers), high)
            )

        chosen, old = window(margin), self._chain and self._chain.window
        if old and old.covers(window(margin * 2 // 3)) and old.size <= 1.25 * chosen.size:
            chosen = old
        gap, service, parameters = self._parameters(piece, chosen)
        used = b"".join(each.tobytes() for law in (gap, service) if law for each in law.used)
        if self._chain is None or chosen is not old or used != self._used:
            self._chain = build(chosen, gap, service, self.queue.capacity, self.patience)
            self._used, self.most_states = used, max(self.most_states, self._chain.size - 2)
        return Stepper(self._chain, parameters, piece.steady, state.time, piece.end)

    def _leg(
        self, state: Snapshot, piece: ode.Piece, wanted: Array, remaining: float, pieces: int
    ) -> Generator[Snapshot, None, tuple[Snapshot, Array]]:
        """Go on with one window. Returns the state reached, and the times still wanted."""
        width = int(np.ptp(state.busy + state.waiting))
        margin = max(self._margin, width // 4)
        stepper = self.stepper(state, piece, margin)
        window, pace, start = stepper.chain.window, stepper.pace, state.time
        span = self._span or (EVENTS / pace if pace else math.inf)
        end = piece.end if start + 1.5 * span > piece.end else start + max(span, 1e-15 * start)
        stops = np.append(wanted[wanted <= end], end)
        cost = stepper.cost(end - start, stops.size)
        # The extra states after a shift ends are soon gone, so they say nothing of the future.
        passing = window.busy_range[1] > piece.servers or not self.arrivals
        rest = min(stepper.explicit_cost(remaining), pieces * stepper.implicit_cost())
        self._afford(max(cost, 0.0 if passing else rest), stepper.chain.size - 2)

        def reached(time: float, p: Array) -> Snapshot:
            mass = p[:LEAKED].reshape(window.size, -1)
            return Snapshot(time, *window.states, mass, state.lost + abs(p[LEAKED]))

        good, done = (start, np.append(window.spread(state), [0.0, 0.0])), 0
        for count, (time, p, stop) in enumerate(stepper.steps(good[1], start, stops)):
            events, used = pace * (time - start), stepper.cost(time - start, done, count - done)
            self._afford(used, p.size - 2)
            # Over very many events, rounding alone leaks a little.
            if abs(p[LEAKED]) > LEAK * min(100, 1 + 1e-5 * events):
                self._chain = None
                if good[0] - start <= (end - start) / 8 or events > 1e7:
                    self._margin = 2 * margin
                self._span, self._growth = max(good[0] - start, (time - start) / 2), 1.0
                break
            good = time, p
            if stop and done < stops.size - 1:
                done += 1
                yield reached(*good)
        else:
            self._margin = max(_MARGIN, self._margin * 3 // 4)
            self._growth = min(1.5 * self._growth, 4.0)
            self._span = min(self._growth * span, 1e300)
        self.spent += 1e-3 + used
        after = reached(*good).trimmed()
        if piece.steady and self._runs_away(state, after):
            self._afford(used * (piece.end - after.time) / (after.time - start) / 4, p.size - 2)
        return after, wanted[done:]

    def _runs_away(self, before: Snapshot, after: Snapshot) -> bool:
        """Whether a long queue is growing with nothing to stop it, so that each leg costs alike."""
        laws = self.queue.arrival, self.queue.service
        held = self.patience or self.queue.capacity < math.inf or None in map(in_time, laws)
        return self.arrivals and not held and after.waiting.min() > before.waiting.min() > 1000

    def _afford(self, seconds: float, states: int) -> None:
        if self.spent + seconds > self.budget:
            raise TooLargeError(
                f"method='exact' needs {states:,} states or more for this model, and by estimate "
                f"more than its budget of {self.budget:g} seconds. Use method='simulation', or "
                "give a larger budget=."
            )

    def _beta(self, piece: ode.Piece, number: int) -> Array:
        return ode.PhaseRates.of(self._law("service", piece, number)).alpha

    def _law(self, name: str, piece: ode.Piece, number: int) -> Array:
        """The flattened law of ``"arrival"`` or ``"service"`` at the start of ``piece``."""
        if (part := getattr(piece, name)) is not None:
            return part(piece.start)
        if (name, number) not in self._laws:
            self._laws[name, number] = flatten(law_with(self.queue, name, number))
        return self._laws[name, number]

    def _parameters(self, piece: ode.Piece, window: StateWindow) -> tuple[Any, Any, Any]:
        """The gap, the service, and the list of all their parameters as a function of time."""
        low, high = (b + w for b, w in zip(window.busy_range, window.waiting_range, strict=True))
        laws: dict[str, LawSlots] = {}
        parts: list[Callable[[float], Array]] = []
        first = 1
        for name in ("arrival", "service")[not self.arrivals :]:
            part = getattr(piece, name)
            if part is None:
                table = np.array([self._law(name, piece, n) for n in range(low, high + 1)])
                position = partial(_position, first, table.shape[1], low)
                part = partial(_constant, table.ravel())
            else:
                table, position = part.coefficients, partial(_position, first, 0, low)
            laws[name] = LawSlots(ode.PhaseRates.of(np.asarray(table.any(axis=0))), position)
            parts.append(part)
            first += part(piece.start).size

        def parameters(time: float) -> Array:
            return np.concatenate([_ONE, *(part(time) for part in parts)])

        fixed = partial(_constant, parameters(piece.start))
        return laws.get("arrival"), laws["service"], fixed if piece.steady else parameters


_ONE = np.ones(1)


def law_with(queue: Queue, name: str, number: int) -> Any:
    """A ``StateDependent`` law with ``number`` present. It is not read where it cannot matter."""
    law = getattr(queue, name)
    if name == "service":
        return law.at(int(min(max(number, 1), queue.capacity)))
    return law.at(int(min(number, queue.capacity - (law.phases == 1))))


def in_time(law: Any) -> Any:
    """``law`` as ``ode.pieces`` takes it: one that follows the state is left out."""
    return None if isinstance(law, StateDependent) else law


def started(chain: WindowChain) -> Array:
    """1 in the state in which the followed customer has started service, and 0 elsewhere."""
    return (np.arange(chain.size) == chain.size + STARTED).astype(float)


def _position(first: int, stride: int, low: int, number: Counts) -> Counts:
    return first + stride * (number - low)


def _constant(values: Array, time: float) -> Array:
    return values
