"""Named columns from a file, whichever kind it is, or from a DataFrame."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from qlib import checks
from qlib.errors import ModelError
from qlib.logs.columns import Column, as_text, find_positions, name_key, refuse_large_file
from qlib.logs.csv_files import read_csv
from qlib.logs.workbooks import read_workbook

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def read_columns(source: Source, names: Sequence[str], sheet: str | None = None) -> list[Column]:
    """The columns called ``names``, whatever their case and spaces, without the empty rows."""
    if isinstance(source, pd.DataFrame):
        columns = _from_frame(source, names)
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        refuse_large_file(path.stat().st_size)
        data = path.read_bytes()
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ModelError("This workbook is an old .xls, or has a password. Save it as .xlsx.")
        workbook = data.startswith(b"PK\x03\x04")
        columns = read_workbook(data, names, sheet) if workbook else read_csv(data, names)
    else:
        raise ModelError(f"path must be a file's path or a DataFrame, not {checks.shown(source)}.")
    if columns[0].cells.empty:
        raise ModelError("The table has a header but no rows of data.")
    return columns


def _from_frame(frame: pd.DataFrame, names: Sequence[str]) -> list[Column]:
    labels = frame.index
    present = {name_key(name) for name in frame.columns}
    if any(name_key(name) not in present for name in names) and any(labels.names):
        frame = frame.reset_index(allow_duplicates=True).set_axis(labels)
    positions = find_positions(list(frame.columns), names)
    filled = frame.iloc[:, positions[0]].notna().to_numpy()
    if not filled.all():
        frame = frame[frame.notna().any(axis=1).to_numpy()]
    columns = []
    for name, position in zip(names, positions, strict=True):
        cells = frame.iloc[:, position]
        if cells.dtype.kind not in "iufmM":
            cells = pd.Series([as_text(cell).strip() for cell in cells], cells.index, dtype=object)
        columns.append(Column(name, cells))
    return columns
