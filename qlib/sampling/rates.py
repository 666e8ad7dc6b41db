"""A law whose rates change with time, read into a table that compiled code can draw from.

A ``Schedule`` fits exactly. A function is first scanned for its jumps and bursts by
``markov.tracks``.
"""

import math
import threading

import numpy as np
from numpy.polynomial import chebyshev

from qlib import checks
from qlib.checks import Array
from qlib.distributions import Poisson, Schedule, TimeVarying
from qlib.markov.tracks import SCAN, Part, track
from qlib.sampling import thinning
from qlib.sampling.thinning import RateTable

#: Cells to each smooth part of a function. Their parabolas follow it to about one part in 100,000.
CELLS = 64
#: The most numbers that a table may hold.
MAX_ENTRIES = 3 * 10**7
#: A law that stays silent while time doubles this often is taken to have stopped for good.
SILENT_DOUBLINGS = 24

_GROWING = threading.Lock()


def moves(flat: Array) -> Array:
    """Flattened phase types, along the last axis, as square matrices.

    Row j holds the rates from phase j to each other phase, and then of finishing. The last row is
    the start vector.
    """
    k, shape = math.isqrt(flat.shape[-1] + 1) - 1, flat.shape[:-1]
    matrix = np.zeros((*shape, k + 1, k + 1))
    matrix[..., k, :k], matrix[..., :k, k] = flat[..., :k], flat[..., k : 2 * k]
    matrix[..., :k, :k] = flat[..., 2 * k :].reshape(*shape, k, k) * (1 - np.eye(k))
    return np.maximum(matrix, 0.0)


class Rates:
    """The table of a ``Poisson`` whose rate changes, or of a ``TimeVarying``.

    Given ``times``, the table is made at once, up to the last of them. Otherwise it grows on
    demand, by windows that double the time covered, so what it says of any moment never depends
    on how far it has grown.

    Parameters
    ----------
    law
        The arrivals or the service.
    scale
        A typical service time.
    times, resolution
        As for ``markov.tracks.track``.
    """

    def __init__(
        self,
        law: Poisson | TimeVarying,
        scale: float,
        times: Array | None = None,
        resolution: float | None = None,
    ) -> None:
        self._law: Poisson | TimeVarying | None = law
        self._scale = scale
        self._silent = 0
        #: A time by which the law is known to fail, and how. It harms only a run that gets there.
        self._barrier = math.inf
        self.fault: Exception | None = None
        size = getattr(law, "phases", 1) + 1
        self.table = thinning.tabulated(np.zeros(1), np.zeros((0, 3, size, size)), final=False)
        if isinstance(law, Poisson) and isinstance(law.rate, Schedule):
            self.table = _from_schedule(law.rate)
        elif times is not None:
            times = times if times[-1] else times + 1e-9 * scale
            self._add(track(law, 0.0, times, resolution), final=True)
        else:
            self.grow(self.table)
            if self.fault and self.table.final:
                raise self.fault
        if self.table.final:
            self._law = None  # a lambda could not be sent to another process

    def fill_gaps(self, gaps: Array, clock: Array, rng: np.random.Generator) -> None:
        """Draw the gaps that follow the times in ``clock``, and move it on to their ends."""
        beginning = rng.bit_generator.state
        while True:
            table, after = self.table, clock.copy()
            thinning.fill_gaps(table, after, rng, gaps, np.zeros(clock.size, int))
            if table.final or after.max() < math.inf:
                break
            self.grow(table)
            rng.bit_generator.state = beginning
        clock[:] = after

    def expected(self, horizon: float) -> float:
        """About how many gaps end by ``horizon``. The slowest phase is the guide."""
        table = self.table
        cycles, rest = divmod(horizon, table.edges[-1]) if table.cyclic else (0, horizon)
        mass = table.mass[table.mass[:, -1].argmin()]
        return cycles * mass[-1] + np.interp(rest, table.edges, mass)

    def grow(self, outgrown: RateTable) -> None:
        """Double the time covered, unless another thread has already replaced ``outgrown``.

        A law may be faulty at times that no run reaches. So the table creeps up on a fault, and
        ends there.
        """
        with _GROWING:
            start = float(outgrown.edges[-1])
            shortest = self._scale * 2.0**-20
            most = SCAN[Poisson if isinstance(self._law, Poisson) else TimeVarying] / 2
            while self.table is outgrown:
                end = min(2 * start or shortest, (start + self._barrier) / 2)
                if end - start < 1e-6 * max(start, shortest):
                    self.table = outgrown._replace(final=True)
                    return
                looks = most * np.clip(end / self._scale, 1 / 32, 1)
                try:
                    parts = track(self._law, start, np.array([end]), (end - start) / looks)
                except Exception as error:
                    error.add_note(f"{self._law!r} was read from time {start:g} to {end:g}.")
                    self._barrier = end
                    self.fault = error
                else:
                    self._add(parts, final=False)
                    self._listen(outgrown)

    def _listen(self, before: RateTable) -> None:
        """Make the table final if its law has fallen silent."""
        end, mass = self.table.edges[-1], self.table.mass[:, -1].sum()
        silent = end > self._scale and mass <= before.mass[:, -1].sum() * (1 + 1e-9)
        self._silent = self._silent + 1 if silent and not self.fault else 0
        if self._silent >= SILENT_DOUBLINGS or end > 1e30 * self._scale:
            self.table = self.table._replace(final=True)

    def _add(self, parts: list[Part], *, final: bool) -> None:
        old = self.table
        cells = len(old.points) + sum(1 if part.steady else CELLS for part in parts)
        checks.size(
            f"Following {self._law!r} up to time {parts[-1].end:g}",
            cells * math.prod(old.points.shape[1:]),
            MAX_ENTRIES,
            "numbers",
            "Shorten the run, or give the rate as a Schedule with a period.",
        )
        edges, points = zip(*map(_parabolas, parts), strict=True)
        self.table = thinning.tabulated(
            np.concatenate([old.edges, *edges]), np.concatenate([old.points, *points]), final=final
        )


def _parabolas(part: Part) -> tuple[Array, Array]:
    """The right edges of a part's cells, and the parabolas through their ends and middles."""
    cells = 1 if part.steady else CELLS
    basis = chebyshev.chebvander(np.linspace(-1, 1, 2 * cells + 1), len(part.coefficients) - 1)
    values = moves(basis @ part.coefficients)
    first, middle, last = values[:-1:2], values[1::2], values[2::2]
    points = np.stack([first, 2 * middle - (first + last) / 2, last], axis=1)
    return np.linspace(part.start, part.end, cells + 1)[1:], points


def _from_schedule(rate: Schedule) -> RateTable:
    points = np.zeros((rate.values.size, 3, 2, 2))
    points[:, :, 0, 1], points[:, :, 1, 0] = rate.values[:, None], 1.0
    cyclic = rate.period is not None and bool(rate.values.any())
    edges = np.append(rate.starts, rate.period or 1e150)
    return thinning.tabulated(edges, points, cyclic=cyclic, final=True)
