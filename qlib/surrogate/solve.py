"""``transient(method="surrogate")``: the moment equations, integrated through time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import PhaseType, TimeVarying, with_phases
from qlib.errors import TooLargeError
from qlib.markov import ode
from qlib.models import Queue
from qlib.results import Transient
from qlib.surrogate.blocks import VARIANTS, block_edges
from qlib.surrogate.equations import many_server_change, one_server_change
from qlib.surrogate.polya import close_block

#: The most equations, and the most entries in the band of their Jacobian.
MAX_EQUATIONS, MAX_BAND = 50_000, 10_000_000
_RELATIVE, _ABSOLUTE = 1e-7, 1e-10
#: The probability in the last block at which more blocks are added above it.
_SPILL = 1e-5


def refusal(model: Queue) -> str | None:
    """The paper has no model with both several servers and phases of service."""
    service = model.service
    if model.servers == 1 or (isinstance(service, PhaseType | TimeVarying) and service.phases == 1):
        return None
    return "several servers whose service is not Exponential"


def transient(
    queue: Queue,
    times: Array,
    initial: int,
    *,
    variant: str = "refined",
    resolution: float | None = None,
) -> Transient:
    """Follow three moments of each block of states, in place of every probability.

    Parameters
    ----------
    queue, times, initial
        As for ``qlib.transient``.
    variant
        ``"paper"`` has two blocks, split where the servers fill. ``"refined"`` has more.
    resolution
        The length of the shortest burst to look for in a function of time, as for ``exact``.

    Examples
    --------
    >>> queue = q.Queue(q.Poisson(lambda t: 4 + np.sin(t)), q.Exponential(mean=1), 5, 1000)
    >>> result = q.transient(queue, [2, 8], method="surrogate", variant="paper")
    >>> result.mean_number.round(1), result.details["equations"]
    (array([4.5, 5.8]), 5)
    """
    checks.choice("variant", variant, VARIANTS)
    arrival = with_phases(queue.arrival, "arrival", "surrogate")
    service = with_phases(queue.service, "service", "surrogate")
    timeline = ode.pieces(arrival, service, queue.servers, times, resolution=resolution)
    # Blocks far above the queue would hold only noise, so they are added when they are needed.
    room = math.inf if variant == "paper" else 100 + 2 * min(queue.servers, 200)
    while True:
        edges = block_edges(
            queue.servers, queue.capacity, variant, initial, min(initial + room, 1e15)
        )
        edges = edges[edges <= initial + room + 1]
        try:
            rows, equations = _solve(queue, edges, timeline, times, initial)
            break
        except _Outgrown:
            room *= 3
    return Transient(
        method="surrogate",
        variant=variant,
        time=times,
        **dict(zip(Transient.measures, np.transpose(rows), strict=True)),
        details={"equations": equations, "blocks": edges.size - 1},
    )


class _Outgrown(Exception):
    """The queue has reached the last of its blocks, short of its capacity."""


def _solve(
    queue: Queue, edges: Array, timeline: list[ode.Piece], times: Array, initial: int
) -> tuple[list[Array], int]:
    """The fields of ``Transient`` at each time, and the number of equations."""
    gap, service = timeline[0].rates(0.0)
    phases = gap.alpha.size * service.alpha.size
    _check_size(3 * phases * (edges.size - 1), 6 * phases)
    moments = _point(edges, initial)[:, None] * gap.alpha[:, None]
    limit = math.inf if edges[-1] > queue.capacity or edges[-1] == math.inf else _SPILL
    if service.alpha.size == 1:
        path = _many_servers(moments, edges, queue.servers, timeline, times, limit)
        # The paper counts five for Poisson arrivals, as the two blocks' probabilities sum to 1.
        # Both are integrated all the same: a tiny one found by subtraction would be mere noise.
        equations = moments.size - (moments.shape == (2, 1, 3))
    else:
        path = _one_server(moments, edges, timeline, times, limit)
        equations = gap.alpha.size + 3 * phases * (edges.size - 2)
    return [_measures(now, edges, queue) for now in path], equations


def _many_servers(
    start: Array,
    edges: Array,
    servers: float,
    timeline: list[ode.Piece],
    times: Array,
    limit: float,
) -> Iterator[Array]:
    """The moments of Ph(t)/M(t)/c/K at each time, while the last block holds under ``limit``."""

    def derivative(piece: ode.Piece, time: float, y: Array) -> Array:
        gap, service = piece.rates(time)
        moments = y.reshape(start.shape)
        _check_spill(moments, limit)
        return many_server_change(moments, edges, gap, service.exit_rates[0], servers).ravel()

    options = _options(_scales(edges, start.shape[1]), start[0].size)
    for y in ode.integrate(derivative, start.ravel(), timeline, times, **options):
        yield y.reshape(start.shape)


def _one_server(
    start: Array, edges: Array, timeline: list[ode.Piece], times: Array, limit: float
) -> Iterator[Array]:
    """The moments of Ph(t)/Ph(t)/1/K at each time. The empty queue is block 0."""
    beta, count = timeline[0].rates(0.0)[1].alpha, start.shape[1]
    busy = start[1:, :, None] * beta[:, None]

    def derivative(piece: ode.Piece, time: float, y: Array) -> Array:
        moments = y[count:].reshape(busy.shape)
        _check_spill(moments, limit)
        empty, rest = one_server_change(y[:count], moments, edges[1:], *piece.rates(time))
        return np.append(empty, rest)

    first = np.append(start[0, :, 0], busy)
    scales = np.append(np.ones(count), _scales(edges[1:], count * beta.size))
    for y in ode.integrate(derivative, first, timeline, times, **_options(scales, busy[0].size)):
        moments = np.zeros((edges.size - 1, count * beta.size, 3))
        moments[0, :count, 0], moments[1:] = y[:count], y[count:].reshape(moments[1:].shape)
        yield moments


def _measures(moments: Array, edges: Array, queue: Queue) -> Array:
    """The fields of ``Transient``, in their order, from moments by block and phase."""
    (m0, m1, m2), firsts, widths = moments.sum(axis=1).T, edges[:-1], np.diff(edges) - 1
    mean = m0 @ firsts + m1.sum()
    variance = m0 @ (firsts - mean) ** 2 + 2 * m1 @ (firsts - mean) + m2.sum()
    empty = sum(close_block(a, b, c, widths[0])[0] for a, b, c in moments[0].tolist())
    full = sum(close_block(a, b, c, widths[-1])[1] for a, b, c in moments[-1].tolist())
    full *= edges[-1] > queue.capacity
    # The trace in ``close_block`` can carry a figure just out of range. The result refuses more.
    figures = np.array([mean, variance, empty, m0[firsts >= queue.servers].sum(), full])
    clipped = np.clip(figures, 0, [math.inf, math.inf, 1, 1, 1])
    return np.where(np.abs(figures - clipped) < 1e-3, clipped, figures)


def _point(edges: Array, number: int) -> Array:
    """The partial moments when exactly ``number`` are present."""
    moments = np.zeros((edges.size - 1, 3))
    block = np.searchsorted(edges, number, side="right") - 1
    moments[block] = (number - edges[block]) ** np.arange(3)
    return moments


def _scales(edges: Array, phases: int) -> Array:
    """How large each moment is beside its block's probability, for the control of errors."""
    return np.tile(np.minimum(np.diff(edges), 100.0)[:, None] ** [0.0, 1.0, 2.0], phases).ravel()


def _options(scales: Array, block_size: int) -> dict[str, Any]:
    """A block exchanges probability only with its neighbours, so the Jacobian is banded."""
    band = 2 * block_size
    banded = {"lband": band, "uband": band} if 2 * band < scales.size else {}
    return {"rtol": _RELATIVE, "atol": _ABSOLUTE * scales, **banded}


def _check_spill(moments: Array, limit: float) -> None:
    if limit < math.inf and moments[-1, ..., 0].sum() > limit:
        raise _Outgrown


def _check_size(equations: int, band: int) -> None:
    if equations > MAX_EQUATIONS or equations * min(band, equations) > MAX_BAND:
        raise TooLargeError(
            f"method='surrogate' needs {equations:,} equations for this model, {band // 2:,} in "
            "each block, which is too many. Use fewer phases, or method='exact' or 'simulation'."
        )
