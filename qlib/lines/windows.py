"""A line as overlapping windows of a few stations, each solved as a Markov chain (chapter 9).

The idea is Brandwajn and Jow's. Neighbouring windows share all but one station each. What a
window cannot see, it takes from its neighbour, as rates that depend on the state that they share.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from qlib import checks
from qlib.checks import Array
from qlib.distributions import Exponential, as_phase_type
from qlib.errors import ConvergenceError, TooLargeError, UnstableError
from qlib.lines import exact
from qlib.lines.chain import BLOCKED, Chain, Event, Integers, reachable
from qlib.lines.marginals import admission, line_state, marginal
from qlib.markov import qbd, sparse_chain
from qlib.models import Line
from qlib.results import LineState

refusal = exact.refusal

#: The most states of all windows together, and of a level of a window with an unlimited queue.
MAX_STATES, MAX_LEVEL = 1_000_000, 1_000

#: The sweeps end when no window's probabilities move by more than this in all.
TOLERANCE, MAX_SWEEPS = 2e-5, 1000

#: Added to every probability, so that a rate given an unlikely state is never 0 / 0.
_TINY = 1e-100


def steady_state(line: Line, *, width: int | None = None) -> LineState:
    """The steady state of a line by windows of ``width`` stations: 3, or 2 if 3 is too large.

    A window as wide as the line gives the exact answer.
    """
    widths: list[int] = [3, 2] if width is None else [checks.whole("width", width, minimum=2)]
    gap = reachable(as_phase_type(line.gap, "arrival", "windows"))
    laws = [gap, *exact.fitted_services(line, "windows")]
    unlimited = line.stations[0].capacity == math.inf
    for width in widths:
        chains = window_chains(exact.whole_chain(line, laws), width)
        if len(chains) == 1 and exact.effort(chains[0], unlimited) <= 1:
            state = exact.solve_line(line, laws, "windows")
            return replace(state, iterations=1, details={"width": width, **state.details})
        if len(chains) > 1 and _fits(chains, unlimited):
            windows = [Window(chain, unlimited and not i) for i, chain in enumerate(chains)]
            return _result(line, windows, settle(windows))
    size = sum(chain.size for chain in chains)
    level = f", {exact.counted(exact.level_size(chains[0]))} for each length of the first queue"
    raise TooLargeError(
        f"Windows of width {widths[-1]} on {line.kendall} have {exact.counted(size)} states"
        f"{level * unlimited}, which is too many. Use {'a smaller width, or ' * (widths[-1] > 2)}"
        "method='decomposition' or 'simulation'."
    )


def window_chains(whole: Chain, width: int) -> list[Chain]:
    """The chain of each run of ``width`` stations. All but the first have a stand-in source."""
    last, stand_in = max(len(whole.capacities) - width, 0), Exponential(rate=1)
    return [
        Chain(
            [stand_in if i else whole.laws[0], *whole.laws[i + 1 : i + 1 + width]],
            whole.capacities[i : i + width],
            source_waits=i > 0,
            end_blocks=i < last,
        )
        for i in range(last + 1)
    ]


class Window:
    """A run of stations, its probabilities ``p``, and what its neighbours have told it.

    ``arrive`` is the arrival rate in each state shared with the window before. ``leave`` and
    ``block`` are the chances that a finished customer goes on or is held, and ``release`` is the
    rate at which one is let go, in each state shared with the window after.
    """

    def __init__(self, chain: Chain, unlimited: bool) -> None:
        self.chain, self.unlimited, last = chain, unlimited, len(chain.capacities)
        self.p = np.full(chain.size, 1 / chain.size)
        self.levels: qbd.Stationary | None = None
        self.left, self.right = _shared(chain, 1, last), _shared(chain, 2, last + 1)
        self._first_finishes, self._last_finishes = chain.finishing(1), chain.finishing(last)
        self._last_full = chain.states[0][:, last] == chain.capacities[-1]
        self._last_blocked = chain.states[1][:, last] == BLOCKED

        # Each transition has its own rate times one factor. The four arrays are views of these.
        left, right = self.left.max() + 1, self.right.max() + 1
        self._factors = np.ones(1 + left + 3 * right)
        self.arrive = self._factors[1 : 1 + left]
        self.leave, self.block, self.release = self._factors[1 + left :].reshape(3, right)
        origin, target, rate, event = chain.transitions()
        slot = 1 + left + (event.astype(int) - Event.LEAVE) * right + self.right[origin]
        slot = np.where(event == Event.ARRIVE, 1 + self.left[origin], slot) * (
            event != Event.INSIDE
        )
        order = np.lexsort((origin, target))
        self._rates, self._slots = rate[order], slot[order]
        starts = np.searchsorted(target[order], np.arange(chain.size + 1))
        structure = origin[order].astype(np.int32), starts.astype(np.int32)
        self._inflows = sparse.csr_array((rate[order], *structure), shape=(chain.size,) * 2)

    def update(self) -> None:
        """Bring ``p`` towards the steady state of the present rates."""
        np.multiply(self._rates, self._factors.take(self._slots), out=self._inflows.data)
        if not self.unlimited:
            passes = min(4 + max(self.chain.capacities), 50)
            p = sparse_chain.relax(self._inflows, self.p, passes)
        else:
            try:
                p, self.levels = exact.solve_unlimited(self.chain, self._inflows)
            except UnstableError:
                # Later sweeps may ease the blocking. Until then the first queue is never empty.
                _, one, two = exact.level_blocks(self.chain, self._inflows)
                top = qbd.stationary(two.down + one.local + one.up)
                p, self.levels = np.append(np.zeros(self.p.size - top.size), top), None
        self.p = p / p.sum() + _TINY

    def tell_next(self, after: "Window") -> None:
        """Give the next window its arrivals: our first station's finishes."""
        (after.arrive[:],) = self._given(self.right, self._first_finishes)

    def tell_previous(self, before: "Window") -> None:
        """Tell the previous window when our last station is full, and how soon it makes room."""
        before.leave[:], before.block[:], before.release[:] = self._given(
            self.left, ~self._last_full, self._last_full, self.departures()
        )

    def departures(self) -> Array:
        """In each state, the rate at which customers leave the window."""
        passing = self._last_finishes * self.leave[self.right]
        return passing + self._last_blocked * self.release[self.right]

    def _given(self, shared: Integers, *quantities: Array) -> list[Array]:
        """The mean of each quantity, given each shared state."""
        total = np.bincount(shared, self.p)
        return [np.bincount(shared, self.p * each) / total for each in quantities]


