"""A sample path, with Krivulin's measures of it and its picture."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qlib import checks, plots
from qlib.checks import Array
from qlib.distributions import Schedule
from qlib.models import (
    ClosedLine,
    Line,
    Lined,
    Model,
    Network,
    OpenNetwork,
    PriorityQueue,
    Queue,
    labels,
    stations_of,
)
from qlib.results.answers import divided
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

    In a closed model or an ``OpenNetwork``, row n is each station's n-th visit, whoever makes it.
    A visit that never happens has infinite times, and counts in no measure.

    Each measure has one value for each station or class, taken from time 0 to the station's last
    departure.

    Attributes
    ----------
    arrival, start, departure : array
        When each customer comes to each station, begins service there, and leaves.
    service : array
        The service times. Anyone who leaves later than ``start + service`` was blocked, or
        interrupted.
    abandoned : array
        Whether each customer gave up waiting. If so, ``departure`` is that moment, and so is
        ``start`` unless it had been interrupted.
    customer : array
        Who made each visit, counting from 0 in order of admission. It is -1 for no visit.
    klass : array
        In a ``PriorityQueue``, the class of each customer.
    lost : int
        How many from outside were never admitted.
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
    customer: Any = None
    klass: Any = None
    #: For each visit, whether it ended so.
    gave_up: Any = None

    _max_rows = None

    def __post_init__(self) -> None:
        if self.customer is None:
            rows = np.indices(self.arrival.shape)[0]
            vars(self).update(customer=rows, klass=0 * rows[:, 0], gave_up=self.abandoned[rows])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def flow_time(self) -> Array:
        """Each customer's time from admission to exit, or in a closed model its row's total."""
        stays = self._between(self.arrival, self.departure)
        if isinstance(self.model, OpenNetwork):
            return np.bincount(self.customer.ravel().clip(0), stays.ravel()).astype(float)
        return stays.sum(axis=1)

    @property
    def mean_flow_time(self) -> float:
        """The average time in the whole system, which is the paper's S."""
        return self._overall(self._stay)

    @property
    def mean_wait(self) -> float:
        """The average time in the whole system without being served, which is the paper's W."""
        return self._overall(self._delay)

    @property
    def system_time(self) -> Array:
        """The average time from arrival to departure."""
        return divided(self._stay, self._visits)

    @property
    def waiting_time(self) -> Array:
        """The average time spent waiting or blocked."""
        return divided(self._delay, self._visits)

    @property
    def throughput(self) -> Array:
        """Services completed per unit of time."""
        return divided(self._visits - self._total(self.gave_up), self._horizon)

    @property
    def utilization(self) -> Array:
        """The share of the servers' time spent serving. It is 0 with unlimited servers."""
        return divided(self._total(self._between(0.0, self.service)), self._server_time)

    @property
    def number(self) -> Array:
        """The average number present, over time."""
        return divided(self._stay, self._horizon)

    @property
    def queue_length(self) -> Array:
        """The average number waiting or blocked, over time."""
        return divided(self._delay, self._horizon)

    @property
    def idle_time(self) -> Array:
        """For how long a server is blocked, on average, for each visit (the paper's idle time)."""
        before = self._between(self._ready, self.start)
        after = self._between(self.start + self.service, self.departure)
        return divided(self._total(before + after) * isinstance(self.model, Lined), self._visits)

    @property
    def starved_time(self) -> Array:
        """For how long a server lacks a customer, for each visit (0 with unlimited servers)."""
        spans = (
            (self._ready, self.departure) if isinstance(self.model, Lined) else (0, self.service)
        )
        free = np.maximum(self._server_time - self._between(*spans).sum(axis=0), 0.0)
        return divided(free, np.isfinite(self.departure).sum(axis=0)) + 0 * self._visits

    def summary(self) -> "pd.DataFrame":
        """The measures, with a row for each station or class."""
        import pandas as pd

        known = labels(self.model) or {"names": [0], "_noun": "station"}
        index = pd.Index(known["names"], name=known["_noun"])
        return pd.DataFrame({name: getattr(self, name) for name in MEASURES}, index)

    def to_frame(self) -> "pd.DataFrame":
        """The times, with a row for each customer at each station."""
        import pandas as pd

        known, classed = labels(self.model).get("names", [0]), isinstance(self.model, PriorityQueue)
        index = pd.MultiIndex.from_product(
            [range(1, len(self.arrival) + 1), [0] if classed else known],
            names=[self._row, "station"],
        )
        names = ("arrival", "start", "service", "departure")
        frame = pd.DataFrame({name: getattr(self, name).ravel() for name in names}, index)
        if self.abandoned.any():
            frame["abandoned"] = self.gave_up.ravel()
        if classed:
            frame["class"] = np.array(known, object)[self.klass]
        if isinstance(self.model, OpenNetwork):
            frame["customer"] = self.customer.ravel() + 1
        return frame[np.isfinite(frame["departure"])]

    def plot(self, ax: "Axes | None" = None, customers: int = 40) -> "Axes":
        """Draw a bar for each of the first ``customers``, and return the axes.

        The bar shows waiting, service and blocking. With several stations or classes, a service
        bears the name of its own if there is room. Interruptions are drawn as one, at the end.
        """
        finish, stations = self.start + self.service, self.arrival.shape[1]
        closed = isinstance(self.model, ClosedLine | Network)
        row = 1.0 + (np.indices(finish.shape)[0] if closed else self.customer)
        shown = (row <= checks.whole("customers", customers)) & np.isfinite(self.departure)
        ax, last = plots.axes(ax), row[shown].max(initial=0)
        height = 0.8 / stations if closed else 0.7
        if closed:  # the visits of one row overlap in time
            row += height * (np.arange(stations) - (stations - 1) / 2)
        parts = {
            "waiting": [(self.arrival, self._ready)],
            "service": [(self.start, finish)],
            "blocked": [(self._ready, self.start), (finish, self.departure)],
        }
        for name, spans in parts.items():
            left = np.stack([begin[shown] for begin, _ in spans])
            width = np.stack([self._between(*span)[shown] for span in spans])
            if (drawn := width > 1e-12 * np.abs(left)).any():
                y = np.broadcast_to(row[shown], width.shape)[drawn]
                style: dict[str, Any] = {"color": COLOURS[name], "edgecolor": "white", "lw": 0.5}
                own = name if name != "blocked" or isinstance(self.model, Lined) else "interrupted"
                ax.barh(y, width[drawn], height, left[drawn], label=own, **style)
        names = [str(each) for each in labels(self.model).get("names", [0])]
        if len(names) > 1 and last <= 15 * height:
            length = self._between(self.start, finish) * shown
            for n, i in np.argwhere(shown):
                at, text = self.start[n, i] + length[n, i] / 2, names[i + self.klass[n]]
                if length[n, i] > ax.dataLim.width * len(text) / 60:
                    ax.text(at, row[n, i], text, color="white", ha="center", va="center", size=8)
        ax.set(xlabel="time", ylabel="visit" if closed else "customer", ylim=(last + 0.6, 0.4))
        ax.set_xlim(left=0)
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="upper right")
        return ax

    @property
    def _row(self) -> str:
        return "customer" if isinstance(self.model, Queue | Line | PriorityQueue) else "visit"

    def _between(self, begin: Any, end: Array) -> Array:
        """``end - begin`` for the visits that happen, and 0 for the rest."""
        return np.subtract(end, begin, out=np.zeros(end.shape), where=np.isfinite(self.departure))

    def _total(self, values: Any) -> Array:
        """The sum over the visits to each station, or over the customers of each class."""
        if isinstance(self.model, PriorityQueue):
            return np.bincount(self.klass, values[:, 0], len(self.model.classes)).astype(float)
        return values.sum(axis=0)

    def _overall(self, totals: Array) -> float:
        """The average for one customer, or in a closed model for one visit to every station."""
        if isinstance(self.model, ClosedLine | Network):
            return float(divided(totals, self._visits).sum())
        return float(totals.sum() / max(len(self.abandoned), 1))

    @property
    def _visits(self) -> Array:
        return self._total(np.isfinite(self.departure))

    @property
    def _horizon(self) -> Array:
        return self._between(0.0, self.departure).max(axis=0, initial=0.0)

    @property
    def _stay(self) -> Array:
        return self._total(self._between(self.arrival, self.departure))

    @property
    def _delay(self) -> Array:
        blocked = self._between(self.start + self.service, self.departure)
        return self._total(self._between(self.arrival, self.start) + blocked)

    @property
    def _ready(self) -> Array:
        """When each customer has a server. Under communication blocking it may still not start."""
        if getattr(self.model, "blocking", None) != "communication":
            return self.start
        ready = self.arrival.copy()
        for i, station in enumerate(stations_of(self.model)):
            servers = station.servers
            if not (isinstance(servers, Schedule) or self.gave_up.any()) and servers < len(ready):
                later = np.lexsort((self.start[:, i], self.arrival[:, i]))[servers:]
                free = np.sort(self.departure[:, i])[:-servers]
                ready[later, i] = np.maximum(ready[later, i], free)
        return np.minimum(ready, self.start)

    @property
    def _server_time(self) -> Array:
        """Each station's servers times its horizon, or 0 if they are unlimited."""
        stations = enumerate(stations_of(self.model))
        return np.array([self._on_duty(i, each.servers) for i, each in stations])

    def _on_duty(self, i: int, schedule: Any) -> float:
        """The schedule's server time, with the overtime of services that outlast their shift."""
        end, made = self._horizon[i], np.isfinite(self.departure[:, i])
        if not isinstance(schedule, Schedule):
            return schedule * end if schedule < np.inf else 0.0
        starts = np.asarray(schedule.starts)
        if schedule.period:
            starts = np.add.outer(np.arange(0, end, schedule.period), starts).ravel()
        begins, ends = np.sort(self.start[made, i]), np.sort(self.departure[made, i])
        edges = np.unique(np.concatenate([[0.0], starts[starts < end], begins, ends]))
        middle = (edges[:-1] + edges[1:]) / 2
        busy = np.searchsorted(begins, middle) - np.searchsorted(ends, middle)
        if getattr(self.model, "preemptive", False):  # the interrupted hold no server
            busy = np.minimum(busy, schedule(middle))
        total = float(np.maximum(schedule(middle), busy) @ np.diff(edges))
        return total if np.isfinite(total) else 0.0

    def _title(self) -> str:
        noun = "visits" if isinstance(self.model, ClosedLine | Network) else "customers"
        lost = f", {self.lost:,} lost" if self.lost else ""
        return f"SamplePath of {len(self.abandoned):,} {noun}{lost}, seed {self.seed}"

    def _table(self) -> "pd.DataFrame":
        return self.summary()
