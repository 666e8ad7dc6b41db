"""The moment equations, closed by the surrogate (chapter 7).

``moments[b, ..., r]`` is the sum over block b of x to the power r times the probability, where x
counts from the block's first number. They are partial moments: the paper defines conditional
ones, for which its equations do not hold.
"""

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.distributions import PhaseType
from qlib.errors import ModelError
from qlib.markov.ode import PhaseRates
from qlib.surrogate.polya import close_block


def many_server_change(
    moments: Array, edges: Array, gap: PhaseType | PhaseRates, rate: float, servers: float
) -> Array:
    """The time derivative of the partial moments of Ph(t)/M(t)/c/K.

    Parameters
    ----------
    moments
        Blocks by phases of the gap by the three moments.
    edges
        The blocks, from ``block_edges``.
    gap, rate
        The law of a gap and the rate of one server, as they are now.
    servers
        The number of servers, at which a block must begin.

    Examples
    --------
    An empty queue gains customers at the arrival rate:

    >>> from qlib.surrogate import block_edges, many_server_change, partial_moments
    >>> edges = block_edges(5, 30, "paper")
    >>> empty = partial_moments([[1.0]], edges)
    >>> change = many_server_change(empty, edges, q.Exponential(rate=4), rate=1, servers=5)
    >>> abs(change[:, 0]).round(4)
    array([[0., 4., 4.],
           [0., 0., 0.]])
    """
    _check_shape("moments", moments, (len(edges) - 1, gap.alpha.size, 3))
    return _many_servers(moments, edges, _packed(gap), float(rate), float(servers))


def one_server_change(
    empty: Array,
    moments: Array,
    edges: Array,
    gap: PhaseType | PhaseRates,
    service: PhaseType | PhaseRates,
) -> tuple[Array, Array]:
    """The time derivatives of ``empty`` and ``moments`` in Ph(t)/Ph(t)/1/K.

    Parameters
    ----------
    empty
        For each phase of the gap, the chance of that phase with nobody present.
    moments
        Blocks by phases of the gap by phases of the service by the three moments.
    edges
        The blocks, the first of which begins at 1.
    gap, service
        The two laws, as they are now.

    Examples
    --------
    >>> from qlib.surrogate import one_server_change
    >>> laws = q.Exponential(rate=4), q.Erlang(2, mean=1)
    >>> edges, nothing = np.array([1.0, 31.0]), np.zeros((1, 1, 2, 3))
    >>> empty, busy = one_server_change(np.ones(1), nothing, edges, *laws)
    >>> empty.round(4), abs(busy[0, 0, :, 0]).round(4)
    (array([-4.]), array([4., 0.]))
    """
    _check_shape("empty", empty, gap.alpha.shape)
    _check_shape("moments", moments, (len(edges) - 1, gap.alpha.size, service.alpha.size, 3))
    return _one_server(empty, moments, edges, _packed(gap), _packed(service))


def _check_shape(name: str, values: Array, shape: tuple[int, ...]) -> None:
    if np.shape(values) != shape:
        raise ModelError(f"{name} must have the shape {shape}, not {np.shape(values)}.")


def _packed(law: PhaseType | PhaseRates) -> Array:
    """The start vector, the exit rates and the sub-generator, as the rows of one matrix."""
    return np.concatenate([law.alpha[None], law.exit_rates[None], law.generator])


@compiled
def _many_servers(moments: Array, edges: Array, gap: Array, rate: float, servers: float) -> Array:
    blocks, phases = moments.shape[:2]
    change, arriving = np.zeros(moments.shape), np.zeros((blocks, 3))
    for b in range(blocks):
        # Services end at the rate d + e x.
        d, e = rate * min(edges[b], servers), rate * (edges[b] < servers)
        for j in range(phases):
            m0, m1, m2 = moments[b, j, 0], moments[b, j, 1], moments[b, j, 2]
            low, high, stray1, stray2 = close_block(m0, m1, m2, edges[b + 1] - edges[b] - 1)
            _add_arrival(arriving, b, edges, gap[1, j], m0, m1, m2, high)
            change[b, j, 0] -= d * low
            change[b, j, 1] += d * (low - m0) - e * m1
            change[b, j, 2] += d * (m0 - 2 * m1 - low) + e * (m1 - 2 * m2)
            _damp(change[b, j], d + e + gap[1, j], stray1, stray2)
            if b > 0:
                _add_point(change[b - 1, j], d * low, edges[b] - edges[b - 1] - 1)
    _move_phases(change, moments, gap, arriving)
    return change


