"""One HTML file from which a reader can decide: what was found, what it rests on, and how sure it is."""

import datetime
import os
from collections.abc import Hashable, Mapping, Sequence
from importlib import resources
from typing import Any

import pandas as pd

from structra.deals.deal import Deal
from structra.engine.execution import check_execution
from structra.errors import printable
from structra.market.ratings import RatingScale
from structra.output import check_output_path, write_atomically
from structra.pricing.bonds.decrement import DecrementTable
from structra.report import pictures
from structra.report.blocks import Block, Cell
from structra.report.given import Given
from structra.report.results import Result
from structra.report.sections import losses, payments, pool, questions, structure
from structra.report.sections.assumptions import assumptions as assumptions_of
from structra.report.sections.conclusion import conclusion
from structra.report.sections.horizon import horizon_values
from structra.report.subject import OWNER, Subject
from structra.report.text import counted, day, listed, shorten, years
from structra.risk.ratings import RatingRule
from structra.risk.sizing.tranches import Sizing
from structra.validators import DATE, LEVEL, NAME
from structra.version import __version__

# A heading with a longer word is a user's, and may break anywhere so that its table still fits.
_LONG_WORD = 11


def write_report(
    result: Result | Deal | Sequence[Deal],
    path: str | os.PathLike[str],
    *,
    level: float = 0.99,
    title: str | None = None,
    date: datetime.date | str | None = None,
    stress: pd.DataFrame | None = None,
    capital: pd.DataFrame | None = None,
    prices: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None,
    sizing: Sizing | None = None,
    decrement: DecrementTable | Mapping[str, DecrementTable] | None = None,
    assumptions: Mapping[str, Any] | None = None,
    price_paid: float | Mapping[str, float] | None = None,
    rating_scale: RatingScale | None = None,
    strata: Hashable | Sequence[Hashable] | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> None:
    """Write a report for a credit committee, as one HTML file that holds no script and loads nothing.

    It opens with a conclusion and the capital structure, and goes on to the pool, the priority of payments, losses,
    coverage tests, the tables given here, and the assumptions. Where a figure cannot be had, the page says why.
    A table that names other deals or tranches is refused. The file replaces `path` in one step.

    Args:
        result: What `simulate`, `project` or `horizon_risk` returned; or a deal, or a list of them.
        level: Of VaR and expected shortfall.
        title: By default, the deals' names.
        date: The date at its head; by default today's.
        stress: What `stress` returned. Likewise `capital`, and `sizing` from `size_tranches`, whose sized deals
            `result` must be of.
        prices: What `price` returned, or `{deal name: that}`. Likewise `decrement`, from `decrement_table`.
        assumptions: `{label: text}`, to list with the others. A model, a curve or a recovery is put into words.
        price_paid: The fraction of par at which yields and equity returns are worked out: one number for all
            tranches but strips, or `{node: number}`. By default, par.
        rating_scale: For the implied ratings, as in `implied_ratings`.
        strata: The columns of the loans to stratify by. By default, the terms that vary, and four more columns.
        workers: As for `simulate`, like `executor`. The scenarios are drawn again, for returns and tests.
    """
    LEVEL.check(OWNER, "level", level)
    check_execution(OWNER, workers, executor)
    rule = RatingRule.of(OWNER, rating_scale, None, None)
    subject = Subject.of(result, price_paid, level=level, rule=rule, workers=workers, executor=executor)
    given = Given.of(
        subject,
        stress=stress,
        capital=capital,
        prices=prices,
        sizing=sizing,
        decrement=decrement,
        assumptions=assumptions,
    )
    names = shorten(listed(deal.name for deal in subject.roots), 80) or "Horizon risk"
    head = {
        "title": names if title is None else NAME.check(OWNER, "title", title),
        "date": day(datetime.date.today() if date is None else DATE.check(OWNER, "date", date)),
        "basis": _basis(subject),
        "version": __version__,
    }
    columns = pool.check_strata(subject, strata)
    check_output_path(OWNER, path)
    write_atomically(OWNER, path, _render(head, _sections(subject, given, columns)).encode())


def _basis(subject: Subject) -> str:
    if subject.simulation:
        return f"A simulation of {counted(subject.simulation.scenarios, 'scenario')}"
    if subject.horizon:
        return f"Risk over {years(subject.horizon.horizon)}, in {counted(subject.horizon.scenarios, 'scenario')}"
    return "The terms of the deal" if subject.flows is None else "One set of cash flows"


def _sections(subject: Subject, given: Given, strata: Sequence[Hashable] | None) -> dict[str, list[Block]]:
    sections = {
        "Conclusion": conclusion(subject, given),
        "Risk at the horizon": horizon_values(subject),
        "Capital structure": structure.capital_structure(subject),
        "The equity's return": structure.equity_returns(subject),
        "The pool": pool.pools(subject, strata),
        "Priority of payments": payments.priorities(subject),
        "Losses": losses.losses(subject),
        "Coverage tests": payments.coverage_tests(subject),
        "Stress": questions.stress_tests(subject, given.stress),
        "Regulatory capital": questions.regulatory_capital(subject, given.capital),
        "Prices": questions.protection_prices(subject, given.prices),
        "Sizing": questions.tranche_sizes(subject, given.sizing),
        "Decrement tables": questions.decrement_tables(subject, given.decrement),
        "The other deals": losses.other_deals(subject),
        "Assumptions": assumptions_of(subject, given.assumptions),
    }
    return {heading: blocks for heading, section in sections.items() if (blocks := list(section))}


def _render(head: Mapping[str, str], sections: Mapping[str, list[Block]]) -> str:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {
        "kind": lambda block: type(block).__name__,
        "as_cell": lambda cell: cell if isinstance(cell, Cell) else Cell(cell),
        "has_long_word": lambda text: any(len(word) > _LONG_WORD for word in str(text).split()),
        "as_image": pictures.as_image,
    }
    template, styles = (
        resources.files(__package__).joinpath(it).read_text("utf-8") for it in ("page.html", "page.css")
    )
    with pictures.drawing_for_a_browser():
        return environment.from_string(template.replace("/* page.css */", styles)).render(head, sections=sections)
