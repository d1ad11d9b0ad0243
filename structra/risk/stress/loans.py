"""What a case does to loans' curves and recoveries. It acts after the run's measure, which might replace them."""

from collections.abc import Callable
from typing import Any, final

import attrs
import numpy as np

from structra.arrays import BoolArray, FloatArray
from structra.deals.columns import Coded, object_array
from structra.deals.deal import Deal
from structra.deals.table import LoanTable
from structra.errors import StructraError, show, warn
from structra.market.collateral import Collateral
from structra.market.curves import scale_hazard
from structra.market.recovery import Recovery, StateRecovery
from structra.risk.stress.aim import Aim
from structra.risk.stress.case import Stress, given

_OF_RISK, _OF_RECOVERY = ("curve", "hazard_multiplier"), ("recovery", "recovery_multiplier")


@final
@attrs.frozen(eq=False)
class StressedLoans:
    """A case, as a plan's `change`."""

    aims: tuple[Aim, ...]

    def __call__(self, deal: Deal, loans: LoanTable) -> LoanTable:
        for aim in self.aims:
            if given(aim.stress, *_OF_RISK):
                loans = _in_rows(aim.rows_at_risk(deal, loans), _with_risk, loans, aim.stress)
            if given(aim.stress, *_OF_RECOVERY):
                loans = _in_rows(aim.rows(deal, loans), _with_recovery, loans, aim.stress)
        return loans


def question_effects(label: str, books: dict[Deal, LoanTable], aims: tuple[Aim, ...]) -> None:
    """Warn of a multiple of nothing, and of a recovery on loans that never default. `books` are under the measure."""

    def aimed(parts: int, rows: Callable[[Deal, LoanTable], BoolArray]) -> LoanTable:
        """Those loans, after so many parts of the case."""
        change = StressedLoans(aims[:parts])
        return LoanTable.concatenate([change(*book).take(np.flatnonzero(rows(*book))) for book in books.items()])

    for place, aim in enumerate(aims):
        stress, faults = aim.stress, {}
        if stress.hazard_multiplier != 1 and stress.curve is None and not _can_default(aimed(place, aim.rows)):
            faults["hazard_multiplier"] = "never default. Give a curve instead"
        for field in given(stress, *_OF_RECOVERY):
            if not _can_default(aimed(len(aims), aim.rows)):
                faults[field] = "never default. Give them a curve too"
            elif stress.recovery is None and not _recovers(aimed(place, aim.rows)):
                faults[field] = "recover nothing. Give a recovery instead"
        for field, fault in faults.items():
            warn(f"{label} has {show(stress)}, whose {field} has no effect, as its loans {fault}.")


def _can_default(loans: LoanTable) -> bool:
    return bool(loans.default_probability(loans.maturity[:, None]).any())


def _recovers(loans: LoanTable) -> bool:
    return bool(loans.recovery.any() or loans.recovery_model.given.any())


def _in_rows(
    rows: BoolArray, change: Callable[[LoanTable, Stress], LoanTable], loans: LoanTable, stress: Stress
) -> LoanTable:
    if rows.all() or not rows.any():
        return change(loans, stress) if rows.any() else loans
    inside, outside = np.flatnonzero(rows), np.flatnonzero(~rows)
    joined = LoanTable.concatenate([change(loans.take(inside), stress), loans.take(outside)])
    return joined.take(np.argsort(np.append(inside, outside)))


def _with_risk(loans: LoanTable, stress: Stress) -> LoanTable:
    if stress.curve is not None:
        loans = loans.with_risk(stress.curve)
    return attrs.evolve(loans, hazard_scale=scale_hazard(stress.hazard_multiplier, loans.hazard_scale))


def _with_recovery(loans: LoanTable, stress: Stress) -> LoanTable:
    if stress.recovery is not None:
        loans = loans.with_recovery(stress.recovery)
    if (multiplier := stress.recovery_multiplier) == 1:
        return loans
    fractions, models = loans.recovery, loans.recovery_model
    if fractions.max() * multiplier > 1:
        raise StructraError(f"A recovery of {fractions.max():g} would pass 1. Lower recovery_multiplier.")
    models = Coded(models.codes, object_array([_scale_recovery(model, multiplier) for model in models.values]))
    return attrs.evolve(loans, recovery=fractions * multiplier, recovery_model=models)


def _scale_recovery(recovery: Any, multiplier: float) -> Any:
    if isinstance(recovery, Collateral):
        return attrs.evolve(recovery, fraction=recovery.fraction * multiplier)
    if isinstance(recovery, StateRecovery):
        return attrs.evolve(recovery, base=recovery.base * multiplier)
    if isinstance(recovery, Recovery) and multiplier < 1:
        return _ScaledRecovery(recovery, multiplier)
    fault = "could then pass 1" if isinstance(recovery, Recovery) else "cannot be scaled"
    raise StructraError(f"A loan's recovery, {show(recovery)}, {fault}. Give the new one as recovery= instead.")


@final
@attrs.frozen
class _ScaledRecovery(Recovery):
    recovery: Recovery
    multiplier: float

    @property
    def depends_on_state(self) -> bool:
        return self.recovery.depends_on_state

    def quantile(self, levels: FloatArray, state: FloatArray) -> FloatArray:
        return self.multiplier * self.recovery.quantile(levels, state)

    def expected(self, state: FloatArray) -> FloatArray:
        return self.multiplier * self.recovery.expected(state)
