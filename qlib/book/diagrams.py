"""The pieces from which the chapters draw their diagrams. One unit is about a server's width."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch, FancyBboxPatch, Rectangle

Point = tuple[float, float]

_INK, _FILL = "#333333", "#DCEAF5"


def canvas(width: float, height: float, ax: Axes | None = None) -> Axes:
    """Bare axes from (0, 0) to (``width``, ``height``). A new figure is as wide as the page."""
    if ax is None:
        ax = plt.subplots(figsize=(6.8, 6.8 * height / width))[1]
    ax.set(xlim=(0, width), ylim=(0, height), aspect="equal")
    ax.set_axis_off()
    return ax


def circle(ax: Axes, at: Point, text: str = "", radius: float = 0.45, fill: str = _FILL) -> None:
    """A phase, a state or a server."""
    ax.add_patch(Circle(at, radius, facecolor=fill, edgecolor=_INK, zorder=2))
    ax.text(*at, text, ha="center", va="center")


def box(ax: Axes, at: Point, text: str, size: Point = (3, 1), fill: str = _FILL) -> None:
    """A step of a method, or a choice, centred on ``at``."""
    corner = (at[0] - size[0] / 2, at[1] - size[1] / 2)
    shape = "round,pad=0,rounding_size=0.15"
    ax.add_patch(FancyBboxPatch(corner, *size, boxstyle=shape, facecolor=fill, edgecolor=_INK))
    ax.text(*at, text, ha="center", va="center", fontsize=9)


def arrow(
    ax: Axes, start: Point, end: Point, text: str = "", bend: float = 0, offset: Point = (0, 0.3)
) -> None:
    """An arrow, curved to its right by ``bend``, with ``text`` at ``offset`` from its middle."""
    curve = f"arc3,rad={bend}"
    ax.add_patch(
        FancyArrowPatch(
            start, end, arrowstyle="-|>", connectionstyle=curve, mutation_scale=11, color=_INK
        )
    )
    x = (start[0] + end[0] + bend * (end[1] - start[1])) / 2 + offset[0]
    y = (start[1] + end[1] - bend * (end[0] - start[0])) / 2 + offset[1]
    ax.text(x, y, text, ha="center", va="center", fontsize=9)


def station(
    ax: Axes,
    at: Point,
    places: int = 4,
    servers: Sequence[str] = ("",),
    waiting: int = 0,
    unlimited: bool = False,
) -> Point:
    """Waiting places that begin at ``at``, and a server for each label. Returns the exit."""
    x, y = at
    for place in range(places):
        left = x + 0.4 * place
        ax.add_patch(Rectangle((left, y - 0.4), 0.4, 0.8, facecolor="white", edgecolor=_INK))
        if place >= places - waiting:
            ax.add_patch(Circle((left + 0.2, y), 0.12, color=_INK))
    if unlimited:
        ax.plot([x, x], [y - 0.36, y + 0.36], color="white", linewidth=3, solid_capstyle="butt")
    centre = x + 0.4 * places + 0.55
    for i, text in enumerate(servers):
        circle(ax, (centre, y + (len(servers) - 1) / 2 - i), text)
    return centre + 0.45, y
