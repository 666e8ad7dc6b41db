"""The geometric tail of a queue with unlimited capacity (chapter 8, "The tail")."""

from typing import NamedTuple

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import PhaseType, as_phase_type
from qlib.errors import UnstableError


class Tail(NamedTuple):
    """What a level looks like when the queue is very long."""

    #: The probability of a level over that of the level below.
    decay: float
    #: ``1 - decay``, with all its digits at a load near 1.
    slack: float
    #: The chance of each arrival phase (rows) and tagged phase (columns, from idle).
    shape: Array


def asymptotic_tail(gap: PhaseType, service: PhaseType, servers: int) -> Tail:
    r"""The limit of the conditional equations as the queue grows. It is exact.

    If :math:`z > 0` solves :math:`\tilde G(z) \tilde S(-z/c) = 1`, each level is
    :math:`\tilde G(z)` times as likely as the one before, and within it the arrival phase and
    the tagged phase are independent.

    Parameters
    ----------
    gap, service
        The laws of the time between arrivals and of a service.
    servers
        The number of servers. The load must be below 1.

    Returns
    -------
    Tail
        ``decay``, the ratio of one level's probability to the last; ``slack``, which is
        ``1 - decay``; and ``shape``, the chances of the arrival phases by the tagged phases.

    Examples
    --------
    >>> from qlib.reduced import asymptotic_tail
    >>> round(asymptotic_tail(q.Exponential(rate=9), q.Exponential(rate=1), 10).decay, 6)
    0.9
    """
    gap, service = (
        as_phase_type(gap, "gap", "reduced"),
        as_phase_type(service, "service", "reduced"),
    )
    servers = checks.whole("servers", servers)
    if (load := service.mean() / (servers * gap.mean())) >= 1:
        raise UnstableError(f"There is no tail: the load is {load:.6g}, and must be below 1.")
    # Bisection, because the root may lie within rounding of the pole of the service's transform.
    low, high = 0.0, -servers * service.generator.diagonal().min()
    while high - low > 1e-15 * high:
        middle = low + 0.49 * (high - low)
        f, g = _discounted(gap, middle), _discounted(service, -middle / servers)
        before_pole = np.isfinite(g).all() and g.min() >= -1e-13 * g.max()
        # The equation, with its root at z = 0 divided out.
        if before_pole and (f @ gap.exit_rates) * g.sum() < servers * f.sum():
            low = middle
        else:
            high = middle
    f, g = _discounted(gap, low), np.maximum(_discounted(service, -low / servers), 0.0)
    shape = np.outer(f / f.sum(), np.append(0.0, g / g.sum()))
    return Tail(float(f @ gap.exit_rates), float(low * f.sum()), shape)


def _discounted(law: PhaseType, z: float) -> Array:
    """The time spent in each phase, discounted at rate ``z``."""
    try:
        return np.linalg.solve(z * np.eye(law.phases) - law.generator.T, law.alpha).astype(float)
    except np.linalg.LinAlgError:
        return np.full(law.phases, np.inf)
