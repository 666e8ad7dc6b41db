"""Dates and times, as people and spreadsheets write them.

A cell is cut into its clock time and the rest. The rest, which holds the date, AM or PM and the
UTC offset, takes few values even in a long log, so each of them can be read with care.
"""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qlib.checks import Array
from qlib.logs.columns import Column
from qlib.logs.numbers import UNITS, numbers, plain

_CLOCK = re.compile(r"(?<![\d+])(\d\d?):([0-5]\d)(?::([0-5]\d|60)(?:[.,](\d+))?)?(?!\d)")
#: Clock times without colons: 20240313T090005, 09.00.05, 9h30, 9 AM, and a date alone.
_RESPELLINGS = [
    (re.compile(r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d)(\d\d)(\d\d)"), r"\1-\2-\3 \4:\5:\6"),
    (re.compile(r"(?<=\d[ T])(\d\d?)\.(\d\d)\.(\d\d)"), r"\1:\2:\3"),
    (re.compile(r"(?<![\d.])(\d\d?)[.h](\d\d)(?=$| ?[apAP])"), r"\1:\2"),
    (re.compile(r"(?<!\d)(\d\d?)(?= ?[apAP]\.?[mM])"), r"\1:00"),
    (re.compile(r"(?<=.{6})$"), " 0:00"),
]
_RANGE = re.compile(r"(?<![\d:])(\d\d?:\d\d) ?(?:-|–|to) ?(\d\d?:\d\d)$")
_HALF = re.compile(r"(?<![a-z])([ap])\.? ?m\b\.?")
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?):?([0-5]\d)?(?!\d)(?: ?(?:\(.*\)|\[.*\]|utc))?")
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|t|st|nd|rd|th|at|of|uhr|[年月日]")
#: Plain numbers in these ranges, the years 2000 to 2040, are most likely dates in disguise.
_DISGUISES = [
    ("d", 36526, 51136, "a spreadsheet's serial date"),
    *((u, 9.4e8 / UNITS[u], 2.2e9 / UNITS[u], "a Unix time") for u in ("s", "ms", "us", "ns")),
]
_UNREADABLE = "is not a time that can be read, such as 2024-03-13 09:00:05, 09:00:05 or a number."


@dataclass(frozen=True)
class Stamps:
    """A column of times, in ``ticks`` of ``tick`` seconds, and the ``kind`` that they all are."""

    ticks: Any
    tick: float
    kind: str

    def since(self, zero: Any, unit: float) -> Array:
        """The time from ``zero``, which is in ticks, in units of ``unit`` seconds."""
        ratio = Fraction(str(self.tick)) / Fraction(str(unit))  # whole seconds stay whole
        return (self.ticks - zero) * float(ratio.numerator) / float(ratio.denominator)

    def first(self) -> pd.Timestamp | None:
        """The earliest time, if the times have dates."""
        if not self.kind.startswith("a date"):
            return None
        return pd.Timestamp(int(self.ticks.min()), tz="UTC" if self.kind == _KINDS[2] else None)


_KINDS = ["a time with no date", "a date with no UTC offset", "a date with a UTC offset"]


class _Rest(NamedTuple):
    """What a cell holds beside its clock time."""

    year: int | None = None
    #: The month and the day, or the two as written if either may be the day.
    pair: tuple[int, int] = (1, 1)
    settled: bool = True
    half: str = ""
    offset: float | None = None


def joined(columns: Sequence[Column]) -> Column:
    """One column of times, from itself or from a column of dates and one of clock times."""
    if len(columns) == 1:
        return columns[0]
    date, time = columns
    days = [re.sub(r"[ T]00:00:00$", "", str(day)) for day in date.cells]
    cells = [f"{day} {clock}" for day, clock in zip(days, time.cells, strict=True)]
    time.refuse(time.cells.isna() | (time.cells == ""), _UNREADABLE)
    return replace(time, cells=pd.Series(cells, time.cells.index, dtype=object))


