"""The capital structure, and the equity by its return."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from structra.deals.deal import Deal
from structra.deals.tranche import Tranche
from structra.engine.results.statistics import Distribution
from structra.report.blocks import Block, Cell, Note, Picture, Row, Table, estimated
from structra.report.charts import draw_distribution
from structra.report.plots import plot_capital_structure, plot_cash_flows
from structra.report.ranks import Layer, loss_layers, paid_excess, residual_tranches, z_bonds
from structra.report.style import in_dates
from structra.report.subject import Subject
from structra.report.text import listed, money, percent, quoted, sentence, signed
from structra.report.words.terms import coupon_terms, coupon_words, in_words

_NONE = "–"


def capital_structure(subject: Subject) -> Iterator[Block]:
    if not subject.featured:
        return
    if len(subject.featured) < len(subject.roots):
        which = "largest" if subject.flows is None else "whose notes lose the most"
        which += ", after any with a stated price" * bool(subject.paid)
        yield f"Of the {len(subject.roots):,} deals, the report shows in full the {len(subject.featured)} {which}."
    reasons: dict[str, None] = {}
    for deal in subject.featured:
        yield _table(subject, deal)
        reasons |= dict.fromkeys(_missing(subject, deal))
    yield from map(Note, reasons)
    yield Note(" ".join(_definitions(subject)))
    for deal in subject.featured:
        yield Row(list(_pictures(subject, deal)))


def at_price(price: float) -> str:
    return "at par" if price == 1 else f"at {quoted(price)} of par"


def _has_yield(subject: Subject, deal: Deal, tranche: Tranche) -> bool:
    """At par, a strip's yield, or that of a note without a coupon, would only mislead."""
    pays = tranche.earns and not tranche.notional and tranche.name not in residual_tranches(deal)
    return pays or deal.node(tranche.name) in subject.paid


def _table(subject: Subject, deal: Deal) -> Table:
    headings = ["Tranche", "Size", "Coupon", "Enhancement"]
    if subject.flows is not None:
        headings += ["Life, years", "Yield", *(["Chance of loss", "Expected loss"] if subject.simulation else ["Loss"])]
    headings += ["Break-even default rate", *["Implied rating"] * bool(subject.simulation)]
    layers, rows = {name: layer for layer in loss_layers(deal) for name in layer.names}, []
    for tranche in deal.tranches:
        node, cells = deal.node(tranche.name), _terms(subject, deal, tranche, layers.get(tranche.name))
        if node in subject.equities and subject.flows is None:
            cells.append(Cell(_NONE, "judged by its return"))
        elif node in subject.equities:
            cells.append(Cell(_return_in_brief(subject, node), span=len(headings) - len(cells)))
        else:
            cells += [*_outcome(subject, deal, tranche), _break_even(subject, deal, node)]
            cells += [_rating(subject, node)] if subject.simulation else []
        rows.append(cells)
    return Table(headings, rows, f"{deal.name}: a pool of {money(deal.pool.balance)}", cards=True)


def _terms(subject: Subject, deal: Deal, tranche: Tranche, layer: Layer | None) -> list[str | Cell]:
    face, coupon = deal.faces[tranche.name], Cell(coupon_words(tranche.coupon), coupon_terms(tranche))
    if deal.node(tranche.name) in subject.equities:
        coupon = Cell("residual")
    elif not tranche.earns or tranche.name in residual_tranches(deal):
        coupon = Cell("none")
    else:
        more = {"added to its balance at first": z_bonds(deal), "plus any excess interest": paid_excess(deal)}
        terms = [coupon.note, *(words for words, names in more.items() if tranche.name in names)]
        coupon = Cell(coupon.text, "; ".join(filter(None, terms)))
    if layer is None:
        return [Cell(tranche.name, "interest only"), Cell(money(face), "notional"), coupon, _NONE]
    equals = [name for name in layer.names if name != tranche.name]
    return [
        Cell(tranche.name, f"ranks with {listed(equals, 3)}" if equals else ""),
        Cell(money(face), f"{percent(face / deal.pool.balance, 1)} of pool"),
        coupon,
        percent(layer.enhancement),
    ]