@compiled
def _one_server(
    empty: Array, moments: Array, edges: Array, gap: Array, service: Array
) -> tuple[Array, Array]:
    blocks, gap_phases, phases = moments.shape[:3]
    change, empty_change = np.zeros(moments.shape), np.zeros(gap_phases)
    arriving, leaving = np.zeros((phases, blocks, 3)), np.zeros((gap_phases, blocks, 3))
    for j in range(gap_phases):
        for k in range(gap_phases):
            empty_change[k] += empty[j] * gap[2 + j, k]
        for i in range(phases):
            arriving[i, 0, 0] += empty[j] * gap[1, j] * service[0, i]
            for b in range(blocks):
                m0, m1, m2 = moments[b, j, i, 0], moments[b, j, i, 1], moments[b, j, i, 2]
                low, high, stray1, stray2 = close_block(m0, m1, m2, edges[b + 1] - edges[b] - 1)
                _add_arrival(arriving[i], b, edges, gap[1, j], m0, m1, m2, high)
                rate = service[1, i]
                _damp(change[b, j, i], rate + gap[1, j], stray1, stray2)
                leaving[j, b, 0] += rate * (m0 - low)
                leaving[j, b, 1] += rate * (m1 - m0 + low)
                leaving[j, b, 2] += rate * (m2 - 2 * m1 + m0 - low)
                if b > 0:
                    _add_point(leaving[j, b - 1], rate * low, edges[b] - edges[b - 1] - 1)
                else:
                    empty_change[j] += rate * low
    for i in range(phases):
        _move_phases(change[:, :, i], moments[:, :, i], gap, arriving[i])
    for j in range(gap_phases):
        _move_phases(change[:, j], moments[:, j], service, leaving[j])
    return empty_change, change


@compiled
def _add_arrival(
    into: Array, b: int, edges: Array, rate: float, m0: float, m1: float, m2: float, high: float
) -> None:
    """Add ``rate`` times the moments as they stand just after an arrival to block ``b``."""
    w = edges[b + 1] - edges[b] - 1 if high else 0.0
    # An arrival at the top of a block enters the next block, or is lost if there is none.
    if b + 1 < len(into):
        into[b + 1, 0] += rate * high
        m0, m1, m2 = m0 - high, m1 + m0 - (w + 1) * high, m2 + 2 * m1 + m0 - (w + 1) ** 2 * high
    else:
        m1, m2 = m1 + m0 - high, m2 + 2 * m1 + m0 - (2 * w + 1) * high
    into[b, 0] += rate * m0
    into[b, 1] += rate * m1
    into[b, 2] += rate * m2


@compiled
def _add_point(into: Array, mass: float, x: float) -> None:
    """Add the moments of ``mass`` at the single point ``x``."""
    into[0] += mass
    into[1] += mass * x
    into[2] += mass * x * x


@compiled
def _damp(change: Array, rate: float, stray1: float, stray2: float) -> None:
    """Let impossible parts of the moments die away. Left alone they would drift for ever."""
    change[1] -= rate * stray1
    change[2] -= rate * stray2


@compiled
def _move_phases(change: Array, moments: Array, law: Array, renewed: Array) -> None:
    """Add the moves between the phases of ``law``, and share ``renewed`` by its start vector."""
    for k in range(law.shape[1]):
        for b in range(len(moments)):
            for r in range(3):
                change[b, k, r] += law[0, k] * renewed[b, r]
        for j in range(law.shape[1]):
            if law[2 + j, k]:
                for b in range(len(moments)):
                    for r in range(3):
                        change[b, k, r] += law[2 + j, k] * moments[b, j, r]
