"""Columns from a CSV or TSV file, whatever its encoding and separator."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from qlib.errors import ModelError
from qlib.logs.columns import HEADER_ROWS, Column, Rows, collect, find_header, likeness

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]


def read_csv(data: bytes, names: Sequence[str]) -> list[Column]:
    """Digits are the same in every code page, so any under which the header is found will do."""

    def rows(encoding: str, separator: str) -> Rows:
        return _records(io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace"), separator)

    def fit(form: tuple[str, str]) -> tuple[int, int]:
        top: list[tuple[int, Sequence[str]]] = []
        with suppress(ModelError):  # the wrong separator, or a fault that the full reading reports
            top.extend(islice(rows(*form), HEADER_ROWS))
        return likeness(find_header(top, names)[1], names)

    # The comma comes last, so that a file of one column keeps its decimal commas.
    forms = [(encoding, separator) for encoding in _encodings(data) for separator in "\t;|,"]
    encoding, separator = max(forms, key=fit)
    return collect(rows(encoding, separator), names, separator)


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
