"""The closure for one server: Lindley's recursion on four numbers (chapter 5)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from qlib.checks import Array
from qlib.closure.mixtures import ErlangMixture, WaitMoments, decipher
from qlib.closure.nodes import difference, nodes
from qlib.distributions import Distribution, PhaseType, Poisson, as_distribution, as_phase_type
from qlib.distributions.base import search_quantiles
from qlib.distributions.phase_type import check_phases
from qlib.errors import ModelError, TooLargeError
from qlib.models import Queue
from qlib.results import FlowTimes

#: Up to this many phases a step is done with matrices. Beyond, quadrature is quicker.
_MATRIX_PHASES = 64

#: A step takes about a millisecond.
MAX_CUSTOMERS = 100_000

_NO_WAIT = WaitMoments(0.0, 0.0, 0.0, 1.0)


def add_service(wait: ErlangMixture, service: PhaseType) -> PhaseType:
    """``wait + service``: the work that a customer leaves for the next, and its own flow time.

    Parameters
    ----------
    wait
        A result of ``decipher``.
    service
        The service time, independent of the wait.

    Examples
    --------
    >>> add_service(ErlangMixture([0.5], [2], [1]), q.Exponential(mean=3))
    PhaseType(phases=3, mean=4, scv=0.6875)
    """
    service = _phase_type("service", service)
    check_phases(wait.degrees.sum() + service.phases)
    degrees = wait.degrees.astype(int)
    rates, ends = np.repeat(wait.rates, degrees), np.cumsum(degrees)
    generator = scipy.linalg.block_diag(np.diag(-rates), service.generator)
    inner = np.setdiff1d(np.arange(rates.size), ends - 1)
    generator[inner, inner + 1] = rates[inner]
    generator[ends - 1, rates.size :] = np.outer(wait.rates, service.alpha)
    alpha = np.append(np.zeros(rates.size), wait.p_zero * service.alpha)
    alpha[ends - degrees] = wait.weights
    return PhaseType(alpha, generator)


def positive_part(work: PhaseType, gap: PhaseType) -> WaitMoments:
    """The four numbers of ``(work - gap)+``: the wait that the next customer meets.

    What is left of the work when the gap ends runs through the same phases, from a new start
    vector (chapter 5, "Subtracting the gap").

    Parameters
    ----------
    work, gap
        Independent phase types.

    Examples
    --------
    >>> round(positive_part(q.Exponential(mean=1), q.Exponential(rate=0.9)).mean, 8)
    0.47368421
    """
    work, gap = _phase_type("work", work), _phase_type("gap", gap)
    # together[j, k]: the mean time for which the gap is in phase j while the work is in phase k.
    together = scipy.linalg.solve_sylvester(
        gap.generator.T, work.generator, -np.outer(gap.alpha, work.alpha)
    )
    start = np.maximum(gap.exit_rates @ together, 0.0)
    means = np.linalg.inv(-work.generator)
    first = means.sum(axis=1)
    mean = float(start @ first)
    if mean < 1e-12 * (work.alpha @ first):
        return _NO_WAIT
    second = 2 * means @ first
    third = 3 * means @ second
    lost = np.linalg.solve(np.eye(work.phases) - mean * work.generator, np.ones(work.phases))
    return WaitMoments(mean, float(start @ second), float(start @ third), float(1 - start @ lost))


def next_wait(wait: ErlangMixture, service: Any, gap: Any) -> WaitMoments:
    """One step of Lindley's recursion: the four numbers of ``(wait + service - gap)+``.

    Parameters
    ----------
    wait
        A result of ``decipher``.
    service, gap
        Any distributions. Phase types take the exact route through ``add_service`` and
        ``positive_part``, and others are averaged over by quadrature.

    Examples
    --------
    >>> no_wait = ErlangMixture([], [], [])
    >>> next_wait(no_wait, q.Deterministic(3), q.Deterministic(1)).mean
    2.0
    """
    service = as_distribution("service", service)
    gap = gap.gap if isinstance(gap, Poisson) else as_distribution("gap", gap)
    if isinstance(service, PhaseType) and isinstance(gap, PhaseType) and _small(wait, service, gap):
        return positive_part(add_service(wait, service), gap)
    return _shifted(wait, *difference(service, gap))


def _shifted(wait: ErlangMixture, shifts: Array, weights: Array) -> WaitMoments:
    """The four numbers of ``(wait + U)+``, where U is each of ``shifts`` with its weight."""
    k, rate = wait.degrees[:, None], wait.rates[:, None]
    least = np.maximum(-shifts, 0)  # a shorter wait than this leaves nothing
    above = scipy.special.gammaincc
    # partial[j]: E[wait**j; wait > least], where the mass at zero counts if least is 0.
    partial = [
        wait.weights @ (scipy.special.poch(k, j) / rate**j * above(k + j, rate * least))
        for j in range(4)
    ]
    at_zero = wait.p_zero * (shifts >= 0)
    partial[0] += at_zero
    mean, second, third = (
        float(weights @ sum(math.comb(m, j) * shifts ** (m - j) * partial[j] for j in range(m + 1)))
        for m in (1, 2, 3)
    )
    if mean <= 1e-12 * (weights @ np.abs(shifts)):
        return _NO_WAIT
    with np.errstate(divide="ignore"):
        logs = np.log(above(k, (rate + 1 / mean) * least)) - k * np.log1p(1 / (rate * mean))
    kept = wait.weights @ np.exp(logs - shifts / mean) + at_zero * np.exp(-np.abs(shifts) / mean)
    return WaitMoments(mean, second, third, float(1 - weights @ (partial[0] - kept)))


def flow_times(queue: Queue, customers: int, variant: str) -> FlowTimes:
    """Decipher, add a service, subtract a gap, and repeat."""
    if customers > MAX_CUSTOMERS:
        raise TooLargeError(
            f"method='closure' follows at most {MAX_CUSTOMERS:,} customers, not {customers:,}. "
            "For the long run, ask for steady_state."
        )
    service, gap = queue.service, queue.gap
    service.moment(3), gap.moment(3)  # refuses an infinite one
    if variant == "paper":
        service = as_phase_type(service, "service", "closure")
        gap = as_phase_type(gap, "arrival", "closure")
    moments, waits = [_NO_WAIT], [decipher(_NO_WAIT)]
    for _ in range(customers - 1):
        moments.append(next_wait(waits[-1], service, gap))
        waits.append(decipher(moments[-1], variant))
    mean, second = np.array(moments).T[:2]
    laws = _FlowLaws(waits, queue.service)
    return FlowTimes(
        method="closure",
        variant=variant,
        mean=mean + queue.service.mean(),
        variance=np.maximum(second - mean**2, 0) + queue.service.variance(),
        _cdf=laws.cdf,
        _quantile=laws.quantile,
    )


@dataclass(frozen=True)
class _FlowLaws:
    """Each customer's fitted wait plus a service."""

    waits: list[ErlangMixture]
    service: Distribution

    def cdf(self, times: Array) -> Array:
        return np.array([self._cdf_after(wait)(times) for wait in self.waits])

    def quantile(self, p: Array) -> Array:
        mean, variance = self.service.mean(), self.service.variance()
        return np.array(
            [
                search_quantiles(
                    self._cdf_after(each), p, each.mean() + mean, each.variance() + variance, bits=4
                )
                for each in self.waits
            ]
        )

    def _cdf_after(self, wait: ErlangMixture) -> Any:
        if isinstance(self.service, PhaseType) and _small(wait, self.service):
            return add_service(wait, self.service).cdf
        points, weights = nodes(self.service)

        def cdf(times: Array) -> Array:
            left = np.subtract.outer(times, points)
            waited = (wait.cdf(left) - wait.p_zero * (left >= 0)) @ weights
            return waited + wait.p_zero * self.service.cdf(times)

        return cdf


def _small(wait: ErlangMixture, *laws: PhaseType) -> bool:
    return max(wait.degrees.sum(), *(law.phases for law in laws)) <= _MATRIX_PHASES


def _phase_type(name: str, law: Any) -> PhaseType:
    law = law.gap if isinstance(law, Poisson) else law
    if not isinstance(law, PhaseType):
        raise ModelError(f"{name} must be a phase type, not {law!r}. next_wait takes any law.")
    return law
