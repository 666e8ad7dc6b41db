"""Jun and Perros's decomposition of a line into single stations (chapter 9).

A backward sweep lengthens each service by the blocking that the next station causes. A forward
sweep hands each station's departures to the next as its arrivals. They alternate until they agree.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import optimize

from qlib import checks
from qlib.checks import Array
from qlib.distributions import PhaseType
from qlib.errors import ConvergenceError, TooLargeError
from qlib.lines import exact
from qlib.lines.marginals import Marginal, line_state
from qlib.lines.station import (
    IsolatedStation,
    departure_gaps,
    effective_service,
    fit_coxian,
    moments,
    offered_gaps,
)
from qlib.markov import qbd
from qlib.models import Line
from qlib.results import LineState

#: The rounds end when no probability moves by more than this.
TOLERANCE, MAX_ROUNDS = 1e-6, 200

#: The most places in a line whose services have two phases. More phases allow fewer.
MAX_PLACES = 50_000

#: A station's *pressure* is the logarithm of its offered over its accepted arrival rate.
_MAX_PRESSURE = 30.0

Found = TypeVar("Found")


@dataclass(frozen=True)
class Sweep:
    """A backward sweep at one trial throughput. It stops at a station that cannot carry that."""

    throughput: float
    stations: dict[int, IsolatedStation]
    pressures: dict[int, float]
    #: The logarithm of what the first station then admits, over the trial throughput.
    surplus: float = -1.0


def refusal(line: Line) -> str | None:
    """What the decomposition cannot handle, beyond its row of the table."""
    poisson = isinstance(line.gap, PhaseType) and line.gap.phases == 1
    return exact.refusal(line) if poisson else "arrivals that are not Poisson"


def steady_state(line: Line, *, arrivals: str = "coxian") -> LineState:
    """The steady state of a line by decomposition. ``arrivals="poisson"`` stops after Step 1."""
    variant = checks.choice("arrivals", arrivals, ["coxian", "poisson"])
    services = exact.fitted_services(line, "decomposition")
    if len(services) == 1:
        state = exact.solve_line(line, [line.gap, *services], "decomposition")
        state = replace(state, iterations=1, details={"history": state.mean_number[None]})
    else:
        state = Decomposition(line, services).solve(step_one_only=variant == "poisson")
    return replace(state, variant="poisson" if variant == "poisson" else None)


class Decomposition:
    """A line in pieces. ``shapes[i]`` is three moments of station i's accepted gaps at rate 1."""

    def __init__(self, line: Line, services: list[PhaseType]) -> None:
        self.line, self.services, self.last = line, services, len(services) - 1
        self.arrival_rate = 1 / line.gap.mean()
        self.capacities = [each.capacity for each in line.stations]
        self.unlimited = self.capacities[0] == math.inf
        self.shapes = np.tile([1.0, 2.0, 6.0], (len(services), 1))
        self.pressures = dict.fromkeys(range(len(services)), 0.1)
        if services[-1].phases > 20:
            services[-1] = fit_coxian(moments(services[-1]))
        phases = np.clip([1 / each.scv() for each in services], 2, 20)
        phases[-1] = max(phases[-1], services[-1].phases)
        if (self.capacities * (phases / 2) ** 2)[self.unlimited :].sum() > MAX_PLACES:
            raise TooLargeError(
                f"{line.kendall} has too many places for method='decomposition', which solves "
                "each station hundreds of times. Use method='simulation'."
            )

    def solve(self, step_one_only: bool) -> LineState:
        """Step 1, and then Steps 2 and 3 in turn until they agree."""
        slowest = 1 / max(each.mean() for each in self.services)
        sweep = self.balanced_sweep(min(self.arrival_rate, slowest))
        sweeps, weight, step = [sweep], 1.0, np.zeros_like(self.shapes)
        while not step_one_only:
            earlier, step = step, np.log(self.forward_sweep(sweep) / self.shapes)
            if np.vdot(step, earlier) < -0.5 * np.vdot(earlier, earlier):  # it overshoots
                weight = max(weight / 2, 0.05)
            self.shapes = self.shapes * np.exp(weight * step)
            sweep = self.balanced_sweep(sweep.throughput)
            sweeps.append(sweep)
            if _change(*sweeps[-2:]) < TOLERANCE * weight:
                break
            if len(sweeps) == MAX_ROUNDS:
                raise self._failure(f"its sweeps still disagreed after {MAX_ROUNDS} rounds")
        if not self._carries_the_flow(sweep):
            raise self._failure(
                f"with the blocking that it estimates, the stations carry only "
                f"{sweep.throughput:.4g} of an arrival rate of {self.arrival_rate:.4g}"
            )
        stations = self._marginals(sweep)
        if stations[0].pmf(np.array([0]))[0] < exact.NEAR_LIMIT:
            exact.check_stable(self.line)
        sound = filter(self._carries_the_flow, sweeps)
        history = np.array([[each.mean() for each in self._marginals(one)] for one in sound])
        p_loss = 0.0 if self.unlimited else sweep.stations[0].p_refused
        fields = {"iterations": len(sweeps), "details": {"history": history}}
        return line_state(
            self.line, stations, sweep.throughput, p_loss, method="decomposition", **fields
        )

    def forward_sweep(self, sweep: Sweep) -> Array:
        """Step 2: the new ``shapes``, from each station's departures."""
        shapes, station, rate = self.shapes.copy(), sweep.stations[0], sweep.throughput
        if self.unlimited:
            gaps = departure_gaps(station, np.array([1 - rate * station.service.mean()]).clip(0))
        else:
            gaps = departure_gaps(station)
        for i in range(1, self.last + 1):
            shapes[i] = gaps / gaps[0] ** np.arange(1, 4)
            service, pressure = sweep.stations[i].service, sweep.pressures[i]
            matched = self.matched_station(i, service, shapes[i], rate)
            station = matched[1] if matched else self.station(i, service, shapes[i], rate, pressure)
            gaps = departure_gaps(station)
        return shapes

    def backward_sweep(self, known: Sweep) -> Sweep:
        """Steps 1 and 3: solve the stations before those that are ``known``, last to first."""
        rate, stations, pressures = known.throughput, dict(known.stations), dict(known.pressures)
        for i in range(self.last - len(stations), -1, -1):
            service = self.services[i]
            if i < self.last:
                service = fit_coxian(effective_service(service, stations[i + 1]))
            if i > 0:
                if not (matched := self.matched_station(i, service, self.shapes[i], rate)):
                    return Sweep(rate, stations, pressures)
                pressures[i], stations[i] = matched
        # Of an unlimited station only the two laws are used until the end.
        places = 1 if self.unlimited else self.capacities[0]
        first = stations[0] = IsolatedStation(self.line.gap, service, places)
        if self.unlimited:
            admitted = min(self.arrival_rate, 1 / service.mean())
        else:
            admitted = self.arrival_rate * first.seen[:-1].sum()
        return Sweep(rate, stations, pressures, math.log(admitted / rate))

    def balanced_sweep(self, guess: float) -> Sweep:
        """The backward sweep whose first station admits just the throughput assumed.

        Every nearly full station magnifies a change in the throughput, so a few in a row need more
        digits than a float has. The search then goes on from the first station to feel the
        difference, with that station's pressure as the unknown.
        """

        def at_throughput(log_share: float) -> tuple[float, Sweep]:
            sweep = self.backward_sweep(Sweep(self.arrival_rate * math.exp(log_share), {}, {}))
            return sweep.surplus, sweep

        def at_pressure(base: Sweep, i: int, pressure: float) -> tuple[float, Sweep]:
            rate, service = base.throughput, base.stations[i].service
            stations = {k: each for k, each in base.stations.items() if k > i}
            stations[i] = self.station(i, service, self.shapes[i], rate, pressure)
            pressures = {k: base.pressures[k] for k in stations} | {i: pressure}
            sweep = self.backward_sweep(Sweep(rate, stations, pressures))
            return sweep.surplus, sweep

        low, high = _bracket(at_throughput, math.log(guess / self.arrival_rate), -700, 0, 1e-9)
        for i in range(self.last, 0, -1):
            if low is None or high is None or low is high:
                break
            if abs(high.pressures.get(i, math.inf) - low.pressures[i]) > 1e-8 or i == 1:
                search = partial(at_pressure, low, i)
                low, high = _bracket(search, low.pressures[i], 0, _MAX_PRESSURE, 1e-9)
        if low is None:
            raise self._failure("it found no throughput that every station can carry")
        return low

    def matched_station(
        self, i: int, service: PhaseType, shape: Array, rate: float
    ) -> tuple[float, IsolatedStation] | None:
        """The pressure at which station ``i`` accepts ``rate``, with the station. Or ``None``."""
        busy = rate * moments(service)[0]
        if busy > 1 - 1e-14:
            return None

        def shortfall(pressure: float) -> tuple[float, tuple[float, IsolatedStation]]:
            station = self.station(i, service, shape, rate, pressure)
            odds = (station.pmf[0] + 1e-300) / station.pmf[1:].sum() * busy / (1 - busy)
            return math.log(odds), (pressure, station)

        _, high = _bracket(shortfall, self.pressures[i], 0, _MAX_PRESSURE, 1e-12)
        if high:
            self.pressures[i] = high[0]
        return high

    def station(
        self, i: int, service: PhaseType, shape: Array, rate: float, pressure: float
    ) -> IsolatedStation:
        """Station ``i`` with its extra place, offered ``rate * exp(pressure)``."""
        # As nearly all are refused, equation 3.8 gives ever larger bursts, which no rate of
        # arrival can make keep the server busy. So the shape stops changing at 99%.
        gaps = offered_gaps(shape, min(-math.expm1(-pressure), 0.99))
        scale = math.exp(-pressure) / (rate * gaps[0])
        offered = fit_coxian(gaps * [scale, scale**2, scale**3], most=4)
        return IsolatedStation(offered, service, self.capacities[i] + 1)

    def _carries_the_flow(self, sweep: Sweep) -> bool:
        load = self.arrival_rate * sweep.stations[0].service.mean()
        stable = not self.unlimited or (load < 1 - 1e-8 and sweep.throughput == self.arrival_rate)
        return stable and abs(sweep.surplus) < 1e-6

    def _marginals(self, sweep: Sweep) -> list[Marginal]:
        """Each station's counts, with the extra place handed back to the station before."""
        first, *later = (sweep.stations[i] for i in range(self.last + 1))
        counts: list[Array | qbd.Stationary] = [first.unlimited() if self.unlimited else first.pmf]
        counts += [np.append(each.pmf[:-2], each.pmf[-2:].sum()) for each in later]
        return list(map(Marginal, counts, [*(each.pmf[-1] for each in later), 0.0]))

    def _failure(self, reason: str) -> ConvergenceError:
        exact.check_stable(self.line)
        return ConvergenceError(
            f"method='decomposition' failed on {self.line.kendall}: {reason}. The method is "
            "approximate, and the line may well have a steady state. "
            "Try method='windows', 'exact' or 'simulation'."
        )


