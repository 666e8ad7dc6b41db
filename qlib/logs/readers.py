"""The two readers: a log with a row for each arrival, and a table of counts per interval."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import Schedule
from qlib.errors import ModelError
from qlib.logs.columns import Column
from qlib.logs.log import Log
from qlib.logs.numbers import durations, numbers, seconds_in
from qlib.logs.tables import Source, read_columns
from qlib.logs.times import joined, stamps

Name = str | Sequence[str]


def read_log(
    path: Source,
    arrival: Name = "arrival",
    service: str | None = None,
    unit: str = "s",
    *,
    start: Name | None = None,
    end: Name | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    clock: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
) -> Log:
    """Read a table with a row for each arrival.

    The encoding, the separator and the header's row are found from the file. Empty rows are
    skipped. Any other row that cannot be read raises ``ModelError`` with its number, and so does
    whatever could be read in two ways: the message names the option that settles it.

    Parameters
    ----------
    path
        A CSV, TSV or xlsx file of up to 1 GB, or a DataFrame.
    arrival
        The name of the column of arrival times, in any case: dates with times, times of one day,
        or numbers. A pair of names joins a column of dates to one of times.
    service
        The column of service times: numbers in ``unit``, or durations such as 0:03:20.
    unit
        The unit of the result: ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or ``"d"``.
    start, end
        The columns of the times at which service began and ended, in place of ``service``.
    dayfirst
        Whether 03/04/2024 is 3 April. It is needed only if no date in the file settles that.
    decimal
        ``"."`` or ``","``. It is needed only if no number in the column settles that.
    clock
        Whether a duration such as 3:20 is ``"m:s"`` or ``"h:m"``.
    time_unit
        The unit of times written as plain numbers, if not ``unit``: ``"d"`` for a spreadsheet's
        serial dates.
    sheet
        The workbook's sheet. It is needed only if several have the columns.

    Examples
    --------
    >>> import pandas as pd
    >>> calls = pd.DataFrame({"Time": ["9:01:30", "9:00:00"], "Talk": ["0:03:20", "45"]})
    >>> log = q.read_log(calls, arrival="time", service="talk")
    >>> log.arrival_times, log.service_times
    (array([ 0., 90.]), array([ 45., 200.]))
    """
    seconds, tick = _checked(unit, time_unit, dayfirst, decimal)
    if clock is not None:
        checks.choice("clock", clock, ["m:s", "h:m"])
    if (start is None) != (end is None) or (service is not None and start is not None):
        raise ModelError("For service times give either service=, or both start= and end=.")
    times = {"arrival": arrival} | ({} if start is None else {"start": start, "end": end})
    columns = _columns(path, sheet, times | ({} if service is None else {"service": service}))
    arrivals, *ends = stamps(columns[: len(times)], seconds, tick, dayfirst, decimal)
    services = None if service is None else durations(columns[-1], seconds, decimal, clock)
    if ends:
        if ends[0].kind != ends[1].kind:
            columns[2].fail(0, f"is {ends[1].kind}, but the start is {ends[0].kind}.")
        services = ends[1].since(ends[0].ticks, seconds)
        columns[2].refuse(services < 0, "is before the start, which makes a negative duration.")
    order = np.argsort(arrivals.ticks, kind="stable")
    return Log(
        checks.floats("arrival", arrivals.since(arrivals.ticks.min(), seconds)[order]),
        None if services is None else checks.floats("service", services[order]),
        unit,
        arrivals.first(),
    )


def read_counts(
    path: Source,
    time: Name = "time",
    count: str = "count",
    unit: str = "s",
    *,
    interval: float | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
) -> Schedule:
    """Read counts per interval as a ``Schedule`` of arrivals per ``unit``, from the first time.

    Rows with the same time are added up. The last interval is as long as the one before it, and,
    as in any ``Schedule``, its rate holds on.

    Parameters
    ----------
    path
        A CSV, TSV or xlsx file of up to 1 GB, or a DataFrame.
    time
        The column of the times at which the intervals begin, written as for ``read_log``.
    count
        The column of the numbers of arrivals.
    unit
        The unit of time of the result: ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or ``"d"``.
    interval
        The length of an interval, in ``unit``. Time that no row covers, such as a night, has rate
        0. By default it is the shortest step between rows, if most steps are that long. If they
        are not, each interval lasts until the next.
    dayfirst, decimal, time_unit, sheet
        As for ``read_log``.

    Examples
    --------
    >>> import pandas as pd
    >>> calls = pd.DataFrame({"From": ["09:00", "09:30", "10:00"], "Calls": [60, 150, 90]})
    >>> q.read_counts(calls, time="from", count="calls", unit="min")
    Schedule([0.0, 30.0, 60.0], [2.0, 5.0, 3.0])
    """
    seconds, tick = _checked(unit, time_unit, dayfirst, decimal)
    when, how_many = _columns(path, sheet, {"time": time, "count": count})
    (times,) = stamps([when], seconds, tick, dayfirst, decimal)
    counts = numbers(how_many, decimal, counts=True)
    how_many.refuse(np.isnan(counts), "is not a number.")
    how_many.refuse(counts < 0, "is a negative count.")
    starts, which = np.unique(times.since(times.ticks.min(), seconds), return_inverse=True)
    lengths = _lengths(np.diff(starts), interval)
    rates = np.bincount(which, counts) / lengths
    closed = np.flatnonzero(np.diff(starts) > lengths[:-1] * 1.001)
    return Schedule(
        np.insert(starts, closed + 1, (starts + lengths)[closed]), np.insert(rates, closed + 1, 0.0)
    )


def _lengths(steps: Array, interval: float | None) -> Array:
    """How long each row's interval lasts, given the steps from row to row."""
    if interval is not None:
        interval = checks.positive("interval", interval)
        if (steps < interval / 1.001).any():
            raise ModelError(f"interval is {interval:g}, but two rows are {steps.min():g} apart.")
    elif not steps.size:
        raise ModelError("One time does not show how long an interval is. Pass interval=.")
    elif (shortest := steps < steps.min() * 1.001).mean() > 0.5:
        interval = float(np.median(steps[shortest]))
    else:
        return np.append(steps, steps[-1])
    return np.full(steps.size + 1, interval)


def _checked(unit: Any, time_unit: Any, dayfirst: Any, decimal: Any) -> tuple[float, float | None]:
    """The two units in seconds, once the options that the readers share are checked."""
    if not isinstance(dayfirst, bool | np.bool_ | None):
        raise ModelError(f"dayfirst must be True or False, not {checks.shown(dayfirst)}.")
    if decimal is not None:
        checks.choice("decimal", decimal, [".", ","])
    tick = None if time_unit is None else seconds_in("time_unit", time_unit)
    return seconds_in("unit", unit), tick


def _columns(path: Source, sheet: str | None, wanted: dict[str, Any]) -> list[Column]:
    """One column for each argument in ``wanted``, which holds a name or a pair of names."""
    groups = []
    for argument, name in wanted.items():
        pair = isinstance(name, tuple | list) and argument not in ("service", "count")
        groups.append(list(name) if pair and len(name) == 2 else [name])
        if not all(isinstance(each, str) and each.strip() for each in groups[-1]):
            raise ModelError(f"{argument} must be a column's name, not {checks.shown(name)}.")
    columns = iter(read_columns(path, [name for group in groups for name in group], sheet))
    return [joined([next(columns) for _ in group]) for group in groups]
