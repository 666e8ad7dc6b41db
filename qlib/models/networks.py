"""Stations among which customers move at random, and which they enter and leave."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.errors import ModelError
from qlib.models.parts import all_of, called, checked_stream, joined, one_each, store
from qlib.models.queues import Station

#: A row of chances whose sum is this near to 1 sends everyone on.
ROUNDING = 1e-9


@dataclass(frozen=True, repr=False)
class OpenNetwork:
    """Stations with random routes. Nobody is blocked: whoever finds a station full is turned away.

    Parameters
    ----------
    arrivals
        Maps a station's index, or its name, to those who come to it from outside: ``Poisson``,
        a distribution of gaps, a ``Trace`` or ``TimeVarying``.
    stations
        The stations, which count from 0.
    routing
        ``routing[i][j]`` is the chance of going to station j after service at i. The rest leave.
    retry
        ``retry[i][j]`` is the chance that one who gives up at i, or is turned away there, goes
        at once to j. The rest leave. For a delay, let j be a station with unlimited servers.

    Examples
    --------
    >>> doctors = q.Station(q.Exponential(rate=2), servers=2, name="doctors")
    >>> tests = q.Station(q.Exponential(rate=1), name="tests")
    >>> clinic = q.OpenNetwork({0: q.Poisson(1)}, [doctors, tests], [[0, 0.4], [1, 0]])
    >>> q.steady_state(clinic).throughput.round(4)
    array([1.6667, 0.6667])
    """

    arrivals: Mapping[Any, Any]
    stations: Sequence[Station]
    routing: Any
    retry: Any = None

    def __post_init__(self) -> None:
        store(self, stations=all_of(Station, "stations", self.stations))
        store(self, arrivals=self._arrivals(), routing=self._matrix("routing", self.routing))
        store(self, retry=None if self.retry is None else self._matrix("retry", self.retry))
        routing, retry = self.chances
        if (trapped := no_way_out(routing)).size:
            raise ModelError(
                f"Nobody can leave the network from {self._called(trapped[0])}: every route leads "
                "only to stations whose rows of routing sum to 1. Let one of those sum to less."
            )
        hasty = [each.patience is not None and not each.patience.mean() for each in self.stations]
        can_fill = np.array([each.capacity < math.inf for each in self.stations]) | hasty
        if (trapped := no_way_out(retry * can_fill[:, None])).size:
            raise ModelError(
                f"By retry, one who is turned away at {self._called(trapped[0])} could go from one "
                "full station to another for ever, in no time. Let some leave, or send them by "
                "way of a station with unlimited room and some patience."
            )

    @cached_property
    def chances(self) -> tuple[Array, Array]:
        """``routing`` and ``retry`` as arrays. Without ``retry``, the second is all 0."""
        routing = checks.floats("routing", self.routing)
        return routing, checks.floats("retry", self.retry or 0 * routing)

    def __repr__(self) -> str:
        retry = "" if self.retry is None else f", retry={_brief(self.retry)}"
        return (
            f"OpenNetwork({joined(self.stations, ', ')}, arrivals={self.arrivals!r}, "
            f"routing={_brief(self.routing)}{retry})"
        )

    def _called(self, i: Any) -> str:
        return called("station", i, self.stations[i].name)

    def _arrivals(self) -> "_Doors":
        if not isinstance(self.arrivals, Mapping) or not self.arrivals:
            raise ModelError(
                "arrivals must map at least one station to its arrivals, as in {0: Poisson(2)}, "
                f"not {checks.shown(self.arrivals)}."
            )
        names, doors = [each.name for each in self.stations], {}
        for key, law in self.arrivals.items():
            i = names.index(key) if isinstance(key, str) and names.count(key) == 1 else key
            if not checks.is_number(i) or i not in range(len(names)):
                raise ModelError(
                    f"arrivals names station {checks.shown(key)}, which must be a number from 0 to "
                    f"{len(names) - 1}, or the name of just one station."
                )
            if int(i) in doors:
                raise ModelError(f"arrivals names {self._called(int(i))} twice.")
            doors[int(i)] = checked_stream(law)
        return _Doors(doors)

    def _matrix(self, name: str, values: Any) -> tuple[tuple[float, ...], ...]:
        count, rows = len(self.stations), []
        values = values.to_numpy() if hasattr(values, "to_numpy") else values
        for i, entries in enumerate(one_each(name, values, count)):
            label = f"The row of {name} for {self._called(i)}"
            row = checks.array(label, one_each(label, entries, count), ndim=1)
            if row.min() < 0:
                raise ModelError(f"{label} holds {row.min():g}, and a chance cannot be negative.")
            if row.sum() > 1 + ROUNDING:
                raise ModelError(f"{label} sums to {row.sum():.10g}, and must sum to at most 1.")
            rows.append(tuple((row / row.sum() if row.sum() > 1 + 1e-14 else row).tolist()))
        return tuple(rows)


class _Doors(Mapping[int, Any]):
    """A dictionary that cannot be changed."""

    def __init__(self, doors: dict[int, Any]) -> None:
        self._doors = dict(sorted(doors.items()))

    def __getitem__(self, i: int) -> Any:
        return self._doors[i]

    def __iter__(self) -> Iterator[int]:
        return iter(self._doors)

    def __len__(self) -> int:
        return len(self._doors)

    def __hash__(self) -> int:
        return hash(tuple(self._doors))

    def __repr__(self) -> str:
        return repr(self._doors)


def downstream(chances: Array, marked: Any) -> Any:
    """Marks the stations that these ``chances`` can lead to from the ``marked``, those included."""
    found = new = np.asarray(marked, bool)
    while new.any():
        new = chances[new].any(axis=0) & ~found
        found = found | new
    return found


def no_way_out(chances: Array) -> Any:
    """The stations from which nobody can leave. Those that others lead into come first."""
    trapped = np.flatnonzero(~downstream(chances.T, chances.sum(axis=1) < 1 - ROUNDING))
    among = chances[np.ix_(trapped, trapped)]
    return trapped[
        np.argsort([downstream(among, trapped == i).sum() for i in trapped], stable=True)
    ]


def _brief(matrix: Sequence[Sequence[float]]) -> str:
    if len(matrix) > 5:
        return f"<{len(matrix)} by {len(matrix)}>"
    return str([[float(f"{chance:.4g}") for chance in row] for row in matrix])
