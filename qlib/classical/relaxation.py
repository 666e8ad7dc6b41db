"""``relaxation_time``: how long the slowest mode of a queue lasts (chapter 2)."""

import math
from dataclasses import replace

import numpy as np
import scipy

from qlib import checks
from qlib.checks import Array
from qlib.distributions import PhaseType
from qlib.distributions.phase_type import renewing
from qlib.errors import ModelError, UnsupportedError
from qlib.exact.steady import refusal
from qlib.exact.steady.levels import level_sizes, levels
from qlib.features import features, fitted
from qlib.markov.ladder import Ladder
from qlib.markov.qbd import dense
from qlib.models import Queue
from qlib.stability import check_stable

#: The most states of a chain with phases, all of whose eigenvalues are found.
MAX_STATES = 3000


def relaxation_time(queue: Queue) -> float:
    """The time in which the last trace of a queue's start fades by a factor of e.

    It is the reciprocal of the spectral gap of the queue's Markov chain.

    Parameters
    ----------
    queue
        A queue that settles, whose rates do not change with time. Patience must be exponential.
        A law that is not a phase type is fitted, with a warning.

    Examples
    --------
    >>> round(q.relaxation_time(q.Queue(q.Poisson(0.9), q.Exponential(mean=1))), 5)
    379.73666
    >>> round(q.relaxation_time(q.Queue(q.Poisson(50), q.Exponential(mean=1), servers=100)), 5)
    1.0
    """
    if not isinstance(queue, Queue):
        raise ModelError(f"queue must be a Queue, not {checks.shown(queue)}.")
    if {"time", "schedule", "trace", "batch"} & set(features(queue)) or refusal(queue):
        raise UnsupportedError(
            "relaxation_time needs rates and servers that do not change with time, no Trace, no "
            "groups, and exponential patience. To see how this queue settles, plot its "
            "transient."
        )
    check_stable(queue)
    ladder = Ladder(fitted(queue, "exact"))
    gap, service = ladder.laws(0)
    if ladder.servers == math.inf and not ladder.dependent:
        return 1 / _unlimited(gap, service)
    if ladder.repeats and ladder.capacity == math.inf:
        # A queue that can grow without end has a band of modes, and perhaps a slower one apart.
        edge, tilt = _edge_of_band(gap, service, ladder.servers)
        top = ladder.servers + 40 * math.sqrt(ladder.servers) + 200
    else:
        edge, tilt = math.inf, 0.0
        whole = ladder.repeats or ladder.capacity <= 2 * ladder.likely_top() + 50
        top = ladder.capacity if whole else 1.5 * ladder.likely_top() + 30
    if gap.phases * service.phases == 1:
        checks.size("relaxation_time", top, 10**7, "levels", "Use a smaller model.")
        births, completions, abandonments = ladder.mean_rates(int(top))
        return 1 / min(edge, birth_death_gap(births[:-1], (completions + abandonments)[1:]))
    if ladder.servers == 1 and edge < math.inf and 1 in (gap.phases, service.phases):
        top = 60
    elif edge < math.inf:
        top = ladder.servers + 30
    return 1 / min(edge, _with_phases(ladder, int(top), tilt))


def birth_death_gap(births: Array, deaths: Array) -> float:
    """The least rate of fading, other than 0, of the chain with these rates.

    The net flows between neighbouring states obey equations of their own, which have every mode
    but the steady state. Their matrix is symmetric after a change of scale.
    """
    unit = max(births.max(), deaths.max())
    up, down = births / unit, deaths / unit
    neighbours = np.sqrt(up[1:] * down[:-1])
    first = {"select": "i", "select_range": (0, 0), "tol": 1e-300}
    return float(unit * scipy.linalg.eigvalsh_tridiagonal(up + down, neighbours, **first)[0])


def _unlimited(gap: PhaseType, service: PhaseType) -> float:
    """Each customer fades by the service's own modes, and the gaps forget their phase."""
    of_gaps = np.sort(-np.linalg.eigvals(renewing(gap)).real)[1:]
    return float(min([-np.linalg.eigvals(service.generator).real.max(), *of_gaps]))


def _edge_of_band(gap: PhaseType, service: PhaseType, servers: float) -> tuple[float, float]:
    """The gap of a queue that is always busy, and the tilt that makes it drift neither way.

    E[exp(tilt X(t))] of the free walk grows at a rate, whose least value is minus that gap.
    """
    rates = 1 / gap.mean(), servers / service.mean()
    if gap.phases * service.phases == 1:
        return (math.sqrt(rates[1]) - math.sqrt(rates[0])) ** 2, math.log(rates[1] / rates[0]) / 2

    def growth(tilt: float) -> float:
        up, down = renewing(gap, math.exp(tilt)), renewing(service, math.exp(-tilt))
        return np.linalg.eigvals(up).real.max() + servers * np.linalg.eigvals(down).real.max()

    best = scipy.optimize.minimize_scalar(growth, bounds=(0, 40), options={"xatol": 1e-10})
    return -best.fun, best.x


def _with_phases(ladder: Ladder, top: int, tilt: float) -> float:
    """The gap of the chain up to ``top``. Short of the capacity, what passes that is dropped."""
    sizes = level_sizes(ladder, top)
    remedy = "Use fewer phases, or plot its transient."
    checks.size("relaxation_time", sizes.sum(), MAX_STATES, "states", remedy)
    ends = np.append(0, np.cumsum(sizes)).astype(int)
    births, completions, abandonments = ladder.mean_rates(top)
    # Scaled so that steps up and down weigh alike, the eigenvalues keep their digits.
    scales = np.sqrt(births[:-1] / (completions + abandonments)[1:])
    if ladder.repeats:
        open_ended = replace(ladder.queue, capacity=math.inf)
        if not tilt and ladder.servers < ladder.capacity and open_ended.load < 1:
            tilt = _edge_of_band(*ladder.laws(0), ladder.servers)[1]
        if tilt:
            scales[int(ladder.servers) :] = math.exp(-tilt)
    Q = np.zeros((ends[-1], ends[-1]))
    for n, level in enumerate(levels(ladder, ladder.capacity, 0, top)):
        down, local, up = map(dense, level)
        own = slice(ends[n], ends[n + 1])
        Q[own, own] = local - np.diag(down.sum(axis=1) + local.sum(axis=1) + up.sum(axis=1))
        if n > 0:
            Q[own, ends[n - 1] : ends[n]] = down * scales[n - 1]
        if n < top:
            Q[own, ends[n + 1] : ends[n + 2]] = up / scales[n]
    return float(np.sort(-np.linalg.eigvals(Q).real)[1])
