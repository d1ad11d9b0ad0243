"""The picture of who holds whom."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, final

import attrs
import numpy as np

from structra.deals.deal import Deal
from structra.deals.graph import deals_in_order
from structra.engine.results.cash_flows import CashFlows
from structra.engine.results.result import Simulation
from structra.report import style
from structra.report.cards import Card, fold
from structra.report.results import Result, deals_to_draw
from structra.report.text import counted, literal, money, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Lengths are in rows of text.
_WIDTH, _GAP, _HEAD, _SPACE, _MARGIN = 15.5, 3.2, 3.0, 1.2, 0.6
_ROW_INCHES = 0.22


def plot_graph(deals: Deal | Sequence[Deal] | Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each deal as a card, with arrows from its tranches to the deals that hold them.

    In a layer of more than four deals, like deals share a card, which shows their range. Given a `Simulation`,
    the tracked tranches also show their expected loss, and given a projection, what is written off them.
    A horizon risk gives its deals.
    """
    if isinstance(deals, Simulation):
        drawing = Drawing(fold(deals.plan.deals), deals.summary()["expected_loss"].to_dict())
    elif isinstance(deals, CashFlows):
        totals = deals.summary()
        drawing = Drawing(fold(deals.deals), (totals["loss"] / totals["balance"]).to_dict(), "written off")
    else:
        drawing = Drawing(fold(deals_in_order(deals_to_draw("plot_graph", deals))), {})
    return drawing.draw(style.axes("plot_graph", ax, drawing.inches))


def _height(cards: Sequence[Card]) -> float:
    return sum(_HEAD + len(card.rows) + _SPACE for card in cards) - _SPACE


def _span(values: Sequence[float], show: Callable[[float], str]) -> str:
    low, high = show(min(values)), show(max(values))
    return low if low == high else f"{low.removesuffix('%')}–{high}"


def _assets(deals: Sequence[Deal]) -> str:
    lines = sum(int((deal.pool.loans.borrowers > 1).sum()) for deal in deals)
    counts = {"loan": sum(len(deal.pool.loans) for deal in deals) - lines, "rep line": lines}
    counts["holding"] = sum(len(deal.pool.holdings) for deal in deals)
    listed = [counted(count, word) for word, count in counts.items() if count]
    return ", ".join([*listed, f"balance {money(sum(deal.pool.balance for deal in deals))}"])