def stamps(
    columns: Sequence[Column],
    unit: float,
    time_unit: float | None,
    dayfirst: bool | None,
    decimal: str | None,
) -> list[Stamps]:
    """The times in each column. A date in any of them may settle day and month for all."""
    found, cuts = {}, {}
    for i, column in enumerate(columns):
        if column.cells.dtype.kind in "mM":
            found[i] = _typed(column)
        elif _holds_numbers(column):
            found[i] = _counted(column, unit, time_unit, decimal)
        else:
            cuts[i] = _cut(column)
    if dayfirst is None:
        dayfirst = _day_comes_first([(columns[i], *cut[1:]) for i, cut in cuts.items()])
    found |= {i: _assembled(columns[i], *cut, dayfirst) for i, cut in cuts.items()}
    return [found[i] for i in range(len(columns))]


def _typed(column: Column) -> Stamps:
    column.refuse(column.cells.isna(), _UNREADABLE)
    cells: Any = column.cells.dt.as_unit("ns")
    kind = 0 if cells.dtype.kind == "m" else 1 + (cells.dt.tz is not None)
    return Stamps(cells.astype("int64").to_numpy(), 1e-9, _KINDS[kind])


def _holds_numbers(column: Column) -> bool:
    top = replace(column, cells=column.cells.iloc[:25])
    if top.cells.astype(str).str.fullmatch(r"20\d\d[01]\d[0-3]\d[0-2]\d{5}").all():
        return False
    read = np.isfinite(numbers(top, ".")) | np.isfinite(numbers(top, ","))
    return top.cells.dtype != object or bool(read.mean() >= 0.5)


def _counted(column: Column, unit: float, time_unit: float | None, decimal: str | None) -> Stamps:
    """Times written as plain numbers."""
    values = numbers(column, decimal)
    column.refuse(np.isnan(values), "is not a number, as the other times are.")
    for name, low, high, what in _DISGUISES if time_unit is None else []:
        inside = low < values.min() and values.max() < high
        # Seconds since midnight can fall among the serial dates, but they spread much wider.
        likely = name != "d" or (np.ptp(values) < 400 and (values % 1).any())
        if inside and likely and UNITS[name] != unit:
            column.fail(
                0, f"looks like {what}. Pass time_unit={name!r} if so, or else the times' own unit."
            )
    return Stamps(values, time_unit or unit, "a number")


def _cut(column: Column) -> tuple[Any, Any, list[_Rest]]:
    """For each cell, its clock time in nanoseconds and a position in a list of what is left."""
    texts = [str(cell) for cell in column.cells.to_numpy()]
    if all(map(_RANGE.search, texts)):
        ends = {text[-5:] for text in texts}
        if len(ends) > 2 or len(texts[0]) < 15:  # 09:00-09:30 is an interval, and has no offset
            texts = [_RANGE.sub(r"\1", text) for text in texts]
    clocks, codes = [], []
    seen: dict[tuple[str, str], int] = {}
    for text in texts:
        parts = _CLOCK.split(plain(text), 1)
        if len(parts) == 1:
            parts = _respelled(plain(text))
        before, hours, minutes, seconds, fraction, after = parts
        whole = 3600 * int(hours) + 60 * int(minutes) + int(seconds or 0)
        clocks.append(whole * 10**9 + (int(fraction[:9].ljust(9, "0")) if fraction else 0))
        codes.append(seen.setdefault((before, after), len(seen)))
    rests = [_rest(before.lower(), after.lower()) for before, after in seen]
    column.refuse(np.array([rest is None for rest in rests])[codes], _UNREADABLE)
    return np.array(clocks), np.array(codes), [rest for rest in rests if rest is not None]


def _respelled(text: str) -> list[Any]:
    for pattern, replacement in _RESPELLINGS if ":" not in text else []:
        if len(parts := _CLOCK.split(pattern.sub(replacement, text, 1), 1)) > 1:
            return parts
    return ["unreadable", 0, 0, 0, "", ""]


