"""What every result offers: checked fields, a table, a plot and a display."""

import html
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from qlib import checks, plots
from qlib.checks import Array
from qlib.errors import ConvergenceError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: How far outside its range rounding may carry a figure before it counts as a failure.
ROUNDING = 1e-6


class Tabled(ABC):
    """Whatever shows itself as a title above a table. In a notebook all its text is escaped."""

    _max_rows: ClassVar[int | None] = 12
    _format: ClassVar[str] = "{:.5g}"

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _table(self) -> "pd.DataFrame": ...

    def __repr__(self) -> str:
        table = self._table().to_string(max_rows=self._max_rows, float_format=self._format.format)
        return f"{self._title()}\n{table}"

    def _repr_html_(self) -> str:
        table = self._table().to_html(
            max_rows=self._max_rows, float_format=self._format.format, border=0
        )
        return f"<p><strong>{html.escape(self._title())}</strong></p>{table}"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Tabled):
    """The answer to a question.

    Attributes
    ----------
    method : str
        The method that gave the answer. It is never ``"auto"``.
    variant : str or None
        The form of the method, if it has several.
    seed : int or None
        For a random method, the seed that gives this answer again.
    half_width : mapping
        For a random method, the 95% half-width of each field, by name. Otherwise it is empty.
    details : mapping
        What the method reports about its own work, such as the number of states.

    Examples
    --------
    >>> result = q.steady_state(q.Queue(q.Poisson(0.5), q.Exponential(mean=1)))
    >>> result.method, result.seed, result.half_width
    ('formula', None, {})
    """

    method: str
    variant: str | None = None
    seed: int | None = None
    half_width: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    #: The fields that the model itself makes infinite. Anywhere else, ``inf`` is a failure.
    _infinite: tuple[str, ...] = ()

    #: The numerical fields, each with its label on an axis. The first is plotted by default.
    measures: ClassVar[dict[str, str]]
    #: The field that the others are listed against, if any.
    _index: ClassVar[str | None] = None
    _max_rows = 10

    def __post_init__(self) -> None:
        for name in self.measures:
            share = name.startswith("p_") or name == "utilization"
            object.__setattr__(self, name, self._sound(name, getattr(self, name), share=share))
        for name, width in self.half_width.items():
            self._sound(f"the half-width of {name}", width)

    def _sound(self, name: str, values: Any, *, share: bool = False) -> Any:
        """``values`` with rounding errors clipped. Anything worse is the method's failure."""
        given = np.asarray(values, dtype=float)
        finite = np.isfinite(given)
        clipped = np.clip(np.where(finite, given, 0.0), 0.0, 1.0 if share else None)
        wrong = ~finite | (np.abs(given - clipped) > ROUNDING * max(1.0, clipped.max(initial=0)))
        if name in self._infinite:
            wrong &= given != np.inf
            clipped = np.where(given == np.inf, given, clipped)
        if wrong.any():
            raise ConvergenceError(
                f"method={self.method!r} failed on this model: it gave {given[wrong][0]:g} for "
                f"{name}. Try another method."
            )
        return clipped if clipped.ndim else float(clipped)

    @property
    def label(self) -> str:
        """The method with its variant, as a legend shows it."""
        return plots.label(self.method, self.variant)

    def to_frame(self) -> "pd.DataFrame":
        """The fields as the columns of a DataFrame, each followed by its half-width, if any."""
        import pandas as pd

        columns = {}
        for name in self.measures:
            columns[name] = getattr(self, name)
            if name in self.half_width:
                columns[f"{name}_half_width"] = self.half_width[name]
        rows = getattr(self, self._index) if self._index else [self.label]
        return pd.DataFrame(columns, index=pd.Index(rows, name=self._index or "method"))

    def plot(self, ax: "Axes | None" = None, field: str | None = None, **style: Any) -> "Axes":
        """Draw one field, with its 95% band if the method is random, and return the axes.

        Parameters
        ----------
        ax
            Where to draw. By default, in a new figure.
        field
            The name of the field. By default, the main one.
        style
            Keywords for Matplotlib's ``plot``, to replace the method's own colour or label.
        """
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.lines import Line2D

        x, y, half_width, x_label, y_label = self._curve(field)
        ax = plots.axes(ax)
        keywords = plots.style(self.method, self.variant) | self._marks()
        plots.curve(ax, x, y, half_width, **keywords | normalize_kwargs(style, Line2D))
        ax.set(xlabel=x_label, ylabel=y_label)
        if x.dtype.kind == "i":
            plots.whole_ticks(ax)
        if ax.get_legend_handles_labels()[0]:
            ax.legend()
        return ax

    def _marks(self) -> dict[str, Any]:
        return {}

    def _curve(self, name: str | None) -> tuple[Any, Array, Any, str, str]:
        """A plot's points, their half-widths, and the labels of its two axes."""
        drawn = [each for each in self.measures if np.ndim(getattr(self, each))]
        name = checks.choice("field", name or drawn[0], drawn)
        index = str(self._index)
        x, y = getattr(self, index), getattr(self, name)
        return x, y, self.half_width.get(name), index, self.measures[name]

    def _title(self) -> str:
        seed = "" if self.seed is None else f", seed {self.seed}"
        return f"{type(self).__name__} by {self.label}{seed}"

    def _table(self) -> "pd.DataFrame":
        return self.to_frame()