def _outcome(subject: Subject, deal: Deal, tranche: Tranche) -> list[str | Cell]:
    if subject.flows is None:
        return []
    node, count = deal.node(tranche.name), 2 if subject.simulation else 1
    if node not in subject.totals.index:
        return [Cell("not tracked in this run", span=2 + count)]
    totals = subject.totals.loc[node]
    # A total loss, compounded twice a year, would read as −200%.
    bond = "nothing is paid" if subject.yearly_return(node) == -1 else signed(subject.yields[node], 2)
    cells: list[str | Cell] = [
        "not repaid" if math.isnan(totals["wal"]) else f"{totals['wal']:.2f}",
        Cell(bond, at_price(subject.price(node))) if _has_yield(subject, deal, tranche) else _NONE,
    ]
    if tranche.notional:
        return [*cells, *[_NONE] * count]
    if subject.simulation:
        return cells + [estimated(subject.summary.loc[node], name) for name in ("default_probability", "expected_loss")]
    return [*cells, percent(subject.lost(node))]


def _break_even(subject: Subject, deal: Deal, node: str) -> str | Cell:
    table = subject.break_evens[deal.name]
    if isinstance(table, str) or node not in table.index:
        return _NONE
    rate, loss = table.loc[node, ["annual_default_rate", "pool_loss"]]
    if math.isnan(rate):
        return Cell("none", "loses with no defaults")
    if rate == 1:
        return Cell("100%", "whole at any rate")
    return Cell(percent(rate), f"pool loses {percent(loss, 1)}") if rate else Cell("0%", "first loss")


def _rating(subject: Subject, node: str) -> str | Cell:
    if node not in subject.ratings.index:
        return _NONE
    rating, best, worst = subject.ratings.loc[node, ["rating", "best_rating", "worst_rating"]]
    return Cell(rating, f"{best} to {worst}" * (best != worst))


def _return_in_brief(subject: Subject, node: str) -> str:
    price = at_price(subject.price(node))
    if node in subject.returns.index:
        return f"Judged by its return: a median of {signed(subject.returns['irr_50%'][node])} a year {price}"
    if subject.flows is not None and node in subject.totals.index:
        return f"Judged by its return: {signed(subject.yearly_return(node))} a year {price}"
    return "The equity: it is paid what is left, and is judged by its return"


def _missing(subject: Subject, deal: Deal) -> Iterator[str]:
    """Why a cell or a column is empty."""
    if subject.flows is None:
        ran = "A horizon risk values the tranches at one date" if subject.horizon else "No run comes with the deal"
        yield f"{ran}, so there is no life, yield, expected loss, implied rating or equity return here."
    elif not subject.simulation:
        yield "One set of cash flows gives no chances, so there is no expected loss or implied rating here."
    elif subject.other_odds:
        yield f"No rating is implied: {subject.other_odds}, while a rating scale holds real-world default rates."
    if isinstance(why := subject.break_evens[deal.name], str):
        yield f"There is no break-even rate for {deal.name}: {why}."
    if any(tranche.notional for tranche in deal.tranches):
        yield "An interest-only strip has no principal to lose or to rate, and has a yield only at a stated price."
    unpriced = [it for it in deal.tranches if deal.node(it.name) in subject.notes(deal)]
    if subject.flows is not None and not all(_has_yield(subject, deal, tranche) for tranche in unpriced):
        yield (
            "A tranche with neither a coupon nor any excess interest, as in a synthetic deal, has a yield only at a "
            "stated price. It is judged by its losses, even if it is the first to lose."
        )


