"""Named columns from a CSV, TSV or xlsx file, however it was saved, or from a DataFrame."""

import codecs
import csv
import datetime
import io
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, NoReturn, TypeAlias
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from qlib import checks
from qlib.errors import ModelError, TooLargeError

#: The largest file that is read, in bytes. A workbook is measured unpacked.
MAX_BYTES = 10**9
#: From this unpacked size, a workbook is read by calamine and not by openpyxl.
LARGE_WORKBOOK = 10**6
#: The header must be among this many first rows.
HEADER_ROWS = 100

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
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


def read_columns(source: Source, names: Sequence[str], sheet: str | None = None) -> list[Column]:
    """The columns called ``names``, whatever their case and spaces, without the empty rows."""
    if isinstance(source, pd.DataFrame):
        columns = _from_frame(source, names)
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        _check_size(path.stat().st_size)
        data = path.read_bytes()
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ModelError("This workbook is an old .xls, or has a password. Save it as .xlsx.")
        workbook = data.startswith(b"PK\x03\x04")
        columns = _from_workbook(data, names, sheet) if workbook else _from_text(data, names)
    else:
        raise ModelError(f"path must be a file's path or a DataFrame, not {checks.shown(source)}.")
    if columns[0].cells.empty:
        raise ModelError("The table has a header but no rows of data.")
    return columns


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise TooLargeError(
            f"The file holds {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:,.0f} MB. "
            "Split it, or load the columns you need with pandas and pass the DataFrame."
        )


def _key(name: object) -> str:
    plain = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(plain.casefold().split())


def _likeness(row: Sequence[str], names: Sequence[str]) -> tuple[int, int]:
    """How like the header a row is: the names that it holds, and then its cells that are words."""
    keys = [_key(cell) for cell in row]
    return sum(_key(name) in keys for name in names), sum(key[:1].isalpha() for key in keys)


def _header(top: Rows, names: Sequence[str]) -> tuple[int, Sequence[str]]:
    """The number and cells of the row that is most like the header."""
    return max(top, key=lambda row: _likeness(row[1], names), default=(0, []))


def _positions(header: Sequence[Any], names: Sequence[str]) -> list[int]:
    keys = [_key(cell) for cell in header]
    if not any(keys):
        raise ModelError("The table is empty.")
    for name in names:
        if _key(name) not in keys:
            present = [checks.shown(str(cell).strip()) for cell in header if _key(cell)]
            raise ModelError(
                f"There is no column {name!r}. The columns are {', '.join(present[:100])}."
            )
        if (count := keys.count(_key(name))) > 1:
            raise ModelError(f"{count} columns are called {name!r}. Rename all but one.")
    return [keys.index(_key(name)) for name in names]


def _collect(rows: Rows, names: Sequence[str], separator: str) -> list[Column]:
    """The named cells of each row below the header. A workbook has no ``separator``."""
    rows = iter(rows)
    top = list(islice(rows, HEADER_ROWS))
    first, header = _header(top, names)
    positions, width = _positions(header, names), len(header)
    numbers, cells = [], []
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


def _from_frame(frame: pd.DataFrame, names: Sequence[str]) -> list[Column]:
    labels = frame.index
    present = {_key(name) for name in frame.columns}
    if any(_key(name) not in present for name in names) and any(labels.names):
        frame = frame.reset_index(allow_duplicates=True).set_axis(labels)
    positions = _positions(list(frame.columns), names)
    filled = frame.iloc[:, positions[0]].notna().to_numpy()
    if not filled.all():
        frame = frame[frame.notna().any(axis=1).to_numpy()]
    columns = []
    for name, position in zip(names, positions, strict=True):
        cells = frame.iloc[:, position]
        if cells.dtype.kind not in "iufmM":
            cells = pd.Series([_text(cell).strip() for cell in cells], cells.index, dtype=object)
        columns.append(Column(name, cells))
    return columns


