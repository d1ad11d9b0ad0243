"""A tranche's yield at each price, or price at each yield, over speeds and losses."""

import datetime
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from structra.deals.deal import Deal
from structra.engine.assumptions import DEAL, with_assumptions
from structra.errors import StructraError, show
from structra.pricing.bonds.bond_analytics import QUOTES, quoted_node
from structra.pricing.bonds.speeds import Loss, Speeds, at_speed, flows_of, labelled_speeds, to_maturity
from structra.validators import DATE, FLAG, RATE, Whole, in_order

_OWNER = "yield_table"


def yield_table(
    deal: Deal,
    tranche: str,
    speeds: Speeds,
    unit: str | None = None,
    *,
    prices: float | Sequence[float] | None = None,
    yields: float | Sequence[float] | None = None,
    losses: Mapping[Any, Loss] | None = None,
    index: float | Sequence[float] | None = None,
    to_call: bool = False,
    settlement: datetime.date | str | None = None,
    compounding: int = 2,
) -> pd.DataFrame:
    """A column for each speed, with one tranche's yield at each of `prices`, or its price at each of `yields`.

    Args:
        deal: The speeds replace those of all its loans, and of the loans beneath it.
        tranche: Its name.
        speeds: As for `decrement_table`.
        unit: The speeds' unit, as for `decrement_table`.
        prices: Clean, as fractions of the balance or the notional; par unless `yields` are given.
        yields: Yearly yields, on the clean price plus accrued interest.
        losses: `{label: loss}`, each a `CreditCurve`, a `CumulativeLoss` or None. The rows are then by loss first. By
            default no loan defaults.
        index: Levels at which every floating coupon's index stays, as for an inverse floater's table. Each is a
            `FlatIndex`'s rate.
        to_call: Whether the deal is called as soon as it can be.
        settlement: When the buyer pays, as for `bond_analytics`.
        compounding: The yield's periods a year; 2 is the bond-equivalent yield.
    """
    DEAL.check(_OWNER, "deal", deal).position(tranche)
    FLAG.check(_OWNER, "to_call", to_call)
    if prices is not None and yields is not None:
        raise StructraError(f"{_OWNER}: prices and yields are both given. Give one, and the table has the other.")
    if losses is not None and not (isinstance(losses, Mapping) and losses):
        raise StructraError(
            f'{_OWNER}: losses is {show(losses)}; give a mapping like {{"2 CDR": CreditCurve.from_cdr(0.02)}}.'
        )
    given, wanted = ("price", "bond_yield") if yields is None else ("bond_yield", "price")
    listed = in_order(_OWNER, yields if yields is not None else 1.0 if prices is None else prices)
    quotes = [QUOTES[given].check(_OWNER, f"a {given}", quote) for quote in listed or [None]]
    date = None if settlement is None else DATE.check(_OWNER, "settlement", settlement)
    Whole(1, 365).check(_OWNER, "compounding", compounding)
    node, cases = deal.node(tranche), losses or {None: None}
    levels: Any = (
        [None] if index is None else [RATE.check(_OWNER, "index", at) for at in in_order(_OWNER, index) or [None]]
    )
    at_level = [deal if level is None else with_assumptions(deal, index=level) for level in levels]
    bonds = [
        [quoted_node(_OWNER, at, node, quote, given, None, 0.0, compounding, date) for quote in quotes]
        for at in at_level
    ]
    columns: dict[Any, list[float]] = {}
    for label, speed in labelled_speeds(_OWNER, speeds, unit).items():
        for loss, (indexed, quoted) in itertools.product(cases.values(), zip(at_level, bonds, strict=True)):
            case = at_speed(_OWNER, indexed, speed, loss)
            flows = flows_of(_OWNER, case if to_call else to_maturity(case)).columns[node]
            scenario = {name: flow[:, None] for name, flow in flows.items()}
            columns.setdefault(label, []).extend(bond.statistics(scenario, None)[wanted][0] for bond in quoted)
    rows = pd.MultiIndex.from_tuples(itertools.product(cases, levels, quotes), names=["loss", "index", given])
    unused = [name for name, asked in (("loss", losses), ("index", index)) if asked is None]
    return pd.DataFrame(columns, rows.droplevel(unused)).rename_axis(columns="speed")
