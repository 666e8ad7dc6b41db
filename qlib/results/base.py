"""What every result offers: checked fields, a table, a plot and a display."""

import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qlib import checks, plots
from qlib.checks import Array
from qlib.errors import ConvergenceError, UnsupportedError, held_warnings
from qlib.results.answers import Answers, Estimate, HalfWidths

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
    names : tuple
        The stations or classes that the fields run over. One without a name has its number.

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
    names: tuple[int | str, ...] = ()
    _noun: str = "station"
    #: The fields that the model itself makes infinite. Anywhere else, ``inf`` is a failure.
    _infinite: tuple[str, ...] = ()
    _answers: Answers = field(default_factory=Answers)

    #: The numerical fields, each with its label on an axis. The first is plotted by default.
    measures: ClassVar[dict[str, str]]
    #: More such fields, which are worked out at first use.
    further: ClassVar[dict[str, str]] = {}
    #: The field that the others are listed against, if any.
    _index: ClassVar[str | None] = None
    #: The fields that any model may make infinite.
    _endless: ClassVar[tuple[str, ...]] = ()
    _max_rows = 10

    def __post_init__(self) -> None:
        own = vars(self)
        # A method leaves out, as None, what it cannot give.
        if missing := [name for name in self.measures if own[name] is None]:
            own["measures"] = {k: v for k, v in self.measures.items() if k not in missing}
            for name in missing:
                del own[name]
        for name in self.measures:
            own[name] = self._sound(name, own[name])
        if self.half_width:
            own["half_width"] = HalfWidths(self.half_width, list(self.further), self)
            for name, width in own["half_width"].known.items():
                self._sound(f"the half-width of {name}", width)
        own["_known"] = {}

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name in type(self).measures and "_known" in vars(self):
                raise self._unsupported(name)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _field(self, name: str) -> Estimate:
        """One of the ``further`` fields. It is worked out once."""
        known = vars(self)["_known"]
        if name not in known:
            known[name] = self._ask(name, self._answers.field, name)
        return known[name]

    def _ask(self, name: str, answer: Callable[..., Any], *arguments: Any) -> Estimate:
        """What the method's ``answer`` gives for the field ``name``, checked."""
        return self._checked(name, self._unchecked(name, answer, *arguments))

    def _unchecked(self, name: str, answer: Callable[..., Any], *arguments: Any) -> Any:
        try:
            with held_warnings():  # any doubt about the model was raised with the result
                return answer(*arguments)
        except NotImplementedError:
            raise self._unsupported(name) from None

    def _checked(self, name: str, found: Any) -> Estimate:
        value, width = found if isinstance(found, Estimate) else (found, np.zeros(np.shape(found)))
        return Estimate(self._sound(name, value), self._sound(f"the half-width of {name}", width))

    def _at(
        self, name: str, answer: Callable[..., Any], points: Any, shape: Any, half_width: bool
    ) -> Any:
        """``answer`` at a flat list of ``points``, which are then given their ``shape`` again."""
        values = self._ask(name, answer, points)[bool(half_width)]
        values = np.reshape(values, np.shape(values)[:-1] + shape)
        return values if values.ndim else float(values)

    def _unsupported(self, name: str) -> UnsupportedError:
        others = ["simulation"] if self.names else ["exact", "simulation"]
        able = " or ".join(repr(each) for each in others if each != self.method)
        return UnsupportedError(
            f"method={self.method!r} gives no {name} for this model. Use {able}."
        )

    def _sound(self, name: str, values: Any) -> Any:
        """``values`` with rounding errors clipped. Anything worse is the method's failure."""
        share = name.startswith("p_") or name in ("utilization", "service_level", "pmf", "cdf")
        given = np.asarray(values, dtype=float)
        finite = np.isfinite(given)
        clipped = np.clip(np.where(finite, given, 0.0), 0.0, 1.0 if share else None)
        wrong = ~finite | (np.abs(given - clipped) > ROUNDING * max(1.0, clipped.max(initial=0)))
        if name.removeprefix("the half-width of ") in (*self._infinite, *self._endless):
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

    def to_frame(self, fields: Sequence[str] | None = None) -> "pd.DataFrame":
        """The ``fields`` as the columns of a DataFrame, each followed by its half-width, if any.

        By default it leaves out those that are worked out at first use. With stations or classes
        there is a row for each, at each time.
        """
        import pandas as pd

        columns = {}
        for name in [fields] if isinstance(fields, str) else fields or self.measures:
            checks.choice("Each field", name, type(self).measures | self.further)
            columns[name] = getattr(self, name)
            if name in self.half_width:
                columns[f"{name}_half_width"] = self.half_width[name]
        if self._index and self._index != self._noun:
            return self._frame(columns, getattr(self, self._index), self._index)
        rows, noun = (self.names, self._noun) if self.names else ([self.label], "method")
        if self._index and not self.names:
            rows, noun = getattr(self, self._index), self._index
        return pd.DataFrame(columns, index=pd.Index(rows, name=noun))

    def _frame(self, columns: dict[str, Any], rows: Any, noun: str) -> "pd.DataFrame":
        """A table of these ``rows``, each of which is repeated for any stations or classes."""
        import pandas as pd

        index = pd.Index(rows, name=noun)
        if self.names:
            index = pd.MultiIndex.from_product([rows, self.names], names=[noun, self._noun])
        return pd.DataFrame({name: np.ravel(each) for name, each in columns.items()}, index)

    def plot(self, ax: "Axes | None" = None, field: str | None = None, **style: Any) -> "Axes":
        """Draw one field, with its 95% band if the method is random, and return the axes.

        Stations or classes that share the axes each have a colour, and their name in the legend.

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
        style = normalize_kwargs(style, Line2D)
        if np.ndim(y) == 1:
            plots.curve(ax, x, y, half_width, **keywords | style)
        else:
            names = [
                each if isinstance(each, str) else f"{self._noun} {each}" for each in self.names
            ]
            plots.curves(ax, x, y, half_width, names, keywords, style)
        ax.set(xlabel=x_label, ylabel=y_label)
        if x.dtype.kind == "i":
            plots.whole_ticks(ax)
        if x_label == self._noun and any(isinstance(each, str) for each in self.names):
            ax.set_xticks(x, map(str, self.names))
        if ax.get_legend_handles_labels()[0]:
            ax.legend()
        return ax

    def _marks(self) -> dict[str, Any]:
        return {}

    def _curve(self, name: str | None) -> tuple[Any, Array, Any, str, str]:
        """A plot's points, their half-widths, and the labels of its two axes."""
        drawn = [each for each in self.measures if np.ndim(getattr(self, each))]
        labels = type(self).measures | self.further
        missing = labels.keys() - self.measures.keys()
        offered = [each for each in labels if each in drawn or each in missing]
        name = checks.choice("field", name or drawn[0], offered)
        index = str(self._index)
        x, y = getattr(self, index), getattr(self, name)
        return x, y, self.half_width.get(name), index, labels[name]

    def _title(self) -> str:
        seed = "" if self.seed is None else f", seed {self.seed}"
        return f"{type(self).__name__} by {self.label}{seed}"

    def _table(self) -> "pd.DataFrame":
        return self.to_frame()


def later(name: str) -> Any:
    """The property for one of a result's ``further`` fields."""
    return property(lambda self: self._field(name).value)


def whole_numbers(n: ArrayLike) -> Any:
    """The argument of a ``pmf``, as integers. A negative one becomes -1."""
    given = checks.array("n", n)
    checks.refuse("n", given, given != np.round(given), "be whole")
    return np.clip(given, -1, 2**62).astype(np.int64)


def levels_below_1(p: ArrayLike) -> Array:
    """The argument of a quantile."""
    levels = checks.probabilities("p", p)
    checks.refuse("p", levels, levels == 1, "be below 1")
    return levels
