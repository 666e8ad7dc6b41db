"""What the fluid and the Gaussian closure share: a few equations, carried through a day."""

from abc import ABC, abstractmethod
from functools import partial
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from qlib.checks import Array
from qlib.classical.feeding import Feeding, rates_of
from qlib.classical.normal import NormalAnswers
from qlib.features import abandon_rate
from qlib.markov import ode
from qlib.markov.mixing import settled_cycle
from qlib.markov.tracks import mean_rate, reading
from qlib.models import OpenNetwork, Queue, Settled, labels, places_of
from qlib.results import Transient
from qlib.results.places import side_by_side


class Rates(NamedTuple):
    """The conditions of one moment: λ, μ, θ and c."""

    arrival: float
    service: float
    abandonment: float
    servers: float


def drift(present: float, busy: float, rates: Rates) -> float:
    """The rate in, less the rate out, with so many present and so many of them in service.

    Parameters
    ----------
    present, busy
        The numbers, or their means.
    rates
        The rates of arrival, of one service and of one customer's giving up, and the servers.

    Examples
    --------
    >>> from qlib.classical import drift
    >>> drift(present=14, busy=10, rates=(15, 1, 0.5, 10))
    3.0
    """
    lam, mu, theta, _ = rates
    return lam - mu * busy - theta * (present - busy)


class Closure(ABC):
    """Equations for ``size`` figures. The first is the mean number present."""

    size: int

    @abstractmethod
    def busy(self, y: list[float], servers: float) -> float:
        """The mean number in service."""

    @abstractmethod
    def change(self, y: list[float], rates: Rates) -> tuple[list[float], float, float]:
        """The derivative of ``y``, the mean number in service, and the rate of losses."""

    @abstractmethod
    def new_shift(self, y: list[float], servers: float) -> list[float]:
        """``y`` as a shift of so many ``servers`` ends. Their services go on."""

    @abstractmethod
    def spread(self, path: Array) -> Array:
        """The variance of the number present, for each row of figures."""

    def links(
        self, figures: Any, changes: Array, V: Array, rates: list[Rates], feeding: Feeding
    ) -> Array:
        """The derivative of the covariances ``V`` between stations. It amends their ``changes``."""
        raise NotImplementedError


def solve(
    method: str,
    closures: list[Closure],
    model: Queue | OpenNetwork,
    times: Array,
    initial: Any,
    resolution: float | None,
) -> Transient:
    """The result of following ``closures``, one for each station, from ``initial``."""
    system = _System(closures, model, resolution)
    start = np.zeros((len(closures), closures[0].size))
    if isinstance(initial, Settled):
        start[0] = _settled(system, initial)
    else:
        start[:, 0] = initial
    paths = system.follow(start, times).swapaxes(0, 1)
    parts = []
    for i, (closure, place, path) in enumerate(zip(closures, places_of(model), paths, strict=True)):
        leaving, quitting = system.feeding.leaving[i], system.feeding.quitting[i]
        mean, (arrived, abandoned, lost, busy, servers, inflow) = path[:, 0].clip(0), path[:, -6:].T
        served = (start[i, 0] + arrived - quitting * abandoned - lost - mean) / leaving
        lost = lost / (quitting or 1.0)
        out = leaving * mean_rate(place.service, times) * busy
        out += quitting * abandon_rate(place) * (mean - busy)
        full = mean > place.capacity * (1 - 1e-6)  # it then admits as much as leaves it
        means = {
            "mean_busy": busy,
            "mean_queue": mean - busy,
            "arrived": arrived + served * (1 - leaving) + (abandoned + lost) * (1 - quitting),
            "served": served,
            "abandoned": abandoned,
            "lost": lost,
            "p_loss": (1 - out / np.maximum(inflow, 1e-300)).clip(0) * full,
        }
        queue = model if isinstance(model, Queue) else place.alone()
        spread, certain = closure.spread(path), closure.size == 2
        answers = NormalAnswers(queue, times, mean, spread, servers, means, resolution, certain)
        given: dict[str, Any] = dict.fromkeys(Transient.measures) | {"mean_number": mean}
        given |= {} if certain else answers.measures()
        given["details"] = reading(model, times, resolution)
        parts.append(Transient(method=method, time=times, _answers=answers, **given))
    if isinstance(model, Queue):
        return parts[0]
    return side_by_side(parts, details=parts[0].details, **labels(model))


def _settled(system: "_System", initial: Settled) -> Array:
    """The figures of one queue that has settled, to its cycle or for good."""
    (closure,), like = system.closures, initial.like
    start = np.zeros(closure.size)
    if initial.period:
        scale = 1 + like.service.mean() / like.gap.mean() if like else 1.0
        cycle = system.cut(end := np.array([initial.period]))

        def repeat(y: Array) -> Array:
            state = system.follow(y[None] * scale, end, cycle)[0, 0]
            return np.array(closure.new_shift(state[: closure.size].tolist(), state[-2])) / scale

        return settled_cycle(repeat, start, tolerance=1e-7, memory=2) * scale
    if like:
        long = np.array([1e10 * like.service.mean()])
        return _System([closure], like, None).follow(start[None], long)[0, 0, : closure.size]
    return start


