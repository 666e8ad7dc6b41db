"""Random numbers: one stream for each source of randomness in each batch of replications.

A stream depends on the seed, the batch and the source alone. So one seed gives two designs the
same gaps and the same services, and gives one answer however the batches are shared out.
"""

import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass, field

import numpy as np

from qlib.checks import Array
from qlib.distributions import Distribution, Exponential, Trace

#: The sources of randomness. Station ``i`` of a line draws its services from ``SERVICES + i``.
GAPS, PATIENCE, SERVICES = 0, 1, 2


@dataclass(frozen=True)
class Batch:
    """``size`` replications that are run together. It is batch number ``index`` of its run.

    If ``antithetic``, replication ``j + size // 2`` mirrors replication ``j``.
    """

    seed: int
    index: int = 0
    size: int = 1
    antithetic: bool = False
    #: Set when the run is interrupted, so that a thread gives up at its next draw.
    stop: threading.Event | None = field(default=None, compare=False)

    def generator(self, source: int) -> np.random.Generator:
        """The generator of one source of randomness, at its beginning."""
        key = np.random.SeedSequence(self.seed, spawn_key=(self.index, source))
        return np.random.default_rng(key)

    def stream(self, source: int, law: Distribution) -> "Stream":
        """The times that ``source`` draws from ``law``."""
        return Stream(self, source, law)

    def units(self, values: Array) -> Array:
        """Independent observations from one for each replication, along the last axis.

        They are the values themselves, or the averages of antithetic pairs.
        """
        half = self.size // 2
        return (values[..., :half] + values[..., half:]) / 2 if self.antithetic else values

    def check(self) -> None:
        """Give up if the run has been interrupted."""
        if self.stop is not None and self.stop.is_set():
            raise CancelledError


class Stream:
    """Successive times from one law, for every replication of a batch."""

    def __init__(self, batch: Batch, source: int, law: Distribution) -> None:
        self.batch, self.law, self.drawn = batch, law, 0
        self._generator = batch.generator(source)

    def draw(self, rows: int, out: Array | None = None) -> Array:
        """The next times, ``rows`` by replications. A ``Trace`` that has run out gives ``inf``.

        They are written to ``out``, if a contiguous array of that shape is given.
        """
        self.batch.check()
        law, size = self.law, self.batch.size
        out = np.empty((rows, size)) if out is None else out
        if isinstance(law, Trace):
            values = law.values[self.drawn : self.drawn + rows]
            out[: values.size], out[values.size :] = values[:, None], np.inf
        elif self.batch.antithetic:
            # The shift keeps both u and 1 - u strictly between 0 and 1.
            u = (self._generator.integers(2**52, size=(rows, size // 2)) + 0.5) / 2**52
            out[:] = law._quantile(np.hstack([u, 1 - u]).ravel()).reshape(rows, size)
        elif isinstance(law, Exponential):
            self._generator.standard_exponential(out=out)
            out *= 1 / law.rate
        else:
            out[:] = law._draw(self._generator, rows * size).reshape(rows, size)
        self.drawn += rows
        return out
