"""Two ways to carry a chain through time, and what each is expected to cost.

The explicit way is uniformisation, with any changing rates fitted by polynomials over each step.
The implicit way suits a span of very many events, provided that the generator has a narrow band.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.markov import ode
from qlib.markov.chains import Integers, StateList, Transitions
from qlib.markov.tracks import Part
from qlib.markov.uniformisation import DEGREE, RateChange, Tick, carry

#: A probability below this is not resolved.
NEGLIGIBLE = 1e-15
#: The mean number of events in one series, kept far from overflow.
EVENTS = 400
#: The most events by which changing rates may correct one series. Cancellation grows as its exp.
_CORRECTION = 6
#: How many steps the implicit method usually takes over one span.
_STEPS = 250
#: The most times that one series serves.
_STOPS = 16

#: Over one step, a rate is a polynomial to within this share of itself.
_TOLERANCE = 1e-10
_NODES = chebyshev.chebpts1(DEGREE + 2)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE + 1))
_TO_POWERS = np.transpose(
    [
        np.pad(Chebyshev.basis(j, (0, 1)).convert(kind=Polynomial).coef, (0, DEGREE - j))
        for j in range(DEGREE + 1)
    ]
)


class Stepper:
    """A chain from ``start`` to ``end``. Its parameters are the values of ``parts``, end to end."""

    def __init__(self, chain: Transitions, parts: Sequence[Part], start: float, end: float) -> None:
        self.parts = parts
        self.start = start
        varies = np.concatenate([part.coefficients[1:].any(axis=0) for part in parts])
        changes = varies.take(chain.factors).any(axis=0)
        #: The transitions whose rates change. They share a few products of parameters.
        self.changing = chain.take(np.flatnonzero(changes))
        self.steady = not changes.any()
        if not self.steady:
            self._products = StateList(self.changing.factors)
            self._product = self._products.index(self.changing.factors)
            sizes = np.concatenate([np.abs(part.coefficients).sum(axis=0) for part in parts])
            self._rounding = 1e-14 * sizes[self._products.table].prod(axis=0)
        self.chain = chain
        # The cost of the series is certain, so the implicit method must promise this gain.
        self._doubt = 4 if self.steady else 2
        samples = np.linspace(0, end - start, 1 if self.steady else 17)
        largest = self.parameters(samples).max(axis=0)
        rates = chain.rates(largest)
        leaving = chain.leaving(rates)
        #: The other transitions, and the total rate at which they leave each state.
        self._fixed = chain.source[~changes], chain.target[~changes], rates[~changes]
        self._leaving = chain.leaving(rates * ~changes)
        #: The greatest rate at which any state is left.
        self.pace = float(leaving.max())
        # A state that is never left lies outside the band at no cost to the implicit method.
        jumps = np.abs(chain.source - chain.target)
        self.band = int(jumps[leaving[chain.target] > 0].max(initial=1))

    def parameters(self, elapsed: Array) -> Array:
        """The parameters at each of some times since ``start``: one row a time."""
        return np.hstack([part.after(self.start, elapsed) for part in self.parts])

    def explicit_cost(self, span: float, stops: int = 1) -> float:
        """Roughly the seconds that the series takes over ``span``."""
        work = self.chain.weight.size + self.chain.size + 3 * self.changing.weight.size
        fitting = 0 if self.steady else 4 + stops + self.pace * span / 100
        return 1e-9 * work * (1.5 * self.pace * span + 20 * stops) + 1e-4 * fitting

    def implicit_cost(self) -> float:
        """Roughly the seconds that the implicit method takes over any one span."""
        size, band = self.chain.size, self.band
        if size * band > 2e7:
            return math.inf
        evaluation = 3 * self.chain.weight.size + 10_000
        step = 2 * evaluation + size * (6 * band + 80) + 30_000
        return 1e-9 * (_STEPS * step + 30 * band * (2 * evaluation + size * band))

    def cost(self, span: float, stops: int, steps: int = _STEPS) -> float:
        """Roughly the seconds of the cheaper method, if the implicit one takes so many steps."""
        implicit = self.implicit_cost() * max(self._doubt, steps / _STEPS)
        return min(self.explicit_cost(span, stops), implicit)

    def steps(self, p: Array, stops: Array) -> Iterator[tuple[float, Array, bool]]:
        """What ``ode.steps`` yields, from ``p`` at ``start``, by the cheaper method."""
        span = float(stops[-1]) - self.start
        if self.explicit_cost(span, stops.size) <= self._doubt * self.implicit_cost():
            return self._explicit(p, stops)
        chain = self.chain
        first = self.parameters(np.zeros(1))[0]

        def derivative(time: float, p: Array) -> Array:
            values = first if self.steady else np.concatenate([part(time) for part in self.parts])
            return _flows(p, chain.source, chain.target, chain.weight, chain.factors, values)

        longest = math.inf if self.steady else span / 4
        options = {"lband": self.band, "uband": self.band, "rtol": 1e-8, "atol": NEGLIGIBLE}
        return ode.steps(derivative, p, self.start, stops, max_step=longest, **options)

    def backward(self, values: Array, span: float) -> Array:
        """From each state, the expectation of ``values`` after ``span``, under constant rates."""
        steps = max(1, math.ceil(self.pace * span / EVENTS))
        events = span / steps * self.pace
        tick = self._tick(span / steps, events)
        tick = tick._replace(source=tick.target, target=tick.source)
        for _ in range(steps):
            values = carry(values, tick, [events], np.ones(1))[0]
        return values

    def _explicit(self, p: Array, stops: Array) -> Iterator[tuple[float, Array, bool]]:
        most = EVENTS / self.pace if self.pace else math.inf
        longest = most
        elapsed = 0.0
        while stops.size:
            ahead = stops[:_STOPS] - self.start - elapsed
            reached = ahead[ahead <= longest]
            spans = reached if reached.size else ahead[:1] / math.ceil(ahead[0] / longest)
            after = self._step(p, elapsed, spans[-1], spans / (spans[-1] or 1.0))
            if after is None:
                longest = spans[-1] / 2
                continue
            longest = min(1.2 * longest, most)
            p = after[-1]
            if reached.size:
                yield from zip(stops[: reached.size].tolist(), after, repeat(True))
                elapsed = stops[reached.size - 1] - self.start
                stops = stops[reached.size :]
            else:
                elapsed += spans[0]
                yield self.start + elapsed, p, False

    def _tick(self, span: float, events: float) -> Tick:
        """The transitions whose rates are fixed, with ``span`` as the unit of time."""
        source, target, rates = self._fixed
        return Tick(source, target, span * rates, events - span * self._leaving)

    def _step(self, p: Array, elapsed: float, span: float, shares: Array) -> Array | None:
        """``p`` after some ``shares`` of ``span``, or ``None`` if the rates change too much."""
        if self.steady:
            return carry(p, self._tick(span, span * self.pace), [span * self.pace], shares)
        changing = self.changing
        parameters = self.parameters(elapsed + span * (_NODES + 1) / 2)
        products = parameters[:, self._products.table].prod(axis=1)
        fit = _TO_CHEBYSHEV @ products
        matters = np.abs(fit) > _TOLERANCE * np.abs(fit[0]) + self._rounding
        size = 1 + np.flatnonzero(matters.any(axis=1)).max(initial=0)
        if size > DEGREE + 1:
            return None
        # Row j is the coefficient of s**j in each rate, where s runs from 0 to 1 over the step.
        powers = _TO_POWERS[:size, :size] @ fit[:size]
        powers = span * changing.weight * powers.take(self._product, axis=1)
        norms = [2 * changing.leaving(np.abs(row)).max() / j for j, row in enumerate(powers[1:], 2)]
        if sum(norms) > _CORRECTION:
            return None
        events = (span * self._leaving + changing.leaving(powers[0])).max()
        change = RateChange(changing.source, changing.target, powers)
        return carry(p, self._tick(span, events), [events, *norms], shares, change)


@compiled
def _flows(
    p: Array, source: Integers, target: Integers, weight: Array, factors: Integers, values: Array
) -> Array:
    """The right-hand side of the forward equations."""
    change = np.zeros(p.size)
    for e in range(source.size):
        flow = weight[e] * p[np.uint32(source[e])]
        for i in range(len(factors)):
            flow *= values[np.uint32(factors[i, e])]
        change[np.uint32(source[e])] -= flow
        change[np.uint32(target[e])] += flow
    return change
