"""The long run of a queue with patience or state-dependent laws, simulated event by event.

A pilot run measures how long the queue remembers its past. Each replication throws away several
times that, and then counts. Waits come from Little's law, so no customer need be remembered.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import StateDependent
from qlib.errors import ConvergenceError, ModelError, UnstableError
from qlib.models import Queue
from qlib.recursions.events_run import Run, Simulator
from qlib.recursions.replications import Replications, added, ratio, share_of_time
from qlib.recursions.streams import Batch
from qlib.results import SteadyState

#: By default: the fewest arrivals that each replication counts.
CUSTOMERS = 100_000
#: The pilot run has this many stretches, and gives up at this many arrivals.
STRETCHES, LONGEST_PILOT = 64, 2**26

_COUNTED = ("offered", "admitted", "queued", "abandoned", "started")


def steady_state(
    queue: Queue, plan: Replications, warmup: int | None, customers: int | None
) -> SteadyState:
    """The steady state, from ``customers`` arrivals in each replication after ``warmup``."""
    if customers is not None:
        customers = checks.whole("customers", customers, minimum=2)
    check_stable(queue)
    simulator = Simulator(queue)
    if warmup is None:
        warmup = 4 * _memory(simulator, plan.seed)
    warmup = checks.whole("warmup", warmup, minimum=0)
    customers = customers or max(CUSTOMERS, 2 * warmup)
    # A lone replication is cut into stretches, each long enough to be nearly independent.
    stretches = 1 if plan.count > 1 else int(np.clip(customers // (warmup + 1), 2, 20))
    marks = [warmup + i * customers // stretches for i in range(stretches + 1)]
    spent, rows = np.zeros(0), []
    for times, totals in plan.run(partial(_replicate, simulator, marks), 1):
        spent = added(spent, times)
        rows.append(totals)
    values, widths = _estimates(queue, np.concatenate(rows))
    return SteadyState(
        method="simulation",
        seed=plan.seed,
        half_width=widths,
        details={"replications": plan.count, "customers": customers, "warmup": warmup},
        _pmf=partial(share_of_time, spent),
        **values,
    )


def check_stable(queue: Queue) -> None:
    """Refuse a queue whose laws cannot bring a very long line back."""
    if not isinstance(queue.gap, StateDependent) and queue.gap.mean() == 0:
        raise UnstableError(f"{queue.kendall} has no steady state: all arrive at time 0.")
    dependent = any(isinstance(law, StateDependent) for law in (queue.gap, queue.service))
    if queue.capacity < math.inf or not dependent:
        return
    load, far = 0.0, 0
    for n in (4**k for k in range(3, 11)):
        try:
            with np.errstate(all="ignore"):
                load, far = math.prod(_load(queue, n + i) ** (1 / 12) for i in range(12)), n
        except (ArithmeticError, LookupError, ModelError):  # not meant for so long a line
            break
    # Raabe's test: a load that creeps up to 1 as fast as n / (n + 1) is already too much.
    if far and load * (far + 13) >= far + 5:
        raise UnstableError(
            f"{queue.kendall} has no steady state: with {far:,} present the load is {load:.6g}, "
            "and must stay below 1. For its short run, ask for flow_times or transient."
        )


def _load(queue: Queue, n: int) -> float:
    """The rate of arrivals over the rate of departures, with ``n`` present."""
    gap, service = (
        (law.at(n) if isinstance(law, StateDependent) else law).mean()
        for law in (queue.gap, queue.service)
    )
    busy = min(n, queue.servers)
    giving_up = (n - busy) / queue.patience.mean() if queue.patience and n > busy else 0.0
    return 1 / (gap * (busy / service + giving_up))


def _memory(simulator: Simulator, seed: int) -> int:
    """A number of arrivals over which the queue forgets its past.

    It is the length of stretch at which the mean number present in one stretch says little about
    the next. A queue that is still filling fails that test, as each stretch is like its neighbours.
    """
    run, length = Run(simulator, Batch(seed, 2**40)), 512
    totals = np.zeros((1, 3 + len(_COUNTED)))
    while True:
        marks = [length * i for i in range(len(totals), STRETCHES + 1)]
        totals = np.vstack([totals, *(_totals_at(run, mark) for mark in marks)])
        time, area = np.diff(totals[:, :2], axis=0).T
        if time.all():
            means = area / time
            off = means - means.mean()
            if off[1:] @ off[:-1] <= 0.2 * (off @ off) or means.std() <= 1e-4 * means.mean():
                return length
        if 2 * length * STRETCHES > LONGEST_PILOT:
            raise ConvergenceError(
                f"The queue has not settled after {length * STRETCHES:,} arrivals, if it ever "
                "does. Use method='exact', or set warmup= to simulate it anyway."
            )
        totals, length = totals[::2], 2 * length


def _totals_at(run: Run, arrivals: int) -> Array:
    """Run on to that many arrivals: the time, the areas under two curves, and the counts."""
    run.state["pause"] = arrivals
    if arrivals:
        run.advance()
    spent, state = run.room.spent, run.state
    present = np.arange(spent.size)
    areas = [spent.sum(), spent @ present, spent @ np.maximum(present - state["servers"], 0)]
    return np.array([*areas, *(state[name] for name in _COUNTED)])


def _replicate(simulator: Simulator, marks: list[int], batch: Batch) -> tuple[Array, Array]:
    """The time spent with each number present, and the totals between each mark and the next."""
    run = Run(simulator, batch)
    totals = [_totals_at(run, marks[0])]
    run.room.spent[:], totals[0][:3] = 0, 0
    totals += [_totals_at(run, mark) for mark in marks[1:]]
    return run.room.spent, np.diff(totals, axis=0)


def _estimates(queue: Queue, totals: Array) -> tuple[dict[str, Any], dict[str, float]]:
    """Each field, which is a ratio of two totals, and its half-width."""
    time, present, waiting, offered, admitted, queued, abandoned, started = totals.T
    if not (time.sum() and admitted.sum()):
        raise ModelError("customers is too small: no time passed, or nobody got in. Raise it.")
    ratios = {
        "mean_number": (present, time),
        "mean_queue": (waiting, time),
        "mean_wait": (waiting, admitted),
        "mean_flow_time": (present, admitted),
        "p_wait": (queued, offered),
        "p_loss": (offered - admitted, offered),
        "p_abandon": (abandoned, offered),
        "throughput": (started, time),
        "utilization": ((present - waiting) / queue.servers, time),
    }
    values, widths = {}, {}
    for name, (top, bottom) in ratios.items():
        values[name], widths[name] = ratio(top, bottom)
    waits = queue.servers < queue.capacity
    possible = {"p_wait": waits, "p_loss": queue.capacity < math.inf}
    for name, can in (possible | {"p_abandon": waits and queue.patience is not None}).items():
        # What was never seen may still happen to three arrivals in as many as were counted.
        widths[name] = max(widths[name], 3 * can / offered.sum())
    return values, widths
