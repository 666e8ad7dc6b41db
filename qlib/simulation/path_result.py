"""A sample path, with Krivulin's measures of it and its picture."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qlib import checks, plots
from qlib.checks import Array
from qlib.distributions import Schedule
from qlib.models import Line, Model, Queue, stations_of
from qlib.results.base import Tabled

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: How the chart colours each part of a visit.
COLOURS = {"waiting": "#DDDDDD", "service": "#4477AA", "blocked": "#EE6677"}
#: The measures that have one value for each station.
MEASURES = (
    "system_time",
    "waiting_time",
    "throughput",
    "utilization",
    "number",
    "queue_length",
    "idle_time",
    "starved_time",
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SamplePath(Tabled):
    """One run of a model. The arrays of times are admitted customers by stations.

    In a closed model, row n is each station's n-th visit, whoever makes it. A visit that never
    happens, because no route leads there any more, has infinite times and counts in no measure.

    Each measure has one value for each station, taken from time 0 to its last departure.

    Attributes
    ----------
    arrival, start, departure : array
        When each customer comes to each station, begins service there, and leaves.
    service : array
        The service times. Anyone who leaves later than ``start + service`` was blocked.
    abandoned : array
        Whether each customer gave up waiting. If so, ``start`` and ``departure`` are that moment.
    lost : int
        How many arrivals found the first station full.
    seed : int
        The seed that gives this path again.

    Examples
    --------
    >>> path = q.sample_path(q.Queue(q.Trace([1, 1]), q.Trace([2, 2])), customers=2)
    >>> path.flow_time, path.utilization
    (array([2., 3.]), array([0.8]))
    """

    arrival: Array
    start: Array
    service: Array
    departure: Array
    abandoned: np.ndarray
    lost: int
    seed: int
    model: Model
    method: str = "simulation"

    _max_rows = None

    @property
    def flow_time(self) -> Array:
        """Each customer's time from admission to exit, or in a closed model its row's total."""
        return self._between(self.arrival, self.departure).sum(axis=1)

    @property
    def mean_flow_time(self) -> float:
        """The average time in the whole system, which is the paper's S."""
        return float(self.system_time.sum())

    @property
    def mean_wait(self) -> float:
        """The average time in the whole system without being served, which is the paper's W."""
        return float(self.waiting_time.sum())

    @property
    def system_time(self) -> Array:
        """The average time from arrival to departure."""
        return _divided(self._stay, self._visits)

    @property
    def waiting_time(self) -> Array:
        """The average time spent waiting or blocked."""
        return _divided(self._delay, self._visits)

    @property
    def throughput(self) -> Array:
        """Services completed per unit of time."""
        return _divided(self._visits - self.abandoned.sum(), self._horizon)

    @property
    def utilization(self) -> Array:
        """The share of the servers' time spent serving. It is 0 with unlimited servers."""
        return _divided(self._between(0.0, self.service).sum(axis=0), self._server_time)

    @property
    def number(self) -> Array:
        """The average number present, over time."""
        return _divided(self._stay, self._horizon)

    @property
    def queue_length(self) -> Array:
        """The average number waiting or blocked, over time."""
        return _divided(self._delay, self._horizon)

    @property
    def idle_time(self) -> Array:
        """For how long a server is blocked, on average, for each visit (the paper's idle time)."""
        before = self._between(self._ready, self.start)
        after = self._between(self.start + self.service, self.departure)
        return _divided((before + after).sum(axis=0), self._visits)

    @property
    def starved_time(self) -> Array:
        """For how long a server lacks a customer, for each visit (0 with unlimited servers)."""
        held = self._between(self._ready, self.departure).sum(axis=0)
        return _divided(np.maximum(self._server_time - held, 0.0), self._visits)

    def summary(self) -> "pd.DataFrame":
        """The measures, with a row for each station."""
        import pandas as pd

        return pd.DataFrame({name: getattr(self, name) for name in MEASURES}).rename_axis("station")

    def to_frame(self) -> "pd.DataFrame":
        """The times, with a row for each customer at each station."""
        import pandas as pd

        rows, stations = self.arrival.shape
        index = pd.MultiIndex.from_product(
            [range(1, rows + 1), range(stations)], names=[self._row, "station"]
        )
        names = ("arrival", "start", "service", "departure")
        frame = pd.DataFrame({name: getattr(self, name).ravel() for name in names}, index)
        if self.abandoned.any():
            frame["abandoned"] = self.abandoned
        return frame[np.isfinite(frame["departure"])]

    def plot(self, ax: "Axes | None" = None, customers: int = 40) -> "Axes":
        """Draw a bar for each of the first ``customers``, and return the axes.

        The bar shows waiting, service and blocking. With several stations, a service bears the
        number of its own if there is room.
        """
        shown, ax = slice(checks.whole("customers", customers)), plots.axes(ax)
        finish, stations = self.start + self.service, self.arrival.shape[1]
        row = np.arange(1.0, len(self.arrival) + 1)[:, None] + np.zeros(stations)
        height = 0.7 if self._row == "customer" else 0.8 / stations
        if self._row == "visit":  # the visits of one row overlap in time
            row += height * (np.arange(stations) - (stations - 1) / 2)
        parts = {
            "waiting": [(self.arrival, self._ready)],
            "service": [(self.start, finish)],
            "blocked": [(self._ready, self.start), (finish, self.departure)],
        }
        for name, spans in parts.items():
            left = np.stack([begin[shown] for begin, _ in spans])
            width = np.stack([self._between(*span)[shown] for span in spans])
            if (drawn := width > 0).any():
                y = np.broadcast_to(row[shown], width.shape)[drawn]
                style: dict[str, Any] = {"color": COLOURS[name], "edgecolor": "white", "lw": 0.5}
                ax.barh(y, width[drawn], height, left[drawn], label=name, **style)
        if stations > 1 and len(row[shown]) <= 15 * height:
            length = self._between(self.start, finish)[shown]
            for n, i in np.argwhere(length > ax.dataLim.width / 60):
                at = (self.start[n, i] + length[n, i] / 2, row[n, i])
                ax.text(*at, str(i), color="white", ha="center", va="center", fontsize=8)
        ax.set(xlabel="time", ylabel=self._row, ylim=(len(row[shown]) + 0.6, 0.4))
        ax.set_xlim(left=0)
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="upper right")
        return ax

    @property
    def _row(self) -> str:
        return "customer" if isinstance(self.model, Queue | Line) else "visit"

    def _between(self, begin: Any, end: Array) -> Array:
        """``end - begin`` for the visits that happen, and 0 for the rest."""
        return np.subtract(end, begin, out=np.zeros(end.shape), where=np.isfinite(self.departure))

    @property
    def _visits(self) -> Array:
        return np.isfinite(self.departure).sum(axis=0)

    @property
    def _horizon(self) -> Array:
        return self._between(0.0, self.departure).max(axis=0, initial=0.0)

    @property
    def _stay(self) -> Array:
        return self._between(self.arrival, self.departure).sum(axis=0)

    @property
    def _delay(self) -> Array:
        blocked = self._between(self.start + self.service, self.departure)
        return (self._between(self.arrival, self.start) + blocked).sum(axis=0)

    @property
    def _ready(self) -> Array:
        """When each customer has a server. Under communication blocking it may still not start."""
        if getattr(self.model, "blocking", None) != "communication":
            return self.start
        ready = self.arrival.copy()
        for i, station in enumerate(stations_of(self.model)):
            if (servers := station.servers) < len(ready):
                later = np.lexsort((self.start[:, i], self.arrival[:, i]))[servers:]
                free = np.sort(self.departure[:, i])[:-servers]
                ready[later, i] = np.maximum(ready[later, i], free)
        return np.minimum(ready, self.start)

    @property
    def _server_time(self) -> Array:
        """Each station's servers times its horizon, or 0 if they are unlimited."""
        servers = [each.servers for each in stations_of(self.model)]
        if isinstance(servers[0], Schedule):
            return np.array([self._on_duty(servers[0])])
        return np.where(np.isfinite(servers), servers, 0) * self._horizon

    def _on_duty(self, schedule: Schedule) -> float:
        """The schedule's server time, with the overtime of services that outlast their shift."""
        end, starts = self._horizon[0], np.asarray(schedule.starts)
        if schedule.period:
            starts = np.add.outer(np.arange(0, end, schedule.period), starts).ravel()
        begins, ends = np.sort(self.start[:, 0]), np.sort(self.departure[:, 0])
        edges = np.unique(np.concatenate([[0.0], starts[starts < end], begins, ends]))
        middle = (edges[:-1] + edges[1:]) / 2
        busy = np.searchsorted(begins, middle) - np.searchsorted(ends, middle)
        total = float(np.maximum(schedule(middle), busy) @ np.diff(edges))
        return total if np.isfinite(total) else 0.0

    def _title(self) -> str:
        lost = f", {self.lost:,} lost" if self.lost else ""
        return f"SamplePath of {len(self.arrival):,} {self._row}s{lost}, seed {self.seed}"

    def _table(self) -> "pd.DataFrame":
        return self.summary()


def _divided(top: Array, bottom: Array) -> Array:
    """A ratio that is 0 where there is nothing to average over."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
