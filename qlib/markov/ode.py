"""Time integration for a queue whose rates and staffing change.

Time is cut into pieces within which the servers are fixed and the rates are smooth. The
integrator starts afresh in each piece, so it steps over neither a breakpoint nor a burst.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from qlib import checks
from qlib.checks import Array
from qlib.distributions import Schedule
from qlib.errors import ConvergenceError
from qlib.markov.tracks import changes, track

MAX_PIECES = 200_000
#: The most steps within one piece, beyond which the equations count as having defeated the solver.
MAX_STEPS = 100_000


class PhaseRates(NamedTuple):
    """A phase type at one instant. Poisson arrivals have one phase, whose rate may be 0."""

    alpha: Array
    generator: Array
    exit_rates: Array

    @classmethod
    def of(cls, flat: Array) -> "PhaseRates":
        """The inverse of ``tracks.flatten``."""
        m = math.isqrt(flat.size + 1) - 1
        return cls(flat[:m], flat[2 * m :].reshape(m, m), flat[m : 2 * m])


@dataclass(frozen=True)
class Piece:
    """A stretch of time with fixed servers and smooth rates. A law left out is ``None``."""

    start: float
    end: float
    servers: Any
    arrival: Any
    service: Any

    @property
    def steady(self) -> bool:
        """Whether the rates are constant too."""
        return all(part is None or part.steady for part in (self.arrival, self.service))

    def rates(self, time: float) -> tuple[PhaseRates, PhaseRates]:
        """The laws of a gap and of a service at ``time``."""
        return PhaseRates.of(self.arrival(time)), PhaseRates.of(self.service(time))


class Span(NamedTuple):
    """A ``Piece`` of a model with several places: the servers of each, and a part of each law."""

    start: float
    end: float
    servers: tuple[Any, ...]
    parts: tuple[Any, ...]

    @property
    def steady(self) -> bool:
        return all(part is None or part.steady for part in self.parts)


def pieces(
    arrival: Any,
    service: Any,
    servers: Any,
    times: Array,
    start: float = 0.0,
    resolution: float | None = None,
) -> list[Piece]:
    """Cut the time from ``start`` to the last of ``times`` at every breakpoint.

    Each law is a phase type, ``Poisson``, ``TimeVarying`` or ``None``. ``resolution`` is the
    length of the shortest burst that a function of time is searched for.
    """
    cut = spans([arrival, service], [servers], times, start, resolution)
    return [Piece(each.start, each.end, *each.servers, *each.parts) for each in cut]


def spans(
    laws: Sequence[Any],
    rotas: Sequence[Any],
    times: Array,
    start: float = 0.0,
    resolution: float | None = None,
) -> list[Span]:
    """``pieces``, for any number of ``laws``, and of numbers or schedules of servers."""
    if resolution is not None:
        resolution = checks.positive("resolution", resolution)
    end = float(times[-1])
    steps: list[tuple[Any, list[Any]]] = []  # when each thing changes, and to what
    for rota in rotas:
        if isinstance(rota, Schedule):
            shifts, counts = changes(rota, start, end)
            steps.append((shifts, [n if n == math.inf else int(n) for n in counts.tolist()]))
        else:
            steps.append(([start], [rota]))
    tracks: dict[int, Any] = {id(None): ([start], [None])}
    for law in laws:
        if id(law) not in tracks:
            parts = track(law, start, times, resolution)
            tracks[id(law)] = [part.start for part in parts], parts
        steps.append(tracks[id(law)])
    starts = np.unique(np.concatenate([begins for begins, _ in steps]))
    remedy = "Use method='simulation', or end sooner."
    checks.size(
        f"Reaching time {end:g}", starts.size, MAX_PIECES, "changes of rates or servers", remedy
    )
    ends = [*starts[1:].tolist(), max(end, float(starts[-1]))]
    columns = [
        [items[i] for i in np.searchsorted(begins, starts, side="right") - 1]
        for begins, items in steps
    ]
    rows = zip(starts.tolist(), ends, zip(*columns, strict=True), strict=True)
    return [Span(first, last, row[: len(rotas)], row[len(rotas) :]) for first, last, row in rows]


def share_out(timeline: Sequence[Piece | Span], times: Array) -> list[Array]:
    """The ``times`` that fall in each piece. One at a breakpoint belongs to the later piece."""
    firsts = np.searchsorted(times * (1 + 4e-16), [piece.start for piece in timeline[1:]])
    shares = zip(timeline, np.split(times, firsts), strict=True)
    return [np.maximum(share, piece.start) for piece, share in shares]


def steps(
    derivative: Callable[[float, Array], Array],
    y: Array,
    start: float,
    stops: Array,
    **options: Any,
) -> Iterator[tuple[float, Array, bool]]:
    """Integrate smooth equations from ``start``, with SciPy's LSODA and its ``options``.

    Yields the time, the solution, and whether that time is one of ``stops``: at each of them, and
    at the end of each step of the solver.
    """
    # Time is counted from the start, so that a short piece late in the day keeps its digits.
    due = (stops - start).tolist()
    done = 0
    while done < len(due) and due[done] <= 0:
        yield float(stops[done]), y, True
        done += 1
    if done == len(due):
        return
    if due[-1] < 1e-140:  # LSODA squares the span to choose a first step
        options["first_step"] = due[-1]
    begin = partial(scipy.integrate.LSODA, lambda s, y: derivative(start + s, y))
    stepper = begin(0.0, y, due[-1], **options)
    for count in range(1, MAX_STEPS):
        # A passing kink can leave LSODA taking tiny steps for good. A fresh start frees it.
        if count % 1000 == 0:
            stepper = begin(stepper.t, stepper.y, due[-1], **options)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")
            stepper.step()
        if stepper.status == "failed":
            break
        between = stepper.dense_output() if due[done] <= stepper.t else None
        while between and due[done] <= stepper.t:
            yield float(stops[done]), between(due[done]), True
            done += 1
            if done == len(due):
                return
        yield start + stepper.t, stepper.y, False
    raise ConvergenceError(
        f"The integration stalled at time {start + stepper.t:g}. Try another method."
    )


def integrate(
    derivative: Callable[[Any, float, Array], Array],
    y: Array,
    timeline: Sequence[Piece | Span],
    times: Array,
    **options: Any,
) -> Iterator[Array]:
    """Solve ``y' = derivative(piece, t, y)`` through ``timeline``: the solution at each time.

    ``options`` go to SciPy's LSODA (``rtol``, ``atol``, ``lband``, ``uband``).
    """
    for piece, wanted in zip(timeline, share_out(timeline, times), strict=True):
        # A solver at rest takes long strides, and must not miss a rate that rises and falls back.
        longest = math.inf if piece.steady else (piece.end - piece.start) / 8
        stops = np.append(wanted, piece.end)
        left = wanted.size
        within = partial(derivative, piece)
        for _, y, stop in steps(within, y, piece.start, stops, max_step=longest, **options):  # noqa: B020
            if stop and left:
                left -= 1
                yield y
