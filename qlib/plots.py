"""What every plot shares: a method keeps one colour and one kind of line."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Colours from the palettes of Okabe and Ito and of Tol, which colour-blind readers can tell apart.
COLOURS = {
    "exact": "#000000",
    "formula": "#332288",
    "simulation": "#56B4E9",
    "closure": "#D55E00",
    "lattice": "#009E73",
    "particles": "#CC79A7",
    "surrogate": "#E69F00",
    "reduced": "#0072B2",
    "decomposition": "#882255",
    "windows": "#117733",
    "stationary": "#999933",
    "offered_load": "#AA4499",
    "fluid": "#44AA99",
    "gaussian": "#CC3311",
}

#: For stations or classes that share a plot, from Tol's bright and vibrant palettes.
PLACES = ["#4477AA", "#EE7733", "#228833", "#AA3377", "#66CCEE", "#CCBB44", "#EE6677", "#BBBBBB"]

#: For whatever is not a method: a printed value, a textbook formula, a guide to the eye.
GREY = "#777777"


def axes(ax: "Axes | None" = None) -> "Axes":
    """``ax`` itself, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def style(method: str, variant: str | None = None) -> dict[str, Any]:
    """Keywords for ``Axes.plot``. A method as first published is dashed."""
    return {
        "color": COLOURS.get(method, GREY),
        "linestyle": "--" if variant in ("paper", "poisson") else "-",
        "linewidth": {"exact": 1.0, "simulation": 1.2}.get(method, 1.8),
        "zorder": {"exact": 3, "simulation": 1.5}.get(method, 2),
        "label": label(method, variant),
    }


def label(method: str, variant: str | None = None) -> str:
    """A method's name in a legend or a table."""
    return f"{method} ({variant})" if variant else method


def curve(
    ax: "Axes", x: ArrayLike, y: ArrayLike, half_width: ArrayLike | None = None, **keywords: Any
) -> None:
    """Draw a line, with its confidence band if it has one."""
    if np.size(x) == 1:
        keywords.setdefault("marker", "o")
    (line,) = ax.plot(x, y, **keywords)
    if half_width is not None:
        low, high = np.subtract(y, half_width), np.add(y, half_width)
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.35, linewidth=0, zorder=1)


def curves(
    ax: "Axes", x: ArrayLike, y: Any, half_width: Any, names: list[str], method: Any, own: Any
) -> None:
    """Draw each column of ``y``. A result that joins others is dashed, and names its ``method``."""
    earlier = len(ax.lines) // len(names)
    suffix = own.get("label", method["label"] if earlier else "") or ""
    dashes = ["-", "--", ":", "-."][earlier % 4]
    for k, name in enumerate(names):
        keywords = {"color": PLACES[k % len(PLACES)], "linestyle": dashes, "linewidth": 1.6} | own
        keywords["label"] = suffix if suffix[:1] == "_" else f"{name}, {suffix}".removesuffix(", ")
        curve(ax, x, y[:, k], None if half_width is None else half_width[:, k], **keywords)


def whole_ticks(ax: "Axes") -> None:
    """Put the horizontal ticks at whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