def _definitions(subject: Subject) -> Iterator[str]:
    yield (
        "Enhancement is the share of the pool that stands beneath a tranche and those that rank with it, with any "
        "reserve funded at the start; excess interest is not counted."
    )
    if subject.flows is not None:
        flows = "the mean cash flows, after losses" if subject.is_mean else "these cash flows"
        yield f"Life and yield (compounded twice a year) are those of {flows}."
        yield "A loss is principal, or interest added to it, that is never repaid, as a share of the tranche's size."
    yield "The break-even rate is the constant yearly default rate of the loans up to which a tranche stays whole."
    if len(subject.ratings):
        horizons = listed(dict.fromkeys(f"{years:.3g}" for years in subject.ratings["horizon"]), joint="or")
        yield sentence(
            "the rating is implied by this model, and is no agency's: it is the best whose bonds default at least as "
            f"often, over the tranche's term of {horizons} years, as it loses principal, on "
            f"{in_words(subject.rule.scale)}. A range beneath it is what the simulation's error allows"
        )


def _pictures(subject: Subject, deal: Deal) -> Iterator[Picture]:
    height = max(2.9, 0.3 * min(len(deal.tranches) + 1, 12) + 0.7)
    yield Picture(
        f"Who loses first in {deal.name}, from the bottom",
        lambda ax: plot_capital_structure(deal, ax=ax),
        (4.4, height),
    )
    if any(node in subject.totals.index for node in deal.funded_nodes):
        mean = "Mean balances" if subject.is_mean else "Balances"
        yield flows_picture(subject, deal, "balance", f"{mean} through time")


def flows_picture(subject: Subject, deal: Deal, column: str, caption: str) -> Picture:
    def draw(ax: Any) -> None:
        assert subject.flows is not None
        plot_cash_flows(subject.flows, subject.tracked(deal), column=column, ax=ax).set_ylabel("")
        if not ax.get_xlabel():
            in_dates(ax.xaxis)

    return Picture(caption, draw)


def equity_returns(subject: Subject) -> Iterator[Block]:
    if not len(returns := subject.returns):
        return
    yield (
        "The equity has no coupon, and is paid whatever is left. Much of its money comes back as excess interest and "
        "not as principal, so it is judged by its internal rate of return: the yearly rate that its cash earns on its "
        "price."
    )
    for node, row in returns.iterrows():
        figures: dict[str, str | Cell] = {
            "Worst 1 in 20, at most": signed(row["irr_5%"]),
            "Median": signed(row["irr_50%"]),
            "Best 1 in 20, at least": signed(row["irr_95%"]),
            "Mean": Cell(signed(row["irr"]), f"±{100 * row['irr_error']:.2f}" * bool(row["irr_error"] > 0)),
            "On the mean cash flows": signed(subject.yearly_return(node))
            if node in subject.totals.index
            else "not tracked",
            "Chance of getting back less than the price": estimated(row, "loss_probability"),
        }
        caption = f"{subject.name(node)}, bought {at_price(subject.price(node))}"
        table = Table(["Yearly return", ""], list(figures.items()), caption)
        yield Row([table, Picture("The return in each scenario", functools.partial(_draw_returns, subject, node))])
    yield Note(
        "The mean is pulled down by the worst scenarios, whose yearly rates can come close to −100%. The "
        "return on the mean cash flows is what many such holdings would earn together. The first and last bars take "
        "the scenarios beyond them." + subject.replay_note
    )


def _draw_returns(subject: Subject, node: str, ax: Any) -> None:
    assert subject.replay is not None
    irr, weights = subject.replay.returns[node], subject.replay.weights
    outcomes = Distribution.of(irr[~np.isnan(irr)], weights[~np.isnan(irr)])
    ends = min(outcomes.quantile(0.01), 0.0), max(outcomes.quantile(0.999), 0.0)
    draw_distribution(ax, outcomes, [("price repaid", 0.0)], ends, log=False)
    ax.set_xlabel("Yearly return")
