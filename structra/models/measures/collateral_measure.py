"""The measure under which a secured loan's collateral is the unit of account."""

from typing import final

import attrs

from structra.deals.columns import Coded
from structra.deals.loan import Loan
from structra.deals.table import LoanTable
from structra.errors import StructraError, show
from structra.market.collateral import Collateral
from structra.market.curves import CreditCurve
from structra.market.quadratic_gaussian import as_intensity
from structra.market.spread_curve import SpreadCurve
from structra.models.measure import MeasureChange
from structra.validators import FINITE


@final
@attrs.frozen
class CollateralMeasure(MeasureChange):
    """The measure whose density is Aⁿ / E[Aⁿ], for a loan's collateral A and n = `power`.

    Under it y gains the drift nρσ_Aσ and A the drift nσ_A², and E[Aⁿ; survival] = E[Aⁿ] × the survival probability.
    Each loan is carried by its own collateral, so on a pool this is no joint measure.

    Attributes:
        power: n. At 0 the measure changes nothing.
    """

    power: float = attrs.field(default=1.0, validator=FINITE)

    def change_curve(self, loan: Loan) -> CreditCurve:
        collateral = _collateral(loan.recovery)
        intensity, constant = as_intensity("CollateralMeasure", loan.curve, loan.maturity)
        push = self.power * collateral.correlation * collateral.volatility * intensity.sigma
        changed = attrs.evolve(intensity, drift=intensity.drift + push)
        return SpreadCurve(changed, constant) if constant else changed

    def change_loans(self, loans: LoanTable) -> LoanTable:
        loans = super().change_loans(loans)
        assets = Coded.of(
            attrs.evolve(asset, drift=asset.drift + self.power * asset.volatility**2)
            for asset in loans.recovery_model.values
        )
        return attrs.evolve(loans, recovery_model=Coded(assets.codes[loans.recovery_model.codes], assets.values))


def _collateral(recovery: object) -> Collateral:
    if not isinstance(recovery, Collateral):
        raise StructraError(
            f"CollateralMeasure: a loan's recovery is {show(recovery)}, which defines no measure. Give it a Collateral."
        )
    return recovery