class _System:
    """The unknowns: each station's figures and three counts, and then any covariances."""

    def __init__(self, closures: list[Closure], model: Any, resolution: float | None) -> None:
        self.closures, self.feeding, places = closures, Feeding(model), places_of(model)
        laws = [each.arrival for each in places] + [each.service for each in places]
        self.cut = partial(ode.spans, laws, [p.servers for p in places], resolution=resolution)
        self._steady: list[Rates] | None = None
        self.thetas = [abandon_rate(each) for each in places]
        self._quits = (self.thetas * self.feeding.quitting).tolist()
        self.shape = len(places), closures[0].size + 3
        self.pairs = len(places) ** 2 * (self.feeding.linked and closures[0].size > 2)

    def follow(self, start: Array, times: Array, timeline: Any = None) -> Array:
        """By times, by stations: the unknowns, the mean in service, the servers and the inflow."""
        timeline = timeline or self.cut(times)
        y = np.append(np.pad(start, [(0, 0), (0, 3)]), np.zeros(self.pairs))
        servers, rows = timeline[0].servers, []
        for span, wanted in zip(timeline, ode.share_out(timeline, times), strict=True):
            y = y.copy()
            for closure, own, old, new in zip(
                self.closures, self._blocks(y), servers, span.servers, strict=True
            ):
                own[:-3] = own[:-3] if old == new else closure.new_shift(own[:-3].tolist(), old)
            servers, first = span.servers, self._outside(span, span.start)
            self._steady = first if span.steady else None
            reach = min(1 / max(each.service for each in first), span.end - span.start)
            scale = max(*self._blocks(y)[:, 0], reach * sum(each.arrival for each in first), 1e-3)
            # In a large network the solver is told only of the ties within a station.
            band = self.shape[1] - 1 if y.size > 200 else None
            options = {"rtol": 1e-8, "atol": 1e-9 * scale, "lband": band, "uband": band}
            stops = np.append(wanted, span.end)
            *found, y = ode.integrate(self._derivative, y, [span], stops, **options)
            rows += [self._row(span, *each) for each in zip(wanted.tolist(), found, strict=True)]
        return np.array(rows)

    def _blocks(self, y: Array) -> Array:
        return y[: y.size - self.pairs].reshape(self.shape)

    def _outside(self, span: ode.Span, time: float) -> list[Rates]:
        """The conditions at each station, if the others sent it nobody."""
        rates, count = rates_of(span, time), len(self.thetas)
        services = [*map(mul, rates[count:], self.feeding.leaving.tolist())]
        return [*map(Rates, rates[:count], services, self._quits, span.servers)]

    def _rates(self, span: ode.Span, time: float, figures: list[list[float]]) -> list[Rates]:
        alone = self._steady or self._outside(span, time)
        if not self.feeding.linked:
            return alone
        stations = list(zip(self.closures, figures, alone, strict=True))
        outside, mu, theta, _ = np.transpose(alone)
        busy = np.array([closure.busy(y, own.servers) for closure, y, own in stations])

        def fed(inflows: Array) -> list[Rates]:
            return [Rates(lam, *own[1:]) for lam, own in zip(inflows.tolist(), alone, strict=True)]

        def lost(inflows: Array) -> list[float]:
            return [
                c.change(y, own)[2] for (c, y, _), own in zip(stations, fed(inflows), strict=True)
            ]

        waiting = [y[0] for y in figures] - busy
        return fed(self.feeding.inflows(outside, mu * busy, theta * waiting, lost))

    def _derivative(self, span: ode.Span, time: float, y: Array) -> Any:
        figures = self._blocks(y)[:, :-3].tolist()
        rates, changes = self._rates(span, time, figures), []
        for closure, own, now, theta in zip(
            self.closures, figures, rates, self.thetas, strict=True
        ):
            change, busy, lost = closure.change(own, now)
            changes += [*change, now.arrival, theta * (own[0] - busy), lost]
        if not self.pairs:
            return changes
        V = y[-self.pairs :].reshape(len(rates), -1)
        own_change = np.reshape(changes, self.shape)
        links = self.closures[0].links(figures, own_change, V, rates, self.feeding)
        return np.append(own_change, links)

    def _row(self, span: ode.Span, time: float, y: Array) -> list[list[float]]:
        blocks = self._blocks(y).tolist()
        rates = self._rates(span, time, [each[:-3] for each in blocks])
        return [
            [*own, closure.busy(own[:-3], now.servers), now.servers, now.arrival]
            for closure, own, now in zip(self.closures, blocks, rates, strict=True)
        ]
