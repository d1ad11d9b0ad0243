"""The pictures that only the report draws: distributions with marks on them, and tests through time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.engine.results.statistics import SAME_RATE, Distribution, quantile_where_defined
from structra.report import style
from structra.report.text import add_legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 50
# A date's ratios are drawn while at least this share of the scenarios still has the test.
_FEWEST_TESTED = 0.1


def draw_distribution(
    ax: "Axes", outcomes: Distribution, marks: Sequence[tuple[str, float]], ends: tuple[float, float], *, log: bool
) -> None:
    """A histogram between `ends`, whose first and last bars take all beyond them, with a named line at each mark."""
    low, high = ends[0], max(ends[1], ends[0] + 1e-6)
    # Bars of whole steps of a lattice, as of like loans' losses, keep the picture from looking like a comb.
    gaps = np.diff(np.unique(outcomes.values.round(10)))
    width = (high - low) / _BINS
    if len(gaps) and gaps.min() > width / 10:
        width = gaps.min() * np.ceil(width / gaps.min() - 1e-6) if gaps.min() < 3 * width else width
    edges = low + width * np.arange(int((high - low) / width + 1e-6) + 2)
    bins = np.clip(((outcomes.values - low + 10 * SAME_RATE) / width).astype(int), 0, len(edges) - 2)
    chances = np.bincount(bins, outcomes.weights, len(edges) - 1) / outcomes.scenarios
    ax.stairs(chances, edges, fill=True, color=style.COLORS[3])
    if log:
        least = max(chances[chances > 0].min() / 2, 1e-9)
        top = max(chances.max() * (chances.max() / least) ** 0.25, 10 * least)
        ax.set(yscale="log", ylim=(least, min(top, 9)))
        ax.minorticks_off()
    else:
        ax.set_ylim(0, 1.25 * chances.max())
    ax.set_xlim(low - (high - low) / 50, edges[-1] + (high - low) / 25)
    last = -np.inf
    for name, at in sorted(marks, key=lambda mark: mark[1]):
        ax.axvline(at, color=style.INK, linewidth=0.8, linestyle=(0, (4, 2)))
        last = max(at + (high - low) / 120, last + (high - low) / 24)
        ax.text(last, 0.98, literal(name, 26), transform=ax.get_xaxis_transform(), rotation=90, va="top", size=8.5)
    style.finish(ax, "", "Share of scenarios", percent="xy")


def payment_axis(ax: "Axes", deal: Deal) -> Any:
    """The deal's payment dates, or their years."""
    if not deal.timetable.paid.size:
        ax.set_xlabel("Years")
        return deal.dates[1:]
    style.in_dates(ax.xaxis)
    return deal.timetable.paid[1:]


def draw_failures(ax: "Axes", deal: Deal, chances: Mapping[str, FloatArray]) -> None:
    style.finish(ax, "", "Share of scenarios", percent="y")
    times = payment_axis(ax, deal)
    lines = [ax.plot(times, chance, **style.line_style(at))[0] for at, chance in enumerate(chances.values())]
    ax.set_ylim(bottom=0)
    add_legend(ax, lines, list(chances))


def ratio_paths(ratios: FloatArray, weights: FloatArray, fails_above: bool) -> FloatArray:
    """(2, periods): the median, and the ratio that is worse in 1 scenario in 20. Infinite once no debt is left."""
    paths = np.full((2, len(ratios)), np.nan)
    for row, values in enumerate(ratios):
        if (made := ~np.isnan(values)).any() and weights[made].sum() >= _FEWEST_TESTED * weights.sum():
            own = None if (weights == 1).all() else weights
            paths[:, row] = [quantile_where_defined(values, own, p) for p in (0.5, 0.95 if fails_above else 0.05)]
    return paths


def draw_ratio(ax: "Axes", deal: Deal, paths: FloatArray, limit: float | None) -> None:
    style.finish(ax, "", "", percent="y")
    times, paths = payment_axis(ax, deal), np.where(np.isfinite(paths), paths, np.nan)
    ax.plot(times, paths[0], color=style.COLORS[0], linewidth=1.6, marker="." * (len(times) < 8))
    if not np.array_equal(paths[0], paths[1], equal_nan=True):
        ax.plot(times, paths[1], color=style.COLORS[1], linewidth=1.6, marker="." * (len(times) < 8))
    if limit is not None:
        ax.axhline(limit, color=style.COLORS[2], linewidth=1.2, linestyle=(0, (4, 2)))
        # A ratio soars as its debt is repaid, which would flatten the part that matters.
        first, low = paths[0][~np.isnan(paths[0])][0], min(np.nanmin(paths), limit)
        if np.nanmax(paths) > (top := max(first + 2 * abs(first - limit), limit + 0.1)):
            ax.set_ylim(low - (top - low) / 12, top)
    ax.locator_params(axis="y", nbins=5)
