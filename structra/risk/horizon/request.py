"""What each method of `horizon_risk` is asked, and what it answers."""

from typing import Any, NamedTuple, final

import attrs
import pandas as pd

from structra.arrays import FloatArray
from structra.market.hull_white import HullWhite
from structra.models.copula import CopulaModel
from structra.models.cycle.model import CreditCycle
from structra.models.measure import MeasureChange
from structra.models.measures.risk_premium import RiskPremium
from structra.risk.horizon.positions import Position
from structra.risk.horizon.result import Check


@final
@attrs.frozen(eq=False, kw_only=True)
class Request:
    """The checked arguments. `nodes` are the result's columns, and `factors` how many factors it shows."""

    positions: dict[str, Position]
    nodes: list[str]
    model: CopulaModel | CreditCycle
    factors: int
    measure: MeasureChange | None
    rates: HullWhite
    horizon: float
    scenarios: int
    seed: int
    workers: int | None
    executor: Any

    @property
    def market_price_of_risk(self) -> float:
        return self.measure.rate if isinstance(self.measure, RiskPremium) else 0.0


class Valuation(NamedTuple):
    """The parts of a `HorizonRisk`.

    Attributes:
        amounts: (2, nodes, scenarios) the values and the default losses.
        drivers: The discount factor above the factors, (1 + factors, scenarios).
        terms: The positions', without a book's total.
        check: Where the values are not exact.
    """

    amounts: FloatArray
    drivers: FloatArray
    terms: pd.DataFrame
    check: Check | None