def sweep(windows: Sequence[Window], first: bool = True) -> None:
    """Carry arrivals down the line, then blocking back up it, to the ``first`` window or not."""
    for before, after in pairwise(windows):
        after.tell_previous(before)
    for before, after in pairwise(windows):
        before.tell_next(after)
        after.update()
    for after, before in pairwise(reversed(windows)):
        after.tell_previous(before)
        if first or before is not windows[0]:
            before.update()


def settle(windows: Sequence[Window]) -> int:
    """Sweep until the windows agree, and return the number of sweeps.

    Congestion spreads slowly along a long line, so each sweep starts a little beyond where the
    last one ended (Nesterov's momentum). The push is dropped whenever it stops helping.
    """
    windows[1].tell_previous(windows[0])
    windows[0].update()
    # An unlimited window costs as much as many sweeps. It is solved afresh, and needs no push.
    costly = windows[0].unlimited
    pushed = windows[1:] if costly else windows
    ended, run, most, changes = [each.p for each in pushed], 0, 0.8, []
    for sweeps in range(1, MAX_SWEEPS + 1):
        started = [each.p for each in windows]
        first = not costly or sweeps % 3 == 0
        sweep(windows, first)
        changes.append(max(np.abs(w.p - p).sum() for w, p in zip(windows, started, strict=True)))
        if first and changes[-1] < TOLERANCE and _imbalance(windows) < 5 * TOLERANCE:
            return sweeps
        if run > 24 and min(changes[-12:]) > min(changes[-24:-12]):
            run, most = 0, most / 2
        run += 1
        push = min(most, max(run - 3, 0) / run)
        for i, window in enumerate(pushed):
            trend, ended[i] = np.clip(window.p / ended[i], 0.5, 2), window.p
            window.p = window.p * trend**push
            window.p /= window.p.sum()
    raise ConvergenceError(
        f"method='windows' failed: its windows still disagreed after {MAX_SWEEPS} sweeps. "
        "The line itself may be sound. Try another width, or method='simulation'."
    )


def _result(line: Line, windows: Sequence[Window], sweeps: int) -> LineState:
    first, width = windows[0], len(windows[0].chain.capacities)
    if first.unlimited and (
        first.levels is None or first.levels.levels[0].sum() < exact.NEAR_LIMIT
    ):
        exact.check_stable(line)
        if first.levels is None:
            raise ConvergenceError(
                f"method='windows' failed: it estimates that {line.kendall} can deliver only "
                f"{first.p @ first.departures():.4g}, against an arrival rate of "
                f"{1 / line.gap.mean():.4g}. That is an approximation, so the line may still be "
                "stable. Try a larger width, or method='simulation'."
            )
    stations = []
    for i in range(len(line.stations)):
        # Each station is read from the window that has it nearest the middle.
        start = min(max(i - width // 2, 0), len(windows) - 1)
        window = windows[start]
        stations.append(marginal(window.chain, window.p, 1 + i - start, window.levels))
    flow = admission(line, first.chain, first.p)
    details = {"width": width, "states": sum(each.p.size for each in windows)}
    return line_state(line, stations, *flow, method="windows", iterations=sweeps, details=details)


def _imbalance(windows: Sequence[Window]) -> float:
    """How far the windows' throughputs differ, as a share."""
    flows = np.array([each.p @ each.departures() for each in windows])
    return float(np.ptp(flows) / flows.max())


def _fits(chains: Sequence[Chain], unlimited: bool) -> bool:
    if unlimited and exact.level_size(chains[0]) > MAX_LEVEL:
        return False
    return sum(chain.size for chain in chains) <= MAX_STATES


def _shared(chain: Chain, start: int, stop: int) -> Integers:
    """Number the states of the columns ``start`` to ``stop - 1``, and of being waited for."""
    count, phase = chain.states
    keys = (phase[:, start - 1] == BLOCKED).astype(np.int64)
    for i in range(start, stop):
        keys = keys * (chain.capacities[i - 1] + 1) + count[:, i]
        keys = keys * (chain.laws[i].phases + 2) + phase[:, i]
    return np.unique(keys, return_inverse=True)[1]
