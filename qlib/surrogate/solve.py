"""``transient(method="surrogate")``: the moment equations, integrated through time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import PhaseType, TimeVarying, with_phases
from qlib.features import check_singly
from qlib.markov import ode
from qlib.markov.cycles import in_cycles
from qlib.markov.tracks import reading
from qlib.models import Queue
from qlib.results import Transient
from qlib.results.answers import Answers
from qlib.surrogate import guards, paper
from qlib.surrogate.blocks import VARIANTS, block_edges

#: The most equations, and the most entries in the band of their Jacobian.
MAX_EQUATIONS = 50_000
MAX_BAND = 10_000_000
_RELATIVE = 1e-7
_ABSOLUTE = 1e-10
#: The probability in the last block at which more blocks are added above it.
_SPILL = 1e-5


def refusal(model: Queue) -> str | None:
    """The paper has no model with both several servers and phases of service."""
    service = model.service
    if model.servers == 1 or (isinstance(service, PhaseType | TimeVarying) and service.phases == 1):
        return None
    return "several servers whose service is not Exponential"


@in_cycles(noise=1e-6)
def transient(
    queue: Queue,
    times: Array,
    initial: int,
    *,
    variant: str = "refined",
    resolution: float | None = None,
) -> Transient:
    """Follow three moments of each block of states, in place of every probability.

    ``queue``, ``times`` and ``initial`` are as for ``qlib.transient``, and ``resolution`` as for
    ``exact``. The ``variant`` ``"paper"`` has two blocks, and ``"refined"`` has more.

    References
    ----------
    Taaffe and Ong, "Approximating time-dependent non-exponential queues".

    Examples
    --------
    >>> queue = q.Queue(q.Poisson(lambda t: 4 + np.sin(t)), q.Exponential(mean=1), 5, 1000)
    >>> result = q.transient(queue, [2, 8], method="surrogate", variant="paper")
    >>> result.mean_number.round(1), result.details["equations"]
    (array([4.5, 5.8]), 5)
    """
    check_singly(queue)
    checks.choice("variant", variant, VARIANTS)
    arrival = with_phases(queue.arrival, "arrival", "surrogate")
    service = with_phases(queue.service, "service", "surrogate")
    timeline = ode.pieces(arrival, service, queue.servers, times, resolution=resolution)
    # Over more events than this, rounding makes the moments drift.
    pace = max(law.exit_rates.max() for law in timeline[0].rates(0.0))
    checks.size("method='surrogate'", pace * times[-1], 1e12, "events", "Use method='exact'.")
    # Blocks far above the queue would hold only noise, so they are added when they are needed.
    room = math.inf if variant == "paper" else 100 + 2 * min(queue.servers, 200)
    while True:
        edges = block_edges(
            queue.servers, queue.capacity, variant, initial, min(initial + room, 1e15)
        )
        edges = edges[edges <= initial + room + 1]
        try:
            path = _integrate(queue, edges, timeline, times, initial)
            break
        except _BlocksOutgrown:
            room *= 3
    rows = [_measures(moments, edges, queue) for moments in path]
    return Transient(
        method="surrogate",
        variant=variant,
        time=times,
        **dict(zip(Transient.measures, np.transpose(rows), strict=True)),
        _answers=_Blocks(np.array([each.sum(axis=(1, 2)) for each in path]), edges, queue.servers),
        details={"equations": _equations(path[0]), "blocks": edges.size - 1}
        | reading(queue, times, resolution),
    )


@dataclass
class _Blocks(Answers):
    """A block begins where the servers fill, so the blocks' moments tell who waits."""

    moments: Array
    edges: Array
    servers: float

    def mean_queue(self) -> Array:
        return self._total(self.edges[:-1] >= self.servers, self.servers).clip(0)

    def mean_busy(self) -> Array:
        return (self._total(self.edges[:-1] >= 0, 0) - self.mean_queue()).clip(0)

    def p_abandon(self) -> Array:
        return np.zeros(len(self.moments))

    def _total(self, blocks: Any, level: float) -> Array:
        m = self.moments[:, blocks]
        return m[..., 0] @ (self.edges[:-1][blocks] - level) + m[..., 1].sum(axis=1)


class _BlocksOutgrown(Exception):
    """The queue has reached the last of its blocks, short of its capacity."""


def _integrate(
    queue: Queue, edges: Array, timeline: list[ode.Piece], times: Array, initial: int
) -> list[Array]:
    """The moments at each time, by block, phase of the gap and phase of the service."""
    gap, service = timeline[0].rates(0.0)
    shape = (edges.size - 1, gap.alpha.size, service.alpha.size, 3)
    # A block exchanges probability only with its neighbours, so the Jacobian is banded.
    band = 2 * math.prod(shape[1:])
    size = math.prod(shape)
    what = f"method='surrogate' on {queue.kendall}"
    remedy = "Use fewer phases, or method='exact' or 'simulation'."
    checks.size(what, size, min(MAX_EQUATIONS, MAX_BAND // min(band, size)), "equations", remedy)

    start = np.zeros(shape)
    block = np.searchsorted(edges, initial, side="right") - 1
    point = (initial - edges[block]) ** np.arange(3)
    start[block] = np.einsum("k,i,r->kir", gap.alpha, service.alpha, point)
    cut_short = edges[-1] <= queue.capacity and edges[-1] < math.inf

    def derivative(piece: ode.Piece, time: float, y: Array) -> Array:
        moments = y.reshape(shape)
        if cut_short and moments[-1, ..., 0].sum() > _SPILL:
            raise _BlocksOutgrown
        return guards.change(moments, edges, *piece.rates(time), float(queue.servers)).ravel()

    # How large each moment is beside its block's probability, for the control of errors.
    scales = np.minimum(np.diff(edges), 100.0)[:, None, None, None] ** np.arange(3)
    options: dict[str, Any] = {"lband": band, "uband": band} if 2 * band < size else {}
    atol = _ABSOLUTE * np.broadcast_to(scales, shape).ravel()
    path = ode.integrate(
        derivative, start.ravel(), timeline, times, rtol=_RELATIVE, atol=atol, **options
    )
    return [y.reshape(shape) for y in path]


def _measures(moments: Array, edges: Array, queue: Queue) -> Array:
    """The fields of ``Transient``, in their order."""
    m = moments.sum(axis=(1, 2))
    mean, variance = paper.mean_and_variance(m, edges[:-1])
    low, high, _ = guards.close_blocks(moments.reshape(len(m), -1, 3), edges)
    all_busy = m[edges[:-1] >= queue.servers, 0].sum()
    full = high[-1].sum() if edges[-1] > queue.capacity else 0.0
    # The guards' trace can carry a figure just out of range. The result refuses more.
    figures = np.array([mean, variance, low[0].sum(), all_busy, full])
    clipped = np.clip(figures, 0, [math.inf, math.inf, 1, 1, 1])
    return np.where(np.abs(figures - clipped) < 1e-3, clipped, figures)


def _equations(moments: Array) -> int:
    """The number of equations, as the paper counts them."""
    if moments.shape[2] > 1:
        return moments.shape[1] + moments[1:].size
    # Poisson arrivals need five, as the two blocks' probabilities sum to 1. Both are integrated
    # all the same: a tiny one found by subtraction would be mere noise.
    return 5 if moments.shape == (2, 1, 1, 3) else moments.size
