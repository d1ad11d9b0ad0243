"""The results that plots and the report take, and the deals in each."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from structra.deals.deal import Deal, as_deals
from structra.engine.results.cash_flows import CashFlows
from structra.engine.results.result import Simulation
from structra.errors import StructraError
from structra.risk.horizon.result import HorizonRisk

Result = Simulation | CashFlows | HorizonRisk


def roots_of(owner: str, subject: Any) -> tuple[Deal, ...]:
    """The deals that a result is about, or those that are given. A projection's are those that no other holds."""
    if isinstance(subject, CashFlows):
        held = {holding.deal.name for deal in subject.deals for holding in deal.pool.holdings}
        return tuple(deal for deal in subject.deals if deal.name not in held)
    if isinstance(subject, Simulation | HorizonRisk):
        return tuple({id(deal): deal for deal in subject.deals}.values())
    if not isinstance(subject, Deal | Iterable) or isinstance(subject, pd.DataFrame):
        raise StructraError(
            f"{owner}: it was given a {type(subject).__name__}; give what simulate, project or horizon_risk "
            "returns, or a Deal or a list of them."
        )
    return as_deals(owner, subject)


def deals_to_draw(owner: str, subject: Any) -> tuple[Deal, ...]:
    if not (roots := roots_of(owner, subject)):
        raise StructraError(
            f"{owner}: this horizon risk is of bonds alone, and has no deal to draw. Use plot_exceedance for its risk."
        )
    return roots
