"""The compiled steps that carry a cloud of particles from one customer to the next."""

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled


@compiled
def ranks(work: Array) -> np.ndarray:
    """Each particle's place in the order of congestion. ``work`` is servers by particles.

    The order only reduces the variance, so a counting sort on a rounded key is good enough.
    """
    servers, count = work.shape
    key = np.zeros(count)
    for j in range(servers):
        weight = (1 - j / servers) ** 2
        for i in range(count):
            key[i] += weight * work[j, i]
    low = key.min()
    high = key.max()
    scale = 1 / (high - low) if high > low else 0.0
    place = np.empty(count, np.uint32)
    for i in range(count):
        place[i] = np.uint32(np.sqrt((key[i] - low) * scale) * (count - 1))
    sizes = np.bincount(place)
    before = np.cumsum(sizes) - sizes
    for i in range(count):
        bucket = place[i]
        place[i] = before[bucket]
        before[bucket] += 1
    return place


@compiled
def draws(x: Array, p: Array, strata: np.ndarray, place: np.ndarray, shift: float) -> Array:
    """One value for each particle from the law with cdf ``(x, p)``, by inversion.

    The particle in ``place`` k gets the Sobol point ``strata[k]``. The whole part of ``shift``
    flips the point's binary digits, and its fraction is the position within the stratum.
    """
    count = place.size
    digits = np.uint32(shift)
    values = np.empty(count)
    j = 0
    for k in range(count):
        u = min((k + (shift - digits)) / count, 1 - 1e-16)
        while p[j + 1] <= u:
            j += 1
        values[k] = x[j] + (u - p[j]) * (x[j + 1] - x[j]) / (p[j + 1] - p[j])
    drawn = np.empty(count)
    for i in range(count):
        drawn[i] = values[strata[place[i]] ^ digits]
    return drawn


@compiled
def next_work(work: Array, service: Array, gap: Array) -> None:
    """Kiefer and Wolfowitz's step, in place: add to the least work, sort, and let a gap pass."""
    servers, count = work.shape
    for i in range(count):
        service[i] += work[0, i]
    for j in range(servers - 1):
        row, above = work[j], work[j + 1]
        for i in range(count):
            row[i] = max(min(max(row[i], service[i]), above[i]) - gap[i], 0.0)
    row = work[servers - 1]
    for i in range(count):
        row[i] = max(max(row[i], service[i]) - gap[i], 0.0)
