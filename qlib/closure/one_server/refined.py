"""Two refinements of the paper: a finer scan, and a step for laws that are not phase types."""

import math

import numpy as np
import scipy

from qlib.closure.masses import difference
from qlib.closure.one_server.family import NO_WAIT, ErlangMixture, WaitMoments
from qlib.closure.one_server.paper import candidates
from qlib.distributions import Distribution


def decipher(moments: WaitMoments) -> ErlangMixture:
    """Zoom in on the f that best fits the third moment and the transform, with any degree."""
    m1, m2, m3, d = moments
    low = min(m1**2 / m2, 1.0)  # below this, a positive wait would need a negative variance
    high = 1.0
    for _ in range(3):
        f = np.geomspace(low, high, 201)
        fits = candidates(f, m2 / m1**2, m3 / m1**3, d)
        best = int(np.argmin(fits.third_error + 10 * fits.transform_error))
        low = f[max(best - 1, 0)]
        high = f[min(best + 1, 200)]
    return fits.mixture(best, m1)


def by_quadrature(wait: ErlangMixture, service: Distribution, gap: Distribution) -> WaitMoments:
    """The four numbers of ``(wait + service - gap)+``, summed over values of the last two."""
    step = difference(service, gap)
    shifts = step.points[0]
    weights = step.weights
    k = wait.degrees[:, None]
    rate = wait.rates[:, None]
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
        return NO_WAIT
    with np.errstate(divide="ignore"):
        logs = np.log(above(k, (rate + 1 / mean) * least)) - k * np.log1p(1 / (rate * mean))
    kept = wait.weights @ np.exp(logs - shifts / mean) + at_zero * np.exp(-np.abs(shifts) / mean)
    return WaitMoments(mean, second, third, float(1 - weights @ (partial[0] - kept)))