@final
@attrs.frozen
class Drawing:
    """Columns of cards, and the expected loss of the nodes that have one."""

    columns: list[list[Card]]
    losses: dict[str, float]
    heading: str = "expected loss"

    @property
    def size(self) -> tuple[float, float]:
        return len(self.columns) * (_WIDTH + _GAP) - _GAP, max(map(_height, self.columns))

    @property
    def inches(self) -> tuple[float, float]:
        width, height = ((length + 2 * _MARGIN) * _ROW_INCHES for length in self.size)
        return width, height

    def draw(self, ax: "Axes") -> "Axes":
        width, height = self.size
        ax.set(xlim=(-_MARGIN, width + _MARGIN), ylim=(height + _MARGIN, -_MARGIN), aspect="equal")
        ax.set_axis_off()
        if (engine := ax.figure.get_layout_engine()) is not None:  # type: ignore[union-attr]
            engine.execute(ax.figure)  # type: ignore[arg-type]
        points = 0.56 * ax.get_window_extent().height * 72 / ax.figure.dpi / (height + 2 * _MARGIN)
        corners = {}
        for position, cards in enumerate(self.columns):
            top = (height - _height(cards)) / 2
            for card in cards:
                corners[card] = position * (_WIDTH + _GAP), top
                self._draw_card(ax, card, *corners[card], points)
                top += _height([card]) + _SPACE
        _draw_arrows(ax, corners, points)
        return ax

    def _draw_card(self, ax: "Axes", card: Card, left: float, top: float, points: float) -> None:
        from matplotlib.patches import Rectangle

        def box(y: float, height: float, color: Any, shift: float = 0.0, zorder: float = 2) -> None:
            corner = left + shift, top + y - shift
            ax.add_patch(Rectangle(corner, _WIDTH, height, fc=color, ec=style.MUTED, lw=0.5, zorder=zorder))

        def write(x: float, y: float, text: str, scale: float = 1.0, **font: Any) -> None:
            font = {"color": style.INK, "va": "center_baseline", "in_layout": False, **font}
            ax.text(left + x, top + y, text, size=points * scale, **font)

        def figures(y: float, share: str, loss: str, **font: Any) -> None:
            write(9.2 if self.losses else _WIDTH - 0.3, y, share, ha="right", **font)
            if self.losses:
                write(_WIDTH - 0.3, y, loss, ha="right", **font)

        deals, title = card.deals, literal(card.deals[0].name, 34)
        if len(deals) > 1:
            title = f"{len(deals):,} deals: {literal(deals[0].name, 11)} … {literal(deals[-1].name, 11)}"
            for shift in (0.4, 0.2):
                box(0, _HEAD + len(card.rows), "white", shift, zorder=1.5)
        box(0, _HEAD, style.FAINT)
        write(0.3, 0.6, title, weight="bold")
        write(0.3, 1.55, _assets(deals), 0.85)
        figures(2.5, "share", self.heading, scale=0.85, color=style.MUTED)
        for row, (name, tranches) in enumerate(card.rows):
            shares = [deal.balances[at] / deal.pool.balance for deal, at in tranches]
            nodes = [deal.node(deal.tranches[at].name) for deal, at in tranches]
            losses = [self.losses[node] for node in nodes if node in self.losses]
            loss = _span(losses, lambda value: percent(value, 1)) if losses else ""
            if 0 < len(losses) < len(nodes):
                loss += f" ({len(losses)} of {len(nodes)})"
            box(_HEAD + row, 1, _shade(losses))
            write(0.3, _HEAD + row + 0.5, literal(name, 13 if self.losses else 28))
            share = _span(shares, lambda value: f"{100 * value:.3g}%") if any(shares) else "strip"
            figures(_HEAD + row + 0.5, share, loss, scale=min(1, 13 / max(len(share), len(loss))))


def _shade(losses: Sequence[float]) -> Any:
    """Deeper with the expected loss, on a log scale from 0.1% to 100%."""
    depth = np.log10(max(sum(losses) / len(losses), 1e-3) / 1e-3) / 3 if losses else 0.0
    return 1 - min(depth, 1) * np.array([0.07, 0.38, 0.4])


def _draw_arrows(ax: "Axes", corners: dict[Card, tuple[float, float]], points: float) -> None:
    from matplotlib.patches import FancyArrowPatch
    from matplotlib.path import Path

    rows = {
        deal.node(deal.tranches[at].name): (card, row)
        for card in corners
        for row, (_, tranches) in enumerate(card.rows)
        for deal, at in tranches
    }
    bottom = max(top + _height([card]) for card, (_, top) in corners.items())
    holders = [card for card in corners if any(deal.pool.holdings for deal in card.deals)]
    for position, holder in enumerate(holders):
        (left, top), color = corners[holder], style.line_style(position)["color"]
        for card, row in dict.fromkeys(rows[holding.node] for deal in holder.deals for holding in deal.pool.holdings):
            if card is holder:
                continue
            x, y, end = corners[card][0] + _WIDTH, corners[card][1] + _HEAD + row + 0.5, top + _HEAD / 2
            if left - x > _GAP + 1e-9:
                # It passes around the columns between, so that it does not seem to come from one of them.
                lane, bend = -0.8 * _MARGIN if y < bottom / 2 else bottom + 0.8 * _MARGIN, 0.3 * _GAP
                route = [(x, y), (x + bend, y), (x + bend, lane), (left - bend, lane), (left - bend, end), (left, end)]
                path = Path(route)
            else:
                route = [(x, y), (x + 0.6 * _GAP, y), (left - 0.6 * _GAP, end), (left, end)]
                path = Path(route, [Path.MOVETO, Path.CURVE4, Path.CURVE4, Path.CURVE4])
            ax.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=points, color=color, zorder=1.8))