def _text(cell: Any) -> str:
    """A typed cell, spelled in a way that can be read in one way only."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NA or cell != cell:
        return ""
    if type(cell) is datetime.date:  # calamine's form of midnight
        return f"{cell} 00:00:00"
    if isinstance(cell, datetime.timedelta):
        whole, fraction = divmod(abs(cell), datetime.timedelta(seconds=1))
        sign, (hours, rest) = "-" * (cell.days < 0), divmod(whole, 3600)
        return f"{sign}{hours}:{rest // 60:02}:{rest % 60:02}.{fraction.microseconds:06}"
    # 1.234 could pass for a whole number with a thousands mark, and 1.2340 cannot.
    return str(cell) + "0" * (isinstance(cell, float) and str(cell)[-4:-3] == ".")


def _from_workbook(data: bytes, names: Sequence[str], sheet: str | None) -> list[Column]:
    import openpyxl
    import python_calamine

    def numbered(values: Iterable[Sequence[Any]]) -> Rows:
        return enumerate(([_text(cell) for cell in row] for row in values), start=1)

    def rows(title: str) -> Rows:
        book[title].reset_dimensions()  # some programs record a wrong size
        return numbered(book[title].iter_rows(values_only=True))

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        _check_size(size := sum(part.file_size for part in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which are not used
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            titles = [each.title for each in book.worksheets]
            titles = titles if sheet is None else [checks.choice("sheet", sheet, titles)]
            likeness = {
                title: _likeness(_header(islice(rows(title), HEADER_ROWS), names)[1], names)
                for title in titles
            }
            if len(full := [title for title in titles if likeness[title][0] == len(names)]) > 1:
                raise ModelError(f"The sheets {full} all have these columns. Choose with sheet=.")
            title = max(titles, key=likeness.__getitem__)
            if size < LARGE_WORKBOOK or not _is_plain(archive):
                return _collect(rows(title), names, "")
        quick = python_calamine.load_workbook(io.BytesIO(data)).get_sheet_by_name(title)
        return _collect(numbered(quick.to_python(skip_empty_area=False)), names, "")
    except (
        zipfile.BadZipFile,
        KeyError,
        OSError,
        ParseError,
        python_calamine.CalamineError,
    ) as error:
        raise ModelError(f"The file is a zip archive, but no sound xlsx file: {error}") from None


def _is_plain(archive: zipfile.ZipFile) -> bool:
    """Whether calamine, the quick reader, suits a workbook.

    It reads an error such as #N/A as an empty cell, and stores all the columns up to the last.
    """
    parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
    return not any(
        b' t="e"' in part or re.search(rb' r="(?:[A-Z]{3}|[C-Z][A-Z])', part) for part in parts
    )


def _encodings(data: bytes) -> list[str]:
    """The encodings that the file may have."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return [encoding]
    if data[:2000].count(0) > len(data[:2000]) / 4:
        return ["utf-16-le", "utf-16-be"]
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return [*_CODE_PAGES, "utf-8"]
    return ["utf-8"]


def _from_text(data: bytes, names: Sequence[str]) -> list[Column]:
    """Digits are the same in every code page, so any under which the header is found will do."""

    def rows(encoding: str, separator: str) -> Rows:
        return _records(io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace"), separator)

    def likeness(form: tuple[str, str]) -> tuple[int, int]:
        top = []
        try:
            for row in islice(rows(*form), HEADER_ROWS):
                top.append(row)
        except ModelError:  # the wrong separator, or a fault that the full reading will report
            pass
        return _likeness(_header(top, names)[1], names)

    # The comma comes last, so that a file of one column keeps its decimal commas.
    forms = [(encoding, separator) for encoding in _encodings(data) for separator in "\t;|,"]
    encoding, separator = max(forms, key=likeness)
    return _collect(rows(encoding, separator), names, separator)


def _records(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its first line. A stray quote must not swallow other rows."""
    held: list[str] = []

    def feed() -> Iterator[str]:
        for line in chain(lines, ["\n"]):
            held.append(line)
            yield line.replace("\0", "")

    dialect: dict[str, Any] = {"delimiter": separator, "skipinitialspace": True}
    number = 1
    try:
        for row in csv.reader(feed(), **dialect):
            if len(held) > 1:
                list(csv.reader(held, strict=True, **dialect))
            yield number, row
            number += len(held)
            held.clear()
    except csv.Error as error:
        raise ModelError(
            f"In row {number} a quote is never closed, or this is not CSV, TSV or xlsx: {error}."
        ) from None
