"""The pool's loss distribution, and each tranche's share of it."""

import functools
from collections.abc import Iterator
from typing import Any

from structra.deals.deal import Deal
from structra.deals.graph import node_balances
from structra.engine.results.result import Simulation
from structra.engine.results.statistics import Distribution
from structra.models.copula import CopulaModel
from structra.models.cycle.model import CreditCycle
from structra.report.blocks import FOLDED_BEYOND, Block, Cell, Note, Picture, Row, Table, estimated, over_error
from structra.report.charts import draw_distribution
from structra.report.cliff import plot_cliff
from structra.report.plots import MAX_LINES, main_nodes, plot_exceedance
from structra.report.ranks import loss_layers
from structra.report.subject import Subject
from structra.report.tables import estimates
from structra.report.text import money, percent, quoted
from structra.report.words.terms import coupon_words
from structra.risk.cliff import FEWEST_SCENARIOS, cliff

_EQUITY = "equity: judged by its return"


def losses(subject: Subject) -> Iterator[Block]:
    if subject.flows is None:
        return
    if (run := subject.simulation) is None:
        yield from _of_one_scenario(subject)
        return
    for deal in subject.featured:
        nodes = [node for node in (deal.node("pool"), *subject.notes(deal)) if node in run.nodes]
        if nodes:
            is_due = any(map(subject.earns, nodes))
            rows = [[subject.name(node), *_risks(subject, node), *[_late(subject, node)] * is_due] for node in nodes]
            yield Table(["", *_headings(subject), *["Chance of late interest"] * is_due], rows, cards=True)
        elif deal is subject.featured[0]:
            nodes = [node for node in main_nodes(run) if node not in subject.equities]
        yield from _pictures(subject, run, deal, nodes[:MAX_LINES])
    level = quoted(subject.level)
    yield Note(
        f"Losses are shares of each balance at the start, to maturity and not discounted. VaR {level} is the loss that "
        f"is exceeded in no more than {quoted(1 - subject.level)} of scenarios, and ES {level} is the mean loss in "
        "that worst share. Interest is late if it is ever unpaid on its date, or added to the balance of any tranche "
        "but a Z bond. A chance of zero means that no scenario had it, not that none can." + subject.replay_note
    )


def _headings(subject: Subject) -> list[str]:
    return ["Chance of loss", "Expected loss", *list(estimates(subject.level).values())[2:]]


def _risks(subject: Subject, node: str) -> list[Cell]:
    return [estimated(subject.summary.loc[node], name) for name in estimates(subject.level)]


def _late(subject: Subject, node: str) -> str | Cell:
    if subject.replay is None or node not in subject.replay.late or not subject.earns(node):
        return "–"
    return over_error(*subject.replay.chance(subject.replay.late[node]))


def _of_one_scenario(subject: Subject) -> Iterator[Block]:
    for deal in subject.featured:
        nodes = [node for node in node_balances([deal]) if node in subject.totals.index]
        columns = ("balance", "interest", "principal", "loss")
        rows = [[subject.name(node), *(money(subject.totals[name][node]) for name in columns)] for node in nodes]
        headings = ["", "Balance at the start", "Interest paid", "Principal paid", "Written off"]
        yield Table(headings, rows, "Totals over the deal's life", cards=True)
    yield Note(
        "One set of cash flows has no distribution of losses; that takes a simulation. An equity's interest is all "
        "that it is paid beyond its principal, so what is written off it is no measure of its return."
    )


def _pictures(subject: Subject, run: Simulation, deal: Deal, nodes: list[str]) -> Iterator[Block]:
    pictures, notes = [], []
    if (pool := deal.node("pool")) in run.nodes:
        outcomes = next(it for node, it in zip(run.nodes, run.distributions(), strict=True) if node == pool)
        caption = f"Pool loss of {deal.name}, with attachment points"
        pictures.append(Picture(caption, functools.partial(_draw_pool, deal, outcomes)))
        notes.append(
            "A dashed line is a tranche's attachment point: the pool's loss that uses up all beneath it. Excess "
            "interest and reserves can carry a tranche past its line, and cash paid out early can let it lose sooner."
        )
    else:
        notes.append(f"The pool of {deal.name} was not tracked in this run, so its loss distribution is not drawn.")
    if nodes:
        caption = "The chance of losing at least so much"
        pictures.append(Picture(caption, lambda ax: plot_exceedance(run, nodes, ax=ax).set_ylabel("Chance")))
        notes.append("The band around a chance is two standard errors.")
        if why := _why_no_cliff(run):
            notes.append(f"Losses are not drawn against the state of the economy, as {why}.")
        else:
            curves = cliff(run, nodes)
            notes.append(f"The band around a mean loss holds {curves.band:.0%} of the outcomes in such times.")
            pictures.append(Picture("Mean loss as times get worse", lambda ax: _label_cliff(plot_cliff(curves, ax=ax))))
    yield Row(pictures)
    yield Note(" ".join(notes))


def _label_cliff(ax: Any) -> None:
    ax.set_xlabel("Systematic risk: the chance of better times")
    ax.set_xticks([tick for tick in ax.get_xticks() if tick in (0.01, 0.5, 0.9, 0.99) or tick > 0.9995])


def _why_no_cliff(run: Simulation) -> str:
    if run.summary_only:
        return "the run kept only a summary of its scenarios"
    if not isinstance(run.model, CopulaModel | CreditCycle):
        return "the model does not say which states are bad"
    drawn = int((run.weights > 0).sum())
    return f"that takes at least {FEWEST_SCENARIOS} scenarios" * (drawn < FEWEST_SCENARIOS)


def _draw_pool(deal: Deal, outcomes: Distribution, ax: Any) -> None:
    layers = [layer for layer in loss_layers(deal) if layer.attachment]
    # Of very many tranches, the lines of every second or third are enough.
    shown = layers[:: -(-len(layers) // MAX_LINES) or 1]
    marks = [(f"{', '.join(layer.names)}  {percent(layer.attachment, 1)}", layer.attachment) for layer in shown]
    top = max([float(outcomes.values[-1]), 0.01, *(layer.attachment for layer in layers)])
    draw_distribution(ax, outcomes, marks, (min(float(outcomes.values[0]), 0.0), top), log=True)
    ax.set_xlabel("The pool's loss")


def other_deals(subject: Subject) -> Iterator[Block]:
    """A row for each node of the deals that are not shown in full."""
    headings, rows = ["", "Size", "Coupon", "Enhancement"], []
    if subject.flows is not None:
        headings += ["Life, years", *(_headings(subject) if subject.simulation else ["Loss"])]
    for deal in subject.others:
        beneath = {deal.node(name): percent(it.enhancement) for it in loss_layers(deal) for name in it.names}
        coupons = {deal.node(it.name): coupon_words(it.coupon) for it in deal.tranches if it.earns}
        for node, balance in node_balances([deal]).items():
            cells: list[str | Cell] = [node, money(balance), coupons.get(node, "–"), beneath.get(node, "–")]
            if subject.flows is not None and (node in subject.equities or node not in subject.totals.index):
                cells.append(Cell(_EQUITY if node in subject.equities else "not tracked", span=len(headings) - 4))
            elif subject.flows is not None:
                cells.append(f"{subject.totals['wal'][node]:.2f}".replace("nan", "–"))
                cells += _risks(subject, node) if subject.simulation else [percent(subject.lost(node))]
            rows.append(cells)
    if rows:
        yield Table(headings, rows, f"{len(rows):,} pools and tranches", True, folded=len(rows) > FOLDED_BEYOND)
