"""Rates that change with time, as tables that compiled code can sample from.

A table cuts time into cells, and holds a parabola for each rate in each cell. A ``Schedule`` fits
exactly. A function is first scanned for its jumps and bursts by ``markov.tracks``.
"""

import math
import threading
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qlib.checks import Array
from qlib.distributions import Poisson, Schedule, TimeVarying
from qlib.errors import TooLargeError
from qlib.markov.tracks import SCAN, Part, track

#: Cells to each smooth part of a function. Their parabolas follow it to about one part in 100,000.
CELLS = 64
#: The most numbers that a table may hold.
MAX_ENTRIES = 3 * 10**7
#: A law that stays silent while time doubles this often is taken to have stopped for good.
SILENT_DOUBLINGS = 24

_GROWING = threading.Lock()


class Table(NamedTuple):
    """The ``moves`` of a law, as functions of time."""

    edges: Array
    #: Cells by 3 by ``moves``: each parabola's Bézier points, the largest of which bounds it.
    points: Array
    #: Cells by phases: a bound on the rate of leaving the phase.
    bound: Array
    #: Phases by edges: the integral of that bound from time 0.
    mass: Array
    #: Whether the table starts again at its last edge.
    cyclic: bool
    #: Whether time past the last edge is of no interest. If it is, the table must grow.
    final: bool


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


def _table(edges: Array, points: Array, *, cyclic: bool = False, final: bool = True) -> Table:
    bound = np.maximum(points[:, :, :-1], 0.0).sum(axis=3).max(axis=1)
    mass = np.zeros((bound.shape[1], edges.size))
    mass[:, 1:] = np.cumsum(bound.T * np.diff(edges), axis=1)
    return Table(edges, np.ascontiguousarray(points), bound, mass, cyclic, final)


#: The table of a law that does not change with time.
NO_TABLE = _table(np.array([0.0, 1.0]), np.zeros((1, 3, 2, 2)))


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
        self._scale, self._silent = scale, 0
        #: A time by which the law is known to fail, and how.
        self._barrier, self._failure = math.inf, Exception()
        size = getattr(law, "phases", 1) + 1
        self.table = _table(np.zeros(1), np.zeros((0, 3, size, size)), final=False)
        if isinstance(law, Poisson) and isinstance(law.rate, Schedule):
            self.table = _from_schedule(law.rate)
        elif times is None:
            self.grow(self.table)
        else:
            times = times if times[-1] else times + 1e-9 * scale
            self._add(track(law, 0.0, times, resolution), final=True)
        if self.table.final:
            self._law = None  # a lambda could not be sent to another process

    def grow(self, outgrown: Table) -> None:
        """Double the time covered, unless another thread has already replaced ``outgrown``.

        A law may be faulty at times that no run reaches. So the table creeps up on a fault, and
        raises its error only when asked to pass it.
        """
        with _GROWING:
            start = float(outgrown.edges[-1])
            while self.table is outgrown:
                end = min(2 * start or self._scale * 2.0**-20, (start + self._barrier) / 2)
                if end - start < 1e-6 * max(start, self._scale * 2.0**-20):
                    raise self._failure
                most = SCAN[Poisson if isinstance(self._law, Poisson) else TimeVarying] / 2
                looks = most * np.clip(end / self._scale, 1 / 32, 1)
                try:
                    parts = track(self._law, start, np.array([end]), (end - start) / looks)
                except Exception as error:
                    error.add_note(f"{self._law!r} was read from time {start:g} to {end:g}.")
                    self._barrier, self._failure = end, error
                else:
                    self._add(parts, final=False)
                    self._listen(outgrown)

    def _listen(self, before: Table) -> None:
        """Make the table final if its law has fallen silent."""
        end, mass = self.table.edges[-1], self.table.mass[:, -1].sum()
        silent = end > self._scale and mass <= before.mass[:, -1].sum() * (1 + 1e-9)
        self._silent = self._silent + 1 if silent and self._barrier == math.inf else 0
        if self._silent >= SILENT_DOUBLINGS or end > 1e30 * self._scale:
            self.table = self.table._replace(final=True)

    def _add(self, parts: list[Part], *, final: bool) -> None:
        old = self.table
        cells = len(old.points) + sum(1 if part.steady else CELLS for part in parts)
        if cells * math.prod(old.points.shape[1:]) > MAX_ENTRIES:
            raise TooLargeError(
                f"{self._law!r} changes too often to follow up to time {parts[-1].end:g}. "
                "Shorten the run, or give the rate as a Schedule with a period."
            )
        edges, points = zip(*map(_parabolas, parts), strict=True)
        self.table = _table(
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


def _from_schedule(rate: Schedule) -> Table:
    points = np.zeros((rate.values.size, 3, 2, 2))
    points[:, :, 0, 1], points[:, :, 1, 0] = rate.values[:, None], 1.0
    cyclic = rate.period is not None and bool(rate.values.any())
    return _table(np.append(rate.starts, rate.period or 1e150), points, cyclic=cyclic)
