"""The later fields of the fluid and the Gaussian closure, from a mean and a variance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from qlib.checks import Array
from qlib.distributions import Schedule
from qlib.features import abandon_rate, closing_time
from qlib.markov.reports import ByArrivals
from qlib.markov.tracks import changes, mean_rate
from qlib.models import Queue
from qlib.results.answers import Counts

#: The numbers of standard deviations at which a wait is worked out, and their weights.
_SCORES = np.linspace(-7, 7, 1401)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


@dataclass
class NormalAnswers(ByArrivals):
    """The number present is normal, rounded to a whole number. If ``certain``, it is the mean."""

    queue: Queue
    times: Array
    mean: Array
    variance: Array
    servers: Array
    means: dict[str, Array]
    resolution: float | None
    certain: bool = False
    tolerance = 2e-3  # the waits are read from a grid, and are no smoother than this

    def measures(self) -> dict[str, Array]:
        """The fields that every transient has."""
        return {
            "variance_number": self.variance,
            "p_empty": self.pmf(np.zeros(1, int))[:, 0],
            "p_all_busy": 1 - self._below(self.servers[:, None])[:, 0],
            "p_full": np.zeros(self.times.size),
        }

    def field(self, name: str) -> Array:
        return self.means[name] if name in self.means else super().field(name)

    def pmf(self, n: Counts) -> Array:
        return self._below(n + 1) - self._below(n)

    def quantile(self, p: Array) -> Array:
        if self.certain:
            raise NotImplementedError
        scores = scipy.special.ndtri(p).clip(-40)
        return np.ceil(self.mean[:, None] + self._sigma * scores - 0.5).clip(0)

    def mean_wait(self) -> Array:
        return np.array([_WEIGHTS @ np.where(_SCORES < 6, waits, 0) for waits in self._waits()])

    def p_abandon(self) -> Array:
        if self.queue.patience is None:
            return np.zeros(self.times.size)
        chances = [_WEIGHTS @ self.queue.patience.cdf(waits) for waits in self._waits()]
        return chances * (1 - self.means["p_loss"])

    def service_level(self, within: float, patient: bool) -> Array:
        levels = []
        for waits in self._waits():
            # The weights pass from in time to late over one step of the scores, and not at once.
            last: Any = np.interp(
                within, waits.clip(None, 1e300) + 1e-300 * _SCORES, _SCORES, -9, 9
            )
            if self.certain:
                last = 9 if waits[0] <= within else -9
            soon = _WEIGHTS * ((last - _SCORES) / 0.01 + 0.5).clip(0, 1)
            stays = patient or self.queue.patience is None or 1 - self.queue.patience.cdf(waits)
            levels.append(np.sum(soon * stays))
        return levels * (1 - self.means["p_loss"])

    def wait_quantile(self, p: Array) -> Array:
        scores = scipy.special.ndtri(p)
        rows = [np.interp(scores, _SCORES, waits.clip(None, 1e300)) for waits in self._waits()]
        return np.where(np.greater(rows, 1e280), math.inf, rows)

    def flows(self, within: float | None, patient: bool) -> Array:
        return self.shares(within, patient) * mean_rate(self.queue.gap, self.times)

    @property
    def _sigma(self) -> Array:
        return np.sqrt(self.variance + 1e-24)[:, None]

    def _below(self, n: Any) -> Array:
        if self.certain:
            raise NotImplementedError
        return scipy.special.ndtr((n - 0.5 - self.mean[:, None]) / self._sigma) * (n > 0)

    def _waits(self) -> Iterator[Array]:
        """For each time, the wait at each of the ``_SCORES``."""
        closing = closing_time(self.queue)
        for k, mu in enumerate(mean_rate(self.queue.service, self.times).tolist()):
            ahead = self.mean[k] + 8 * self._sigma[k, 0] + 1 - self.servers[k]
            if ahead <= 0:
                yield np.zeros(_SCORES.size)
                continue
            # The span is doubled until it holds the longest wait, and cut if it is far too long.
            span = ahead / mu / max(self.servers[k], 1)
            for _ in range(60):
                waits, scores = self._drained(k, span)
                if scores[-1] <= _SCORES[-1] and self.times[k] + span <= closing:
                    span *= 2
                elif 0 < (needed := waits[np.argmax(scores > _SCORES[-1])]) < span / 4:
                    span = 1.5 * needed
                else:
                    break
            yield np.interp(_SCORES, scores, waits, right=math.inf)

    def _drained(self, k: int, span: float) -> tuple[Array, Array]:
        """Waits up to ``span``, and by how many standard deviations each is long enough.

        While a newcomer waits, the number Y ahead of it falls at the rate μ b + θ (Y - b), with b
        in service. That is linear in Y, so Y stays normal. The wait ends when Y is below c.
        """
        queue, time = self.queue, self.times[k]
        theta = abandon_rate(queue)
        u, c = np.linspace(0, span, 257), np.full(257, self.servers[k])
        if isinstance(queue.servers, Schedule):
            starts, values = changes(queue.servers, time, time + span)
            steps = starts[1:] - time
            u = np.union1d(u, [*steps, *steps * (1 - 1e-9)]).clip(0)
            c = values[np.searchsorted(steps, u, side="right")].clip(None, 1e18)
        # Services outlast their shift, so b fades towards a lower c, and nobody starts until then.
        at_first = np.append(max(c[0], self.means["mean_busy"][k]), c[1:])
        total = scipy.integrate.cumulative_trapezoid
        mu = mean_rate(queue.service, time + u)
        done = total(mu, u, initial=0)
        busy = np.exp(np.maximum.accumulate(np.log(at_first + 1e-300) + done) - done)
        growth = np.exp(np.minimum(theta * u, 250))
        cleared = c * growth + total((mu - theta) * np.minimum(busy, 1e18) * growth, u, initial=0)
        if self.certain:
            ahead = self.mean[k] + 1e-300
            scores = 1e9 * (np.minimum(cleared, 1e9 * ahead) / ahead - 1 + 1e-7).clip(-1)
        else:
            ahead = (self.mean[k] - cleared) / growth + c
            leaving = mu * busy + theta * np.maximum(ahead - busy, 0)
            noise = self.variance[k] + total(leaving * growth**2, u, initial=0) + 1e-12
            # Once nearly every wait has ended, the noise of those further ahead is no longer real.
            over = cleared - self.mean[k] > 3 * math.sqrt(self.variance[k] + 1)
            noise = np.minimum(noise, noise[over & (c > 0)].min(initial=math.inf))
            scores = (cleared - 0.5 - self.mean[k]) / np.sqrt(noise)
        scores[(c == 0) | ((busy > c * (1 + 1e-9) + 0.5) & (u > 0))] = -1e9
        scores = np.maximum.accumulate(scores)
        return u, scores + 1e-12 * np.abs(scores).clip(1) * np.arange(u.size)
