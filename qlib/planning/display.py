"""How the results of planning show themselves in a terminal and in a notebook."""

import html
from abc import ABC, abstractmethod

import pandas as pd


class Tabled(ABC):
    """A result that is shown as a title above a table. All its text is escaped."""

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result as a DataFrame."""

    def _table(self) -> pd.DataFrame:
        return self.to_frame()

    def __repr__(self) -> str:
        table = self._table().to_string(max_rows=12, float_format="{:.5g}".format)
        return f"{self._title()}\n{table}"

    def _repr_html_(self) -> str:
        table = self._table().to_html(max_rows=12, float_format="{:.5g}".format, border=0)
        return f"<p><strong>{html.escape(self._title())}</strong></p>{table}"
