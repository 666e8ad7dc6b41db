"""Listing a model's states from its moves, as far as its probability reaches.

A state is *listed* once its moves are known. Those that they lead to, and that are not yet listed,
are the *rim*. Nothing leaves the rim, so the probability that collects there bounds the error, and
shows where to go on.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.errors import TooLargeError
from qlib.exact.network.moves import Rules, Step
from qlib.markov.chains import Integers, Move, Transitions

T = TypeVar("T")

#: A round lists the states of a rim. A long, thin chain takes many.
MAX_STATES, MAX_TRANSITIONS, MAX_ROUNDS = 250_000, 12_000_000, 15_000
#: The probability that may reach the rim over a whole run, and the most if states run short.
TOLERANCE, AT_WORST = 2e-9, 5e-8
#: How many states have their moves worked out at once: few enough to stay in the cache.
_CHUNK = 4096
INSTEAD = "Use method='simulation', or 'auto', which also knows the closed forms."


class Chain(NamedTuple):
    """The ``listed`` states, and then the rim. A factor of a transition is a ``door``."""

    states: Any
    listed: int
    transitions: Transitions
    #: The position of each of the states that it began from.
    seeds: Integers


class Trial(NamedTuple):
    """What solving a ``Chain`` shows about its own size."""

    listed: int
    #: What reaches each state of the rim, on a scale on which ``TOLERANCE`` is allowed in all.
    escapes: Array
    #: For each place, the greatest chance of each number present.
    peaks: list[Array]


def solved(
    rules: Rules, seeds: Any, solve: Callable[[Chain], tuple[T, Trial]], bounded: bool
) -> tuple[T, Chain]:
    """``solve`` ever larger chains around ``seeds``, until next to nothing escapes from one.

    A model that is ``bounded`` has finitely many states.
    """
    atlas = Atlas(rules, seeds)
    atlas.explore(max(1500, 1.5 * seeds.shape[2]), layers=24)
    earlier: Trial | None = None
    while True:
        answer, trial = solve(chain := atlas.chain())
        escaped = trial.escapes.sum()
        if escaped <= (AT_WORST if chain.listed > MAX_STATES / 2 else TOLERANCE):
            return answer, chain
        if chain.listed >= MAX_STATES:
            raise _too_large(rules, trial)
        if earlier and _forecast(earlier, trial) > 2 * MAX_STATES:
            if not (bounded and atlas.explore(MAX_STATES)):
                raise _too_large(rules, trial)
        else:
            atlas.follow(trial)
        earlier = trial


class Atlas:
    """The states that have been met so far, and the moves of those that are listed."""

    def __init__(self, rules: Rules, seeds: Any) -> None:
        self.rules = rules
        # Two states get the same key with a chance of 2**-63, which spares a bound on each number.
        self._weights = np.random.default_rng(0).integers(2**63, size=seeds[..., 0].size)
        self._positions: dict[int, int] = {}
        self._states = np.empty((*seeds.shape[:2], 1024), np.int32)
        self._listed = np.zeros(1024, bool)
        self._credit = np.zeros(1024)
        self._moves: list[Step] = []
        self._transitions = self._rounds = 0
        self._seeds = self._find(rules.settled(seeds.astype(np.int32)))

    def follow(self, trial: Trial) -> None:
        """List states beyond the rim of the last chain, as far as what escaped there would go.

        Each state of the rim has a credit: the log of the factor by which too much escapes to it.
        A move passes that on, less what it costs by the law of each place on its own.
        """
        ordered = np.sort(trial.escapes)
        harmless = ordered[np.searchsorted(np.cumsum(ordered), TOLERANCE / 2)] / 10
        self._credit[:] = -math.inf
        self._credit[self._rim] = np.log(trial.escapes / harmless + 1e-300)
        rarity = _Rarity(trial.peaks)
        for least in np.arange(0, self._credit.max(), 2)[::-1]:  # the likeliest come first
            self.explore(3 * trial.listed, rarity, least)

    def explore(
        self, most: float, rarity: Any = None, least: float = 0.0, layers: float = math.inf
    ) -> bool:
        """List the rim again and again, up to ``most`` states. Returns whether none is left.

        With a ``rarity``, only the states with more than the ``least`` credit are listed.
        """
        rim = np.flatnonzero(~self._listed[: len(self._positions)])
        room = int(min(most, MAX_STATES)) - self._listed.sum()
        while rim.size and room > 0 and layers:
            if rarity:
                rim = rim[np.argsort(-self._credit[rim])[: np.sum(self._credit[rim] > least)]]
            # Groups make many moves each.
            chunk = _CHUNK if self._transitions < 50 * len(self._positions) else 64
            starts = range(0, min(rim.size, room), chunk)
            met = [self._list(rim[:room][first : first + chunk], rarity) for first in starts]
            room -= rim.size
            rim = np.unique(np.concatenate([rim[:0], *met]))
            rim = rim[~self._listed[rim]]
            layers -= 1
            self._rounds += 1
            checks.size("method='exact'", self._rounds, MAX_ROUNDS, "levels or more", INSTEAD)
        return room >= 0 and not rim.size

    def chain(self) -> Chain:
        """The chain so far, in an order that keeps each transition near the diagonal."""
        count = len(self._positions)
        states, listed = self._states[..., :count], self._listed[:count]
        numbers = states.sum(axis=0)
        order = np.lexsort([*numbers[np.argsort(np.ptp(numbers, axis=1))], ~listed])
        position = np.argsort(order)
        self._rim = order[listed.sum() :]
        moves = [Move(position[i], position[j], rate, (door,)) for i, j, rate, door in self._moves]
        transitions = Transitions.of(count, moves)
        return Chain(states.take(order, axis=2), listed.sum(), transitions, position[self._seeds])

    def _list(self, which: Integers, rarity: Any) -> Integers:
        """Work out the moves of some states. Returns the positions that they lead to."""
        states = self._states.take(which, axis=2)
        step = self.rules.steps(states)
        self._transitions += step.rate.size
        checks.size("method='exact'", self._transitions, MAX_TRANSITIONS, "moves or more", INSTEAD)
        source, target = which[step.source], self._find(step.after)
        self._moves.append(step._replace(source=source, after=target))
        self._listed[which] = True
        if rarity:
            new = np.flatnonzero(~self._listed[target])
            rise = rarity(step.after.take(new, axis=2)) - rarity(states)[:, step.source[new]]
            left = self._credit[source[new]] - rise.clip(0).sum(axis=0)
            np.maximum.at(self._credit, target[new], left)
        return target

    def _find(self, states: Any) -> Integers:
        """The position of each of some states. Those that are new join the rim."""
        keys = np.einsum("i,ij", self._weights, states.reshape(self._weights.size, -1))
        keys, first, which = np.unique(keys, return_index=True, return_inverse=True)
        known, before = self._positions, len(self._positions)
        positions = np.array([known.setdefault(key, len(known)) for key in keys.tolist()], int)
        if len(known) > self._listed.size:
            self._states = np.pad(self._states, [(0, 0), (0, 0), (0, len(known))])
            self._listed = np.pad(self._listed, (0, len(known)))
            self._credit = np.pad(self._credit, (0, len(known)), constant_values=-math.inf)
        self._states[..., before : len(known)] = states.take(first[positions >= before], axis=2)
        return positions[which]


class _Rarity:
    """Minus the log of the chance of the number at each place, by these ``peaks``.

    Near the rim a law is distorted by it, so there each is taken to go on as it was going.
    """

    def __init__(self, peaks: list[Array]) -> None:
        self._curves = []
        for peak in peaks:
            n = np.flatnonzero(peak > 1e-18)
            hull = [np.maximum.accumulate(peak[n][::way])[::way] for way in (1, -1)]
            rarity = -np.log(np.minimum(*hull))
            mode = n[rarity.argmin()]
            knots = mode + np.outer([n[0] - mode, n[-1] - mode], [0.35, 0.7]).round()
            lower, higher = knots[:, 1]
            slopes = np.diff(np.interp(knots, n, rarity)) / np.abs(np.diff(knots)).clip(1)
            kept = (lower <= n) & (n <= higher)
            ends = rarity[kept][[0, -1]] + 1e9 * slopes.ravel().clip(1e-3)
            self._curves.append(
                (np.r_[lower - 1e9, n[kept], higher + 1e9], np.r_[ends[0], rarity[kept], ends[1]])
            )

    def __call__(self, states: Any) -> Array:
        numbers = zip(states.sum(axis=0), self._curves, strict=True)
        return np.array([np.interp(n, *curve) for n, curve in numbers])


def _forecast(earlier: Trial, trial: Trial) -> float:
    """The states that will be needed, even if the tails are as thin as a normal law's."""
    wider = max(new.size / old.size for old, new in zip(earlier.peaks, trial.peaks, strict=True))
    dimension = math.log(trial.listed / earlier.listed) / math.log(max(wider, 1.1))
    radius = min(math.sqrt(math.log(AT_WORST) / math.log(min(trial.escapes.sum(), 0.5))), 3)
    return trial.listed * radius ** min(dimension, len(trial.peaks))


def _too_large(rules: Rules, trial: Trial) -> TooLargeError:
    widest = rules.places[np.argmax([peak.size for peak in trial.peaks])].label
    return TooLargeError(
        f"method='exact' needs more than its limit of {MAX_STATES:,} states for this model. The "
        f"widest range of numbers is that of {widest}. {INSTEAD}"
    )