def _rest(before: str, after: str) -> _Rest | None:
    """Read what stands before and after a clock time. None if it makes no sense."""
    half, offset, month = "", None, None
    if match := _HALF.search(after):
        half = match[1]
        after = _HALF.sub("", after, 1)
    if match := _OFFSET.match(after.strip()):
        offset = int(match[1] + "1") * (int(match[2]) + int(match[3] or 0) / 60)
        after = after.strip()[match.end() :]
    text = f"{before} {after}"
    for word in re.findall(r"[^\W\d_]+", text):
        if word in _ZONES:
            offset = _ZONES[word] if offset is None else offset
        elif word[:3] in _MONTHS and month is None:
            month = _MONTHS.index(word[:3]) + 1
        elif not _FILLER.fullmatch(word):
            return None
    fields = re.findall(r"\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", text))
    if not fields and month is None and "-" not in text:
        return _Rest(half=half, offset=offset)
    if len(fields) != (2 if month else 3) or abs(offset or 0) > 14:
        return None
    year_first = len(fields[0]) == 4
    written = fields.pop(0 if year_first else -1)
    if len(written) not in (2, 4):
        return None
    year = int(written) + (len(written) == 2) * (2000 if int(written) < 69 else 1900)
    pair = (month or int(fields[0]), int(fields[-1]))
    return _Rest(year, pair, year_first or month is not None, half, offset)


def _day_comes_first(cuts: Sequence[tuple[Column, Any, list[_Rest]]]) -> bool:
    """Whether 03/04/2024 is in April, as the first date with a number above 12 shows."""
    doubt = None
    for column, codes, rests in cuts:
        loose = {code: rest for code, rest in enumerate(rests) if not rest.settled}
        if len({rest.pair for rest in loose.values()}) < len({r.year for r in loose.values()}):
            column.fail(0, "may begin with its year. Write years in full, or pass dayfirst=.")
        for code, rest in loose.items():
            if min(rest.pair) <= 12 < max(rest.pair):
                return rest.pair[0] > 12
            if doubt is None and rest.pair[0] != rest.pair[1] and max(rest.pair) <= 12:
                doubt = column, np.argmax(codes == code)
    if doubt:
        doubt[0].fail(
            doubt[1],
            "may have the day or the month first, and no other date settles it. "
            "Pass dayfirst=True or dayfirst=False.",
        )
    return False


def _midnight(rest: _Rest, dayfirst: bool) -> float:
    """The seconds from 1970 to the start of the day, or NaN if there is no such day."""
    if rest.year is None:
        return 0.0
    month, day = rest.pair[::-1] if dayfirst and not rest.settled else rest.pair
    try:
        days = (datetime.date(rest.year, month, day) - datetime.date(1970, 1, 1)).days
    except (ValueError, OverflowError):
        return np.nan
    return 86400.0 * days if 1890 < rest.year < 2150 else np.nan


def _assembled(
    column: Column, clocks: Any, codes: Any, rests: list[_Rest], dayfirst: bool
) -> Stamps:
    kinds = np.array([0 if r.year is None else 1 + (r.offset is not None) for r in rests])[codes]
    kind = np.bincount(kinds).argmax()
    column.refuse(kinds != kind, f"is not {_KINDS[kind]}, as the other times are.")
    days = np.array([_midnight(r, dayfirst) - 3600 * (r.offset or 0) for r in rests])[codes]
    order = "" if all(r.settled for r in rests) else f" with dayfirst={dayfirst}"
    column.refuse(np.isnan(days), f"is not a possible date{order}.")
    noon = 12 * 3600 * 10**9
    halves = np.array([rest.half for rest in rests])[codes]
    column.refuse((halves != "") & (clocks >= noon * 13 // 12), _UNREADABLE)
    column.refuse((clocks > 2 * noon) & (kind > 0), _UNREADABLE)
    clocks = np.where(halves == "", clocks, clocks % noon + noon * (halves == "p"))
    gaps = np.diff(np.sort(clocks), prepend=clocks.min())
    if kind == 0 and gaps.max() > noon and 2 * noon > np.ptp(clocks) > noon * 11 // 6:
        column.fail(clocks.argmin(), "may be before or after the late times. Give the dates too.")
    return Stamps(np.rint(days).astype(np.int64) * 10**9 + clocks, 1e-9, _KINDS[kind])
