"""Independent clouds of particles, their average, and its half-widths."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from qlib import checks
from qlib.checks import Array, Seed
from qlib.features import check_singly
from qlib.markov.flows import without_waiting
from qlib.models import Queue
from qlib.particles.cloud import Cloud, corners, power_of_two
from qlib.results import FlowTimes
from qlib.tails import check_variance, flow_widths

#: The default size of a cloud. A long run halves it, to keep to about ten seconds.
PARTICLES = 4096


def flow_times(
    model: Queue,
    customers: int,
    initial: int,
    *,
    seed: Seed = None,
    particles: int | None = None,
    clouds: int = 16,
) -> FlowTimes:
    """Flow times at any number of servers. Ask for it as ``method="particles"``.

    Parameters
    ----------
    model
        A queue with unlimited room and any distributions. The service needs a finite variance.
    customers
        How many customers to follow.
    initial
        How many are present just before customer 1 arrives.
    seed
        Makes the answer repeatable.
    particles
        The size of each cloud, a power of 2. By default 4,096, and fewer for a long run.
    clouds
        How many independent clouds to average, at least 2. Their spread gives the half-widths.

    References
    ----------
    L'Ecuyer, Lécot and Tuffin (2008), whose name for the method is array-RQMC.

    Examples
    --------
    >>> shop = q.Queue(q.Poisson(7), q.Deterministic(1), servers=8)
    >>> result = q.flow_times(shop, 100, method="particles", seed=1)
    >>> round(float(result.mean[-1]), 1), bool(result.half_width["mean"].max() < 0.002)
    (1.3, True)
    """
    check_singly(model)
    seed = checks.seed(seed)
    clouds = checks.whole("clouds", clouds, minimum=2)
    steps = initial + customers
    if particles is None:
        particles = PARTICLES
        while particles > 256 and seconds(model, steps, particles, clouds) > 10:
            particles //= 2
    particles = power_of_two(particles)
    own_mean = model.service.mean()
    check_variance(model.service)
    own_variance = model.service.variance()
    if model.servers >= steps:
        none = {"mean": np.zeros(customers), "variance": np.zeros(customers)}
        return without_waiting("particles", model.service, customers, seed=seed, half_width=none)
    remedy = "Use fewer particles or clouds, or method='simulation'."
    checks.size("This run", seconds(model, steps, particles, clouds), 900, "seconds", remedy)
    checks.size("This run", 8e-9 * model.servers * particles * clouds, 2, "GB", remedy)
    run = CloudRun(model, customers, initial, seed, particles, clouds)

    means, variances = np.stack([run.wait_moments(index) for index in range(clouds)], axis=1)
    mean = means.mean(axis=0)
    variances = variances + (means - mean) ** 2 * clouds / (clouds - 1)
    # A wait so rare that no particle met it still has a chance of up to 3 in their number.
    random = any(np.ptp(corners(law)[0]) for law in (model.service, model.gap))
    can_wait = np.arange(initial, steps) >= model.servers
    unseen = 3 / (particles * clouds) * (can_wait & random)
    typical = model.service.moment(2) / (2 * own_mean * model.servers) if own_mean else 0.0
    student = scipy.special.stdtrit(clouds - 1, 0.975) / math.sqrt(clouds)
    widths = {
        "mean": np.hypot(student * means.std(axis=0, ddof=1), unseen * typical),
        "variance": np.hypot(student * variances.std(axis=0, ddof=1), unseen * 2 * typical**2),
    }
    return FlowTimes(
        method="particles",
        seed=seed,
        mean=mean + own_mean,
        variance=variances.mean(axis=0) + own_variance,
        half_width=flow_widths(model, particles * clouds, widths),
        _cdf=run.cdf,
        _quantile=run.quantile,
        details={"particles": particles, "clouds": clouds},
    )


def seconds(model: Queue, steps: int, particles: int, clouds: int) -> float:
    """A rough estimate of the time that the clouds take over ``steps`` customers."""
    return steps * clouds * (2e-5 + particles * (1.5e-8 + 8e-10 * min(model.servers, steps)))


@dataclass(frozen=True, eq=False)
class CloudRun:
    """All that is needed to repeat the clouds, which is how ``cdf`` and ``quantile`` are found."""

    model: Queue
    customers: int
    initial: int
    seed: int
    particles: int
    clouds: int

    def cloud(self, index: int) -> Cloud:
        """One of the clouds, as customer 1 finds it."""
        rng = np.random.default_rng([self.seed, index])
        cloud = Cloud(self.model, self.particles, rng)
        for _ in range(self.initial):
            cloud.admit(gap=False)
        return cloud

    def wait_moments(self, index: int) -> Array:
        """The mean and the variance of each customer's wait within one cloud: two rows."""
        cloud = self.cloud(index)
        moments = np.empty((2, self.customers))
        waits = cloud.work[0]
        for n in range(self.customers):
            offsets = waits - waits[0]  # keeps the digits of a small variance under a large mean
            mean = offsets.sum() / waits.size
            moments[:, n] = waits[0] + mean, offsets @ offsets / waits.size - mean**2
            cloud.admit()
        return moments

    def flows(self) -> Iterator[Array]:
        """For each customer, the flow times of all particles, in increasing order."""
        clouds = [self.cloud(index) for index in range(self.clouds)]
        for _ in range(self.customers):
            yield np.sort(np.concatenate([cloud.admit() for cloud in clouds]))

    def cdf(self, times: Array) -> Array:
        """Customers by times."""
        late = times * (1 + 1e-12)  # a sum of constants may round to just above its value
        return np.array([flows.searchsorted(late, "right") / flows.size for flows in self.flows()])

    def quantile(self, levels: Array) -> Array:
        """Customers by probabilities."""
        rank = (np.ceil(levels * self.particles * self.clouds).astype(int) - 1).clip(0)
        return np.array([flows[rank] for flows in self.flows()])
