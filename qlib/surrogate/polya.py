"""The Pólya-Eggenberger distribution, which stands in for the true one within a block.

It counts the successes in ``width`` draws. The first succeeds with chance ``share``, and each
outcome adds the weight ``gamma`` to its own kind, so that a positive ``gamma`` spreads the count.
"""

import math

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.compiled import compiled
from qlib.errors import ModelError

#: Products of up to this many factors are multiplied out. Beyond it Stirling's series is exact
#: to ten digits.
_SHORT = 12
#: The probability below which a block counts as almost empty.
TRACE = 1e-7
#: In a wider block than this, even a trace of evenly spread mass would distort the variance.
_WIDE = 100


def polya_pmf(mean: float, variance: float, width: int) -> Array:
    """The probabilities of 0 to ``width`` under the surrogate with this mean and variance.

    Parameters
    ----------
    mean, variance
        The moments to match. A variance that the family cannot reach is replaced by the nearest
        that it can.
    width
        The largest value, at most a million.

    Examples
    --------
    >>> from qlib.surrogate import polya_pmf
    >>> polya_pmf(mean=2, variance=2, width=4).round(3)
    array([0.2, 0.2, 0.2, 0.2, 0.2])
    """
    width = checks.whole("width", width, minimum=0)
    mean = checks.positive("mean", mean, zero=True)
    variance = checks.positive("variance", variance, zero=True)
    if not mean <= width <= 10**6:
        raise ModelError(f"width must lie between the mean, {mean:g}, and a million, not {width}.")
    share, gamma = _fit(mean, variance, float(width))
    k = np.arange(width)
    if gamma == math.inf:
        return np.bincount([0, width], [1 - share, share]).astype(float)

    def log_products(factors: Array) -> Array:
        return np.append(0.0, np.cumsum(np.log(np.maximum(factors, 1e-300))))

    log_p = log_products((share + k * gamma) * (width - k) / (k + 1))
    log_p += log_products(1 - share + k * gamma)[::-1]
    p = np.exp(log_p - log_p.max())
    return p / p.sum()


@compiled
def close_block(m0: float, m1: float, m2: float, width: float) -> tuple[float, float, float, float]:
    """The surrogate's probabilities at the two ends of a block, from its partial moments.

    Also returns the parts of ``m1`` and ``m2`` that no distribution on the block could have.
    They are 0 but for the errors of integration, which the equations use them to damp.
    """
    if width == 0:
        return m0, m0, m1, m2
    # With no upper end the surrogate is its own limit, the negative binomial.
    w = min(width, 1e30)
    # The moments of an almost empty block are mere noise. A trace of evenly spread mass, added
    # here and taken off at the end, keeps the answer smooth in them.
    trace = TRACE if width <= _WIDE else 0.0
    m0, m1, m2 = m0 + trace, m1 + trace * w / 2, m2 + trace * w * (2 * w + 1) / 6
    if m0 <= 0:
        return m0 - trace / (w + 1), -trace / (w + 1), m1, m2
    mean = min(max(m1 / m0, 0.0), w)
    variance = min(max(m2 / m0 - mean**2, 0.0), mean * (w - mean))
    low, high = _end_chances(mean, variance, w)
    low, high = m0 * low - trace / (w + 1), m0 * high - trace / (w + 1)
    return low, high if width < math.inf else 0.0, m1 - m0 * mean, m2 - m0 * (mean**2 + variance)


@compiled
def _end_chances(mean: float, variance: float, w: float) -> tuple[float, float]:
    """The chances of 0 and of ``w``."""
    # A whole number whose mean is within 1 of an end cannot vary less than a coin does.
    near = min(mean, w - mean)
    variance = max(variance, near * (1 - near))
    share, gamma = _fit(mean, variance, w)
    if gamma == math.inf:
        return 1 - share, share
    low, high = _all_fail(share, 1 - share, gamma, w), _all_fail(1 - share, share, gamma, w)
    # Cantelli's inequality holds for every distribution. It binds only where the variance is too
    # small for the family, as after a start from a known number.
    low = min(low, variance / (variance + mean**2))
    return low, min(high, variance / (variance + (w - mean) ** 2))


@compiled
def _fit(mean: float, variance: float, w: float) -> tuple[float, float]:
    """``share`` and ``gamma``. An infinite ``gamma`` puts all the mass at the two ends."""
    share = mean / max(w, 1.0)
    binomial = mean * (1 - share)
    if w <= 1 or variance >= w * binomial * (1 - 1e-12):
        return share, math.inf
    ratio = variance / binomial
    # Below this floor some of the probabilities would be negative.
    return share, max((ratio - 1) / (w - ratio), -min(share, 1 - share) / (w - 1))


@compiled
def _all_fail(success: float, failure: float, gamma: float, w: float) -> float:
    """The product of ``(failure + k gamma) / (1 + k gamma)`` for k below w, at a fixed cost."""
    if gamma < 0:  # the same factors, read from the last
        failure, gamma = max(failure + (w - 1) * gamma, 0.0), -gamma
    product = 1.0
    for k in range(int(min(w, _SHORT))):
        product *= (failure + k * gamma) / (success + failure + k * gamma)
    if w <= _SHORT:
        return product
    # The rest is a ratio of four gamma functions, arranged so that nothing large cancels.
    gamma = max(gamma, 1e-100)
    a, b, n = success / gamma, failure / gamma + _SHORT, w - _SHORT
    log = (b - 0.5) * math.log1p(a * n / (b * (a + b + n)))
    log -= a * math.log1p(n / (a + b)) + n * math.log1p(a / (b + n))
    log += _stirling(b + n) - _stirling(b) - _stirling(a + b + n) + _stirling(a + b)
    return product * math.exp(log)


@compiled
def _stirling(x: float) -> float:
    """What Stirling's formula leaves out of the logarithm of the gamma function."""
    return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x
