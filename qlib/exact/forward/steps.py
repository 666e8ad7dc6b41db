"""Three ways to carry a chain through time, and what each is expected to cost.

Uniformisation suits constant rates, a Runge-Kutta method suits changing ones, and an implicit
method suits a span of very many events, provided that the generator has a narrow band.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.exact.forward.chain import WindowChain
from qlib.exact.forward.states import NEGLIGIBLE
from qlib.markov import ode
from qlib.markov.servers import Counts

#: The mean number of events in one series of uniformisation, kept far from underflow.
EVENTS = 400
#: How many steps the implicit method usually takes over one span.
_STEPS = 250


class Stepper:
    """A chain with its rates from ``start`` to ``end``."""

    def __init__(
        self,
        chain: WindowChain,
        parameters: Callable[[float], Array],
        steady: bool,
        start: float,
        end: float,
    ) -> None:
        self.chain, self.parameters, self.steady = chain, parameters, steady
        largest = parameters(start)
        if not steady:
            largest = np.max([parameters(t) for t in np.linspace(start, end, 17)], axis=0)
        self.rates = chain.rates(largest)
        self.leaving = chain.leaving(self.rates)
        #: The greatest rate at which any state is left.
        self.pace = float(self.leaving.max())
        self.band = chain.bandwidth()
        # Uniformisation's cost is certain, so the implicit method must promise a clear gain.
        self._doubt = 4 if steady else 1

    def explicit_cost(self, span: float, stops: int = 1) -> float:
        """Roughly the seconds that uniformisation or Runge-Kutta takes over ``span``."""
        work = self.rates.size + self.chain.size
        if self.steady:
            return 1e-9 * work * (1.5 * self.pace * span + 20 * stops)
        return 1e-9 * (3 * work + 25_000) * (4 * self.pace * span + 200)

    def implicit_cost(self) -> float:
        """Roughly the seconds that the implicit method takes over any one span."""
        size, band = self.chain.size, self.band
        if size * band > 2e7:
            return math.inf
        evaluation = 3 * self.rates.size + 10_000
        step = 2 * evaluation + size * (6 * band + 80) + 30_000
        return 1e-9 * (_STEPS * step + 30 * band * (2 * evaluation + size * band))

    def cost(self, span: float, stops: int, steps: int = _STEPS) -> float:
        """Roughly the seconds of the cheaper method, if the implicit one takes so many steps."""
        implicit = self.implicit_cost() * max(self._doubt, steps / _STEPS)
        return min(self.explicit_cost(span, stops), implicit)

    def steps(self, p: Array, start: float, stops: Array) -> Iterator[tuple[float, Array, bool]]:
        """What ``ode.steps`` yields, by the cheapest method."""
        span, chain = float(stops[-1]) - start, self.chain
        implicit = self._doubt * self.implicit_cost() < self.explicit_cost(span, stops.size)
        if (self.steady and not implicit) or self.pace == 0:
            return self._uniformised(p, start, stops)
        options: dict = {"max_step": math.inf if self.steady else span / 4}
        if implicit:
            options |= {"lband": self.band, "uband": self.band, "rtol": 1e-8}
        else:
            # At the edge of its stability the method would fill the empty states with noise.
            longest = min(options["max_step"], 1.5 / self.pace)
            options = {"solver": "RK45", "max_step": longest, "rtol": 1e-8}

        def derivative(time: float, p: Array) -> Array:
            return chain.derivative(self.parameters(time), p)

        return ode.steps(derivative, p, start, stops, atol=NEGLIGIBLE, **options)

    def backward(self, values: Array, span: float) -> Array:
        """From each state, the expectation of ``values`` after ``span``, under constant rates."""
        series = max(1, math.ceil(self.pace * span / EVENTS))
        step = self._series(self.chain.target, self.chain.source)
        for _ in range(series):
            values = step(values, span / series)
        return values

    def _uniformised(
        self, p: Array, time: float, stops: Array
    ) -> Iterator[tuple[float, Array, bool]]:
        step = self._series(self.chain.source, self.chain.target)
        for stop in stops.tolist():
            series = max(1, math.ceil(self.pace * (stop - time) / EVENTS))
            span = (stop - time) / series
            for left in range(series - 1, -1, -1):
                p = step(p, span)
                yield stop - left * span, p, left == 0
            time = stop

    def _series(self, source: Counts, target: Counts) -> Callable[[Array, float], Array]:
        pace = self.pace or 1.0
        source, target = source.astype(np.uint32), target.astype(np.uint32)
        chance, stay = self.rates / pace, 1 - self.leaving / pace
        return lambda p, span: _uniformise(p, source, target, chance, stay, self.pace * span)


@compiled
def _uniformise(
    p: Array, source: Counts, target: Counts, chance: Array, stay: Array, events: float
) -> Array:
    """The average of ``p`` after k jumps, where k is Poisson with mean ``events``."""
    now, after, total = p.copy(), np.empty(p.size), np.zeros(p.size)
    weight, weights, k = math.exp(-events), 0.0, 0
    while k <= events or weight > 1e-18:
        for i in range(p.size):
            # Numbers near underflow would slow the processor a hundredfold.
            value = now[i] if abs(now[i]) > 1e-100 else 0.0
            now[i] = value
            total[i] += weight * value
            after[i] = stay[i] * value
        for e in range(source.size):
            after[target[e]] += chance[e] * now[source[e]]
        now, after = after, now
        weights += weight
        k += 1
        weight *= events / k
    for i in range(p.size):
        total[i] /= weights
    return total
