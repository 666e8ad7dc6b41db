"""The sweeps of ``paper``, made safe: searches replace substitution, and the fit is wider."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import optimize

from qlib import checks
from qlib.checks import Array
from qlib.distributions import PhaseType, fit_moments
from qlib.errors import ConvergenceError
from qlib.lines import exact, paper
from qlib.lines.station import IsolatedStation
from qlib.markov import qbd
from qlib.markov.marginals import Marginal, line_state
from qlib.models import Line
from qlib.results import LineState

#: The most places in a line whose services have two phases. More phases allow fewer.
MAX_PLACES = 50_000

#: A station's *pressure* is the logarithm of its offered over its accepted arrival rate.
_MAX_PRESSURE = 30.0

#: The width of the band in which the three-moment fit gives way to Marie's.
_BLEND = 0.002

Found = TypeVar("Found")


@dataclass(frozen=True)
class TrialSweep:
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
    """The steady state of a line by decomposition. ``arrivals="poisson"`` stops after Step 1.

    References
    ----------
    Jun and Perros, Section 3.
    """
    variant = checks.choice("arrivals", arrivals, ["coxian", "poisson"])
    services = exact.fitted_services(line, "decomposition")
    if len(services) == 1:
        state = exact.solve_line(line, [line.gap, *services], "decomposition")
        state = replace(state, iterations=1, details={"history": state.mean_number[None]})
    else:
        state = Decomposition(line, services).solve(step_one_only=variant == "poisson")
    return replace(state, variant="poisson" if variant == "poisson" else None)


def fit_coxian(three_moments: Array, most: int = 20) -> PhaseType:
    """The phase type that stands for ``three_moments``, in at most ``most`` phases.

    Two phases match all three if the SCV is above 1 and the third is large enough. Otherwise
    Marie's fit matches two. Below an SCV of 0.5, where two phases cannot, a mixed Erlang does.
    An SCV below ``1 / most`` is raised to that.

    Examples
    --------
    >>> round(fit_coxian([1, 5, 60]).moment(3), 6)
    60.0
    """
    mean, second, third = map(float, three_moments)
    scv = max(second / mean**2 - 1, 1 / most)
    if scv < 0.5:
        return fit_moments(mean, scv)
    m2, m3 = 1 + scv, third / mean**3
    # A jump from one fit to the other could leave the iteration with no fixed point.
    weight = min(scv - 1, m3 / (1.5 * m2**2) - 1, _BLEND) / _BLEND
    blended = weight * m3 + (1 - weight) * 1.5 * (m2 + 2 * scv**2)
    return paper.coxian(mean, m2, blended if weight >= 1e-6 else 0.0)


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
            services[-1] = fit_coxian(paper.moments(services[-1]))
        phases = np.clip([1 / each.scv() for each in services], 2, 20)
        phases[-1] = max(phases[-1], services[-1].phases)
        places = (self.capacities * (phases / 2) ** 2)[self.unlimited :].sum()
        what = f"method='decomposition' on {line.kendall}"
        checks.size(what, places, MAX_PLACES, "places of two phases", "Use method='simulation'.")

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
            if (
                paper.change(sweeps[-2].stations.values(), sweep.stations.values())
                < paper.TOLERANCE * weight
            ):
                break
            if len(sweeps) == paper.MAX_ROUNDS:
                raise self._failure(f"its sweeps still disagreed after {paper.MAX_ROUNDS} rounds")
        if not self._carries_the_flow(sweep):
            raise self._failure(
                f"with the blocking that it estimates, the stations carry only "
                f"{sweep.throughput:.4g} of an arrival rate of {self.arrival_rate:.4g}"
            )
        stations = self._marginals(sweep)
        if stations[0].pmf(np.array([0]))[0] < exact.NEAR_LIMIT:
            exact.check_blocking(self.line)
        sound = filter(self._carries_the_flow, sweeps)
        history = np.array([[each.mean() for each in self._marginals(one)] for one in sound])
        p_loss = 0.0 if self.unlimited else sweep.stations[0].p_refused
        fields: dict[str, Any] = {"iterations": len(sweeps), "details": {"history": history}}
        return line_state(
            self.line, stations, sweep.throughput, p_loss, method="decomposition", **fields
        )

    def forward_sweep(self, sweep: TrialSweep) -> Array:
        """Step 2: the new ``shapes``, from each station's departures."""
        shapes, station, rate = self.shapes.copy(), sweep.stations[0], sweep.throughput
        idle = np.array([1 - rate * station.service.mean()]).clip(0) if self.unlimited else None
        gaps = paper.departure_gaps(station, idle)
        for i in range(1, self.last + 1):
            shapes[i] = gaps / gaps[0] ** np.arange(1, 4)
            service, pressure = sweep.stations[i].service, sweep.pressures[i]
            matched = self.matched_station(i, service, shapes[i], rate)
            station = matched[1] if matched else self.station(i, service, shapes[i], rate, pressure)
            gaps = paper.departure_gaps(station)
        return shapes

    def backward_sweep(self, known: TrialSweep) -> TrialSweep:
        """Steps 1 and 3: solve the stations before those that are ``known``, last to first."""
        rate, stations, pressures = known.throughput, dict(known.stations), dict(known.pressures)
        for i in range(self.last - len(stations), -1, -1):
            service = self.services[i]
            if i < self.last:
                service = fit_coxian(paper.effective_service(service, stations[i + 1]))
            if i > 0:
                if not (matched := self.matched_station(i, service, self.shapes[i], rate)):
                    return TrialSweep(rate, stations, pressures)
                pressures[i], stations[i] = matched
        # Of an unlimited station only the two laws are used until the end.
        places = 1 if self.unlimited else self.capacities[0]
        first = stations[0] = IsolatedStation(self.line.gap, service, places)
        if self.unlimited:
            admitted = min(self.arrival_rate, 1 / service.mean())
        else:
            admitted = self.arrival_rate * first.seen[:-1].sum()
        return TrialSweep(rate, stations, pressures, math.log(admitted / rate))

    def balanced_sweep(self, guess: float) -> TrialSweep:
        """The backward sweep whose first station admits just the throughput assumed.

        Every nearly full station magnifies a change in the throughput, so a few in a row need more
        digits than a float has. The search then goes on from the first station to feel the
        difference, with that station's pressure as the unknown.
        """

        def at_throughput(log_share: float) -> tuple[float, TrialSweep]:
            sweep = self.backward_sweep(TrialSweep(self.arrival_rate * math.exp(log_share), {}, {}))
            return sweep.surplus, sweep

        def at_pressure(base: TrialSweep, i: int, pressure: float) -> tuple[float, TrialSweep]:
            rate, service = base.throughput, base.stations[i].service
            stations = {k: each for k, each in base.stations.items() if k > i}
            stations[i] = self.station(i, service, self.shapes[i], rate, pressure)
            pressures = {k: base.pressures[k] for k in stations} | {i: pressure}
            sweep = self.backward_sweep(TrialSweep(rate, stations, pressures))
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
        busy = rate * paper.moments(service)[0]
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
        gaps = paper.offered_gaps(shape, min(-math.expm1(-pressure), 0.99))
        scale = math.exp(-pressure) / (rate * gaps[0])
        offered = fit_coxian(gaps * [scale, scale**2, scale**3], most=4)
        return IsolatedStation(offered, service, self.capacities[i] + 1)

    def _carries_the_flow(self, sweep: TrialSweep) -> bool:
        load = self.arrival_rate * sweep.stations[0].service.mean()
        stable = not self.unlimited or (load < 1 - 1e-8 and sweep.throughput == self.arrival_rate)
        return stable and abs(sweep.surplus) < 1e-6

    def _marginals(self, sweep: TrialSweep) -> list[Marginal]:
        """Each station's counts, with the extra place handed back to the station before."""
        first, *later = (sweep.stations[i] for i in range(self.last + 1))
        counts: list[Array | qbd.Stationary] = [first.unlimited() if self.unlimited else first.pmf]
        counts += map(paper.handed_back, later)
        return list(map(Marginal, counts, [*(each.pmf[-1] for each in later), 0.0]))

    def _failure(self, reason: str) -> ConvergenceError:
        exact.check_blocking(self.line)
        return ConvergenceError(
            f"method='decomposition' failed on {self.line.kendall}: {reason}. The method is "
            "approximate, and the line may well have a steady state. "
            "Try method='windows', 'exact' or 'simulation'."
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
