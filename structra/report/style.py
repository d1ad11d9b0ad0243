"""The look that all plots share."""

from typing import TYPE_CHECKING, Any

from structra.report.text import money
from structra.validators import Instance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Paul Tol's "muted" scheme, which readers with colour blindness can tell apart.
COLORS = ("#332288", "#44aa99", "#cc6677", "#88ccee", "#999933", "#882255", "#117733", "#ddcc77", "#aa4499")
INK = "#22272e"
MUTED = "#68707a"
FAINT = "#e3e6ea"
BAND_ALPHA = 0.2
SIZE = (7.0, 4.2)


def axes(owner: str, ax: "Axes | None", size: tuple[float, float] = SIZE) -> "Axes":
    """The caller's axes, or those of a new pyplot figure of `size` inches."""
    from matplotlib.axes import Axes

    if ax is not None:
        return Instance(Axes, "one Matplotlib Axes, as from plt.subplots()").check(owner, "ax", ax)
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def line_style(position: int) -> dict[str, Any]:
    """The colour of the line at this position, and dashes once the colours have run out."""
    round_, color = divmod(position, len(COLORS))
    return {"color": COLORS[color], "linestyle": ("-", "--", ":", "-.")[round_ % 4], "linewidth": 1.6}


def finish(ax: "Axes", xlabel: str, ylabel: str, *, percent: str = "") -> "Axes":
    """Label and tidy the axes. `percent` names those that show fractions in percent: `"x"`, `"y"` or `"xy"`."""
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=FAINT, linewidth=0.7)
    for name in percent:
        getattr(ax, f"{name}axis").set_major_formatter(lambda value, _: f"{round(100 * value, 12) + 0:.6g}%")
    return ax


def fill_color(position: int) -> tuple[float, ...]:
    """The colour of the area at this position: its line's, and paler each time the colours have run out."""
    from matplotlib.colors import to_rgb

    round_, color = divmod(position, len(COLORS))
    return tuple(1 - (1 - part) * (1, 0.55, 0.3)[round_ % 3] for part in to_rgb(COLORS[color]))


def in_money(axis: Any) -> None:
    """Label an axis of amounts, in thousands (`k`), millions (`m`) or billions (`bn`)."""

    def label(amount: float, _: Any) -> str:
        unit, mark = next((pair for pair in ((1e9, "bn"), (1e6, "m"), (1e3, "k")) if abs(amount) >= pair[0]), (1, ""))
        return (f"{amount / unit:,.6g}{mark}" if mark else money(amount + 0)).replace("-", "−")

    axis.set_major_formatter(label)


def in_dates(axis: Any) -> None:
    """Label an axis of dates with few enough ticks for a small picture."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    axis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
