"""A log of arrivals: its rate, and whether it looks like a Poisson process."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from qlib import checks, plots
from qlib.checks import Array
from qlib.distributions import Empirical, Schedule
from qlib.results.base import Tabled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most intervals that a log is cut into.
MAX_INTERVALS = 10**7
#: The Poisson check cuts each interval into this many slices, and needs as many arrivals in it.
SLICES = 10


@dataclass(frozen=True, repr=False, eq=False)
class Log(Tabled):
    """The arrivals that ``read_log`` found.

    Attributes
    ----------
    arrival_times : array
        Sorted, and measured from the first arrival. Ties keep the order of the file.
    service_times : array or None
        Each of those arrivals' service time, if the log has them.
    unit : str
        The unit of both.
    origin : pandas.Timestamp or None
        When the first arrival came, if the log has dates.

    Examples
    --------
    >>> import pandas as pd
    >>> times = q.Poisson(2).sample(5000, seed=1).cumsum()
    >>> log = q.read_log(pd.DataFrame({"time": times}), arrival="time")
    >>> log.rate(1000).values.round(1)
    array([2., 2., 2.])
    >>> log.summary()["verdict"]
    'looks Poisson'
    """

    arrival_times: Array
    service_times: Array | None
    unit: str
    origin: pd.Timestamp | None = None

    def rate(self, interval: float) -> Schedule:
        """The arrivals per unit of time in each ``interval``, counted from the first arrival.

        The log is taken to end one mean gap after its last arrival. If that cuts the last interval
        short, its count is divided by the part that was observed.
        """
        interval = checks.positive("interval", interval)
        times = self.arrival_times
        counts = np.bincount(_interval_of(times, interval))
        starts = interval * np.arange(counts.size)
        end = times[-1] * times.size / (times.size - 1) if times[-1] else interval
        return Schedule(starts, counts / np.minimum(interval, end - starts))

    def summary(self, interval: float | None = None) -> pd.Series:
        """The log's main figures, and a test of whether arrivals are Poisson within intervals.

        Each interval is cut into ten slices. The ``dispersion`` is the variance of their counts
        over their mean, pooled over intervals: 1 for a Poisson process, more for bursts, less for
        appointments. The ``verdict`` is against Poisson if the two-sided ``p_value`` is below
        0.01. ``gap_scv`` is the SCV of the gaps, each scaled by its interval's rate, also 1 for
        Poisson. By default an ``interval`` holds about 100 arrivals.
        """
        interval = self._interval(interval)
        times = self.arrival_times
        figures: dict[str, Any] = {"arrivals": times.size, "span": float(times[-1])}
        if self.service_times is not None:
            service = Empirical(self.service_times)
            figures |= {"service_mean": service.mean(), "service_scv": service.scv()}
        counts, gaps = self._sliced(interval)
        if not counts.size:
            return pd.Series(figures | {"verdict": "too few arrivals to tell"})
        index, p_value = dispersion(counts)
        verdict = "burstier than Poisson" if index > 1 else "more regular than Poisson"
        figures |= {"interval": interval, "gap_scv": float(gaps.var() / gaps.mean() ** 2)}
        figures |= {"dispersion": index, "p_value": p_value}
        return pd.Series(figures | {"verdict": verdict if p_value < 0.01 else "looks Poisson"})

    def plot(self, ax: "Axes | None" = None, interval: float | None = None) -> "Axes":
        """Draw the rate, and beside it the gaps against those of a Poisson process.

        The rate is on ``ax``, which is returned and gives up part of its space to the gaps.
        ``interval`` is as in ``summary``.
        """
        interval = self._interval(interval)
        ax = plots.axes(ax)
        if (space := ax.get_subplotspec()) is None:
            right = ax.inset_axes((0.6, 0.6, 0.38, 0.3))
        else:
            parts = space.subgridspec(1, 2, width_ratios=[5, 4])
            ax.set_subplotspec(parts[0])
            right = ax.figure.add_subplot(parts[1])
        rate = self.rate(interval)
        ax.stairs(rate.values, np.append(rate.starts, rate.starts[-1] + interval), linewidth=1.5)
        ax.set(xlabel=f"time ({self.unit})", ylabel=f"arrivals per {self.unit}")
        gaps = np.sort(self._sliced(interval)[1])[::-1]
        if gaps.size:
            ranks = np.unique(np.geomspace(1, gaps.size, 300).astype(int))
            right.plot(gaps[ranks - 1], ranks / gaps.size, ".", label="log")
        longest = math.log(gaps.size + 3)
        right.semilogy([0, longest], [1, math.exp(-longest)], color=plots.GREY, label="Poisson")
        right.set(xlabel="gap × rate of its interval", ylabel="share of gaps that are longer")
        right.set_title(self.summary(interval)["verdict"])
        right.legend()
        return ax

    def to_frame(self) -> pd.DataFrame:
        """A row for each arrival, with its time and its service time, if any."""
        services = {} if self.service_times is None else {"service_time": self.service_times}
        return pd.DataFrame({"arrival_time": self.arrival_times, **services})

    def _title(self) -> str:
        start = "" if self.origin is None else f" from {self.origin}"
        return f"Log{start}, times in {self.unit}"

    def _table(self) -> pd.DataFrame:
        return self.summary().to_frame("value")

    def _interval(self, interval: float | None) -> float:
        if interval is not None:
            return checks.positive("interval", interval)
        span = self.arrival_times[-1] / math.ceil(self.arrival_times.size / 100)
        return float(max(span, SLICES * self._tick)) or 1.0

    @cached_property
    def _tick(self) -> float:
        """The step of the log's clock if ties show that it was rounded, and otherwise 0."""
        gaps = np.diff(self.arrival_times)
        return 0.0 if gaps.all() or not gaps.any() else float(gaps[gaps > 0].min())

    def _sliced(self, interval: float) -> tuple[Array, Array]:
        """For the whole intervals with enough arrivals: the slices' counts, and the scaled gaps."""
        # A coarse clock makes ties that no Poisson process has, so the rounding is undone.
        spread = np.random.default_rng(0).random(self.arrival_times.size)
        times = np.sort(self.arrival_times + self._tick * spread)
        which = _interval_of(times, interval)
        totals = np.bincount(which)
        used = totals >= SLICES
        used[-1] = False
        kept = used[which]
        slices = np.clip(SLICES * (times / interval - which) + 1e-9, 0, SLICES - 1).astype(int)
        cells = SLICES * (np.cumsum(used) - 1)[which] + slices
        counts = np.bincount(cells[kept], minlength=SLICES * used.sum()).reshape(-1, SLICES)
        gaps = np.diff(times, append=times[-1]) * totals[which] / interval
        return counts.astype(float), gaps[kept]


def dispersion(counts: Any) -> tuple[float, float]:
    """The variance of counts over their mean, pooled over rows, and its two-sided p-value.

    Each row holds counts that have the same mean if the rate is constant along it. For Poisson
    counts the ratio is near 1, and times its degrees of freedom it is nearly chi-squared.

    Examples
    --------
    >>> dispersion([[8, 12], [95, 105]])
    (0.65, 0.95...)
    """
    counts = checks.non_negative("counts", counts, ndim=2)
    counts = counts[counts.any(axis=1)]
    freedom = checks.whole("The number of counts less the rows", counts.size - len(counts))
    index = float(np.mean(counts.var(axis=1, ddof=1) / counts.mean(axis=1)))
    above = float(scipy.special.chdtrc(freedom, index * freedom))
    return index, 2 * min(above, 1 - above)


def _interval_of(times: Array, interval: float) -> Any:
    what = f"At interval={interval:g}, the log"
    checks.size(what, times[-1] / interval, MAX_INTERVALS, "intervals", "Choose a longer one.")
    # The nudge keeps 0.3 in the fourth interval of length 0.1, whatever the rounding.
    return (times / interval + 1e-9).astype(int)
