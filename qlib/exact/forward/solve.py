"""``transient(method="exact")``: the forward equations of Ph(t)/Ph(t)/c(t)/K+M (chapter 11)."""

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.errors import ConvergenceError
from qlib.exact import steady
from qlib.exact.forward.answers import ExactAnswers, Run
from qlib.exact.forward.legs import ForwardSolver, in_time
from qlib.exact.forward.snapshot import Snapshot
from qlib.exact.forward.starts import fresh, settled
from qlib.features import check_singly
from qlib.markov import ode
from qlib.markov.cycles import in_cycles
from qlib.markov.tracks import reading
from qlib.models import Initial, Queue, Settled
from qlib.results import Transient

#: The most probability that truncation may drop over a whole run.
MAX_LOST = 1e-8
#: The estimated seconds of work beyond which a model is refused.
BUDGET = 100.0
#: The most probabilities kept for the later fields. Beyond that it solves the chain again.
_KEPT = 4_000_000


refusal = steady.refusal


@in_cycles(noise=1e-10)
def transient(
    queue: Queue,
    times: Array,
    initial: Initial,
    *,
    resolution: float | None = None,
    budget: float = BUDGET,
) -> Transient:
    """Solve the forward equations from time 0.

    Parameters
    ----------
    queue, times, initial
        As for ``qlib.transient``.
    resolution
        The length of the shortest burst to look for in a function of time. By default it is
        each time over 50,000 for a Poisson rate, and over 4,000 for ``TimeVarying``.
    budget
        The estimated seconds of work beyond which ``TooLargeError`` is raised.

    Examples
    --------
    >>> desk = q.Queue(q.Poisson(4), q.Exponential(mean=1), servers=q.Schedule([0, 5], [6, 3]))
    >>> result = q.transient(desk, [4, 6], method="exact")
    >>> result.service_level(0.25).round(3)
    array([0.868, 0.284])
    >>> result.details["lost_mass"] < 1e-10
    True
    """
    first = start(queue, initial, resolution, checks.positive("budget", budget))
    return advance(queue, first, times, resolution=resolution, budget=budget)[0]


def start(
    queue: Queue, initial: Initial = 0, resolution: float | None = None, budget: float = BUDGET
) -> Snapshot:
    """The state at time 0: a fresh gap, and ``initial`` customers about to take the servers.

    Parameters
    ----------
    queue, initial, resolution, budget
        As for ``transient``.

    Examples
    --------
    >>> start(q.Queue(q.Poisson(1), q.Exponential(mean=1)), initial=2).pmf()
    array([0., 0., 1.])
    """
    check_singly(queue)
    if isinstance(initial, Settled):
        return settled(queue, initial, resolution, budget)
    return fresh(queue, initial)


def advance(
    queue: Queue,
    state: Snapshot,
    times: Array,
    *,
    resolution: float | None = None,
    budget: float = BUDGET,
) -> tuple[Transient, Snapshot]:
    """Go on from ``state`` to each of ``times``, none of them earlier than its own.

    Returns the result, and the state at the last time before any change of servers then. That
    state may be advanced again, also under another schedule of servers.

    Parameters
    ----------
    queue
        The model from now on. Its times count from 0, not from the state's.
    state
        A result of ``start``, or of an earlier ``advance``.
    times
        The times of interest, in increasing order.
    resolution, budget
        As for ``transient``.

    Examples
    --------
    >>> queue = q.Queue(q.Poisson(1.2), q.Exponential(mean=1))
    >>> _, halfway = advance(queue, start(queue), [5])
    >>> advance(queue, halfway, [10])[0].mean_number.round(3)
    array([4.374])
    """
    check_singly(queue)
    budget = checks.positive("budget", budget)
    times = np.asarray(times, dtype=float)
    laws = in_time(queue.arrival), in_time(queue.service)
    timeline = ode.pieces(*laws, queue.servers, times, state.time, resolution)
    shares = zip(timeline, ode.share_out(timeline, times), strict=True)
    on_duty = [piece.servers for piece, share in shares for _ in share]
    solver = ForwardSolver(queue, budget)
    rows = []
    kept = []
    size = 0
    for now, servers in zip(solver.run(state, timeline, times), on_duty, strict=True):
        rows.append(measures(now, servers, queue.capacity))
        size += now.mass.size
        if size <= _KEPT:
            kept.append(now)
    if solver.last.lost - state.lost > MAX_LOST:
        raise ConvergenceError(
            f"method='exact' lost a probability of {solver.last.lost:.2g} to truncation, above "
            f"its bound of {MAX_LOST:g}. End sooner, or use method='simulation'."
        )
    run = Run(queue, state, timeline, times, budget)
    answers = ExactAnswers(queue, times, kept.copy if size <= _KEPT else run, budget, resolution)
    answers.run = run
    result = Transient(
        method="exact",
        time=times,
        **dict(zip(Transient.measures, np.transpose(rows), strict=True)),
        _answers=answers,
        details={"states": solver.most_states, "lost_mass": float(solver.last.lost)}
        | reading(queue, times - state.time, resolution),
    )
    return result, solver.last


def measures(state: Snapshot, servers: float, capacity: float) -> tuple[float, ...]:
    """The fields of ``Transient`` at one time, in their order."""
    p = state.mass.sum(axis=1)
    number = state.busy + state.waiting
    p = p / p.sum()
    mean = p @ number
    events = number == 0, state.busy >= servers, number >= capacity
    return mean, p @ (number - mean) ** 2, *(p @ event for event in events)
