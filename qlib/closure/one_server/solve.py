"""The paper's recursion for any input: each step is checked, and refined where need be."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.closure.masses import nodes
from qlib.closure.one_server import paper, refined
from qlib.closure.one_server.family import ErlangMixture, WaitMoments
from qlib.distributions import Distribution, PhaseType, Poisson, as_distribution, as_phase_type
from qlib.errors import ConvergenceError, ModelError
from qlib.models import Queue

VARIANTS = ("paper", "refined")


def decipher(moments: WaitMoments, variant: str = "refined") -> ErlangMixture:
    """A mass at zero and two Erlangs, fitted to four numbers. The first two are always matched.

    Parameters
    ----------
    moments
        The numbers to fit.
    variant
        ``"paper"`` lowers the chance of waiting in steps of 0.01, with 11 phases at most, and stops
        at the first third moment within 1%, or else takes the nearest. Where it has no candidate
        it goes on as ``"refined"``, which seeks the best third moment and transform, at any degree.

    Examples
    --------
    The steady wait of M/M/1 at load 0.8 is in the family, so it is found again:

    >>> decipher(WaitMoments(mean=4, second=40, third=600, transform=0.2 + 0.8 / 2.25)).p_zero
    0.2000...
    """
    checks.choice("variant", variant, VARIANTS)
    m1, m2, m3, d = checks.non_negative("moments", moments, ndim=1)
    if m1 == 0:
        return ErlangMixture([], [], [])
    if m2 / m1**2 < 1 - 1e-9 or m3 / m1**3 < (m2 / m1**2) ** 2 * (1 - 1e-6) or d > 1:
        raise ModelError(f"The moments are infeasible: no wait has {moments}.")
    if variant == "paper":
        with suppress(ConvergenceError):
            return paper.decipher(moments)
    return refined.decipher(moments)


def next_wait(wait: ErlangMixture, service: Any, gap: Any) -> WaitMoments:
    """One step of Lindley's recursion: the four numbers of ``(wait + service - gap)+``.

    Phase types take the exact route through ``add_service`` and ``positive_part``. Any other
    distributions are averaged over by quadrature.

    Examples
    --------
    >>> no_wait = ErlangMixture([], [], [])
    >>> next_wait(no_wait, q.Deterministic(3), q.Deterministic(1)).mean
    2.0
    """
    service = as_distribution("service", service)
    gap = gap.gap if isinstance(gap, Poisson) else as_distribution("gap", gap)
    if isinstance(service, PhaseType) and isinstance(gap, PhaseType) and _small(wait, service, gap):
        return paper.positive_part(paper.add_service(wait, service), gap)
    return refined.by_quadrature(wait, service, gap)


def delays(queue: Queue, variant: str) -> Iterator[tuple[Array, float, Callable[[Array], Array]]]:
    """For each customer: the mean wait by station, its variance, and the flow time's cdf."""
    service = queue.service
    gap = queue.gap
    if variant == "paper":
        service = as_phase_type(service, "service", "closure")
        gap = as_phase_type(gap, "arrival", "closure")
    step = partial(next_wait, service=service, gap=gap)
    for (m1, m2, _, _), wait in paper.waits(step, partial(decipher, variant=variant)):
        yield np.array([m1]), max(m2 - m1**2, 0), partial(_flow_cdf, wait, queue.service)


def _flow_cdf(wait: ErlangMixture, service: Distribution, times: Array) -> Array:
    if isinstance(service, PhaseType) and _small(wait, service):
        return paper.add_service(wait, service).cdf(times)
    fine = nodes(service)
    left = times[:, None] - fine.points
    waited = (wait.cdf(left) - wait.p_zero * (left >= 0)) @ fine.weights
    return waited + wait.p_zero * service.cdf(times)


def _small(wait: ErlangMixture, *laws: PhaseType) -> bool:
    """Whether there are so few phases that matrices are quicker than quadrature."""
    return max(wait.degrees.sum(), *(law.phases for law in laws)) <= 64