def _change(before: Sweep, after: Sweep) -> float:
    return max(
        np.abs(each.pmf - before.stations[i].pmf).max() for i, each in after.stations.items()
    )


def _bracket(
    evaluate: Callable[[float], tuple[float, Found]],
    guess: float,
    least: float,
    most: float,
    tolerance: float,
) -> tuple[Found | None, Found | None]:
    """What ``evaluate`` finds just below and just above the zero of its falling first result.

    The first step is plain substitution. Steps then grow until they straddle the zero, and Brent's
    method closes in. Both answers are the same if the zero is hit. A side not reached is ``None``.
    """
    tried: dict[float, tuple[float, Found]] = {}

    def value(x: float) -> float:
        if x not in tried:
            tried[x] = evaluate(x)
        return tried[x][0] if abs(tried[x][0]) > 10 * tolerance else 0.0

    x = min(max(guess, least), most)
    step = value(x)
    while step and x != (most if step > 0 else least):
        before, x = x, min(max(x + step, least), most)
        if value(x) * step <= 0:
            optimize.brentq(value, before, x, xtol=tolerance, maxiter=200)
            break
        step *= 4
    below = max((x for x in tried if value(x) >= 0), default=None)
    above = min((x for x in tried if value(x) <= 0), default=None)
    return None if below is None else tried[below][1], None if above is None else tried[above][1]
