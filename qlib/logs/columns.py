"""A table's columns: finding the header, and collecting the cells under it as text."""

import datetime
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from qlib import checks
from qlib.errors import ModelError

#: The largest file that is read, in megabytes. A workbook is measured unpacked.
MAX_MEGABYTES = 1000
#: The header must be among this many first rows.
HEADER_ROWS = 100

#: Each row's number, and its cells.
Rows = Iterable[tuple[int, Sequence[str]]]


@dataclass(frozen=True)
class Column:
    """A column's cells, indexed by the row that an error should name, and its file's separator."""

    name: str
    cells: pd.Series
    separator: str = ""

    def refuse(self, wrong: Any, problem: str) -> None:
        """Raise for the first cell that the mask ``wrong`` marks, if there is one."""
        if (marked := np.flatnonzero(wrong)).size:
            self.fail(marked[0], problem, others=marked.size - 1)

    def fail(self, position: Any, problem: str, others: int = 0) -> NoReturn:
        """Raise an error that gives the row, the column and the value at ``position``."""
        cell = self.cells.iloc[position]
        value = "an empty cell" if pd.isna(cell) or cell == "" else checks.shown(cell)
        more = f" The same goes for {others:,} more." if others else ""
        raise ModelError(
            f"In row {self.cells.index[position]}, column {self.name!r}: {value} {problem}{more}"
        )


def refuse_large_file(size: int) -> None:
    """Refuse a file of ``size`` bytes if that is above the limit."""
    remedy = "Split it, or load the columns you need with pandas and pass the DataFrame."
    checks.size("The file", size / 1e6, MAX_MEGABYTES, "MB", remedy)


def name_key(name: object) -> str:
    """A column's name without its case, stray spaces and invisible marks."""
    plain = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(plain.casefold().split())


def likeness(row: Sequence[str], names: Sequence[str]) -> tuple[int, int]:
    """How like the header a row is: the names that it holds, and then its cells that are words."""
    keys = [name_key(cell) for cell in row]
    return sum(name_key(name) in keys for name in names), sum(key[:1].isalpha() for key in keys)


def find_header(top: Rows, names: Sequence[str]) -> tuple[int, Sequence[str]]:
    """The number and cells of the row that is most like the header."""
    return max(top, key=lambda row: likeness(row[1], names), default=(0, []))


def find_positions(header: Sequence[Any], names: Sequence[str]) -> list[int]:
    """Where each of ``names`` stands in the header, which must hold it exactly once."""
    keys = [name_key(cell) for cell in header]
    if not any(keys):
        raise ModelError("The table is empty.")
    for name in names:
        if name_key(name) not in keys:
            present = [checks.shown(str(cell).strip()) for cell in header if name_key(cell)]
            raise ModelError(
                f"There is no column {name!r}. The columns are {', '.join(present[:100])}."
            )
        if (count := keys.count(name_key(name))) > 1:
            raise ModelError(f"{count} columns are called {name!r}. Rename all but one.")
    return [keys.index(name_key(name)) for name in names]


def collect(rows: Rows, names: Sequence[str], separator: str) -> list[Column]:
    """The named cells of each row below the header. A workbook has no ``separator``."""
    rows = iter(rows)
    top = list(islice(rows, HEADER_ROWS))
    first, header = find_header(top, names)
    positions = find_positions(header, names)
    width = len(header)
    numbers = []
    cells = []
    for number, row in chain(top, rows):
        if number <= first or not "".join(row).strip():
            continue
        if len(row) != width:
            if separator and "".join(row[width:]).strip():
                raise ModelError(
                    f"In row {number} there are {len(row)} cells, but the header has {width}. "
                    f"Put quotes round any value that holds {separator!r}."
                )
            row = [*row, *[""] * width]
        numbers.append(number)
        for position in positions:
            cells.append(row[position].strip())
    index = np.array(numbers, dtype=int)
    return [
        Column(name, pd.Series(cells[i :: len(names)], index, dtype=object), separator)
        for i, name in enumerate(names)
    ]


def as_text(cell: Any) -> str:
    """A typed cell, spelled in a way that can be read in one way only."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NA or cell != cell:
        return ""
    if type(cell) is datetime.date:  # a workbook's midnight, beside cells that have a time
        return f"{cell} 00:00:00"
    if isinstance(cell, datetime.timedelta):
        whole, fraction = divmod(abs(cell), datetime.timedelta(seconds=1))
        hours, rest = divmod(whole, 3600)
        sign = "-" if cell.days < 0 else ""
        return f"{sign}{hours}:{rest // 60:02}:{rest % 60:02}.{fraction.microseconds:06}"
    text = str(cell)
    if isinstance(cell, float) and text[-4:-3] == ".":
        return text + "0"  # 1.234 could pass for a whole number with a thousands mark
    return text
