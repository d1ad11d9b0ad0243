"""Format 1's words for the file itself: its deals, loans, tapes and run. As in `terms`, each one is a promise."""

import datetime
from typing import Any, NewType

import attrs

from structra.deals.coupons import NetWAC, StepUp
from structra.deals.loan import Loan
from structra.deals.payment_dates import PaymentDates
from structra.deals.pool import MAX_LOANS
from structra.deals.tranche import Tranche
from structra.deals.waterfall import Waterfall
from structra.engine.cumulative_loss import CumulativeLoss
from structra.errors import StructraError
from structra.io.deal_file.forms import Form, Name, Plain, When, table_of
from structra.io.deal_file.terms import COUPON, DISCOUNT, RECOVERY, TERMS, TRANCHE_COUPON
from structra.io.deal_file.verb_tables import VERB_FORMS, VERBS
from structra.io.deal_file.waterfalls import WATERFALLS
from structra.market.curves import CreditCurve
from structra.market.prepayment import Prepayment
from structra.market.rates import RateIndex
from structra.market.ratings import RatingScale
from structra.models.default_model import DefaultModel
from structra.models.measure import MeasureChange
from structra.validators import Whole

FORMAT = 1

MAX_BYTES = 20_000_000
MAX_NESTING = 40
MAX_DEALS = 20_000
MAX_HOLDINGS = 1_000_000

FileTable = NewType("FileTable", object)
RunTable = NewType("RunTable", object)
DealTable = NewType("DealTable", object)
GroupTable = NewType("GroupTable", object)
LoansTable = NewType("LoansTable", object)
HoldingTable = NewType("HoldingTable", object)
TapeTable = NewType("TapeTable", object)
LookupTable = NewType("LookupTable", object)
ScaleTable = NewType("ScaleTable", object)

POOL_KEYS = {
    "prepayment": Prepayment,
    "servicing": float,
    "recovery_lag": float,
    "advances": bool,
    "standard_formulas": bool,
    "cutoff": datetime.date,
    "prefunding_rate": float,
}
DEAL_TERMS: dict[str, Any] = {
    "frequency": int,
    "maturity": When,
    "payment_dates": PaymentDates,
    "trade_date": datetime.date,
    "original_pool": float,
    "past_losses": float,
    "past_defaults": float,
    "tranches": list[Tranche],
    "waterfall": Waterfall,
}
_TRANCHE_KEYS = {
    "share": float,
    "balance": float,
    "coupon": TRANCHE_COUPON,
    "notional": Plain,
    "cap": NetWAC,
    "step_up": list[StepUp],
    "interest_on_shortfall": bool,
    "legal_final": When,
    "day_count": str,
    "accrues_from": datetime.date,
    "accrual_rolls": bool,
}
_CALENDAR_KEYS = {"day": int, "calendar": list[str], "holidays": list[datetime.date], "roll": str}
_RISK_KEYS = {"curve": CreditCurve, "annual_default_rate": float, "hazard": float}
_NEEDED_LOAN_KEYS = {"balance": float, "maturity": float, "recovery": RECOVERY}
_OTHER_LOAN_KEYS = {
    "coupon": COUPON,
    "amortization": str,
    "interest_only": float,
    "amortization_term": float,
    "age": float,
    "obligor": Name,
    "sector": str,
    "rating": str,
    "borrowers": float,
    "balloon_default": float,
}
_LISTED_KEYS = {"count": int, "rating_scale": RatingScale}
LOAN_KEYS: dict[str, Any] = _NEEDED_LOAN_KEYS | _RISK_KEYS | _OTHER_LOAN_KEYS

_TAPE_KEYS = {
    "columns": dict[str, Plain],
    "units": dict[str, str],
    "missing": Plain,
    "as_of": datetime.date,
    "skip_unreadable": bool,
    "sheet": Name,
    "header_line": Plain,
    "encoding": str,
    "separator": str,
    "decimal": str,
    "discount": DISCOUNT,
    "rating_scale": RatingScale,
    "layout": Plain,
    "where": dict[str, list[Plain]],
    "index": RateIndex,
    "trade_date": datetime.date,
    "running": float,
    "lookup": LookupTable,
}
_SOURCE_KEYS = {"loans": list[LoansTable], "loan_file": str, "tape": str, "where": dict[str, list[Plain]]}
_DEAL_KEYS = {
    "copies": int,
    **DEAL_TERMS,
    "points": list[float],
    **_SOURCE_KEYS,
    "groups": list[GroupTable],
    "pool_name": str,
    "holdings": list[HoldingTable],
    "split_by": str,
    "cumulative_loss": CumulativeLoss,
}
_RUN_KEYS = {
    "deals": list[str],
    "scenarios": int,
    "seed": int,
    "level": float,
    "track": list[str],
    "summary_only": bool,
    "start": datetime.date,
    "rating_scale": RatingScale,
}
_FILE_KEYS = {
    "model": DefaultModel,
    "measure": MeasureChange,
    "run": RunTable,
    **VERBS,
    "rates": dict[str, RateIndex],
    "rating_scales": dict[str, ScaleTable],
    "tapes": dict[str, TapeTable],
}


def _repeated_loan(count: int = 1, rating_scale: RatingScale | None = None, **terms: Any) -> tuple[Loan, int]:
    Whole(1, MAX_LOANS).check("Loan", "count", count)
    given = [key for key in _RISK_KEYS if key in terms] + ["rating_scale"] * (rating_scale is not None)
    if len(given) > 1:
        raise StructraError(f"default risk is given both as {given[0]} and as {given[1]}. Keep one.")
    if "hazard" in terms:
        terms["curve"] = CreditCurve.from_hazard(terms.pop("hazard"))
    elif "annual_default_rate" in terms:
        terms["curve"] = CreditCurve.from_annual_default_rate(terms.pop("annual_default_rate"))
    elif "curve" not in terms:
        if "rating" not in terms:
            raise StructraError("the loan has no default risk. Give annual_default_rate, hazard, curve or rating.")
        terms["curve"] = CreditCurve.from_rating(terms["rating"], rating_scale)
    return Loan(**terms), count


def _bought_loan(balance: float = 1.0, **terms: Any) -> Loan:
    return _repeated_loan(balance=balance, **terms)[0]


def _terms_of(loan: Loan) -> dict[str, Any]:
    fields = (field for field in attrs.fields(Loan) if field.name in LOAN_KEYS)
    return {field.name: getattr(loan, field.name) for field in fields if getattr(loan, field.name) != field.default}


FORMS: dict[Any, tuple[Form, ...]] = {
    FileTable: table_of({"format": int, "deals": list[DealTable]}, _FILE_KEYS),
    RunTable: table_of({}, _RUN_KEYS),
    DealTable: table_of({"name": str}, _DEAL_KEYS | POOL_KEYS),
    GroupTable: table_of({}, {"name": str} | _SOURCE_KEYS | POOL_KEYS),
    LoansTable: (Form(None, _repeated_loan, _NEEDED_LOAN_KEYS, _LISTED_KEYS | _RISK_KEYS | _OTHER_LOAN_KEYS),),
    Loan: (
        Form(
            None,
            _bought_loan,
            {"maturity": float, "recovery": RECOVERY},
            {"balance": float, "rating_scale": RatingScale} | _RISK_KEYS | _OTHER_LOAN_KEYS,
            writes=Loan,
            values=_terms_of,
        ),
    ),
    HoldingTable: table_of({"deal": str, "tranche": str}, {"fraction": float}),
    TapeTable: table_of({"path": str}, _TAPE_KEYS | LOAN_KEYS),
    LookupTable: table_of({}, {key: dict[str, kind] for key, kind in (LOAN_KEYS | {"index": RateIndex}).items()}),  # type: ignore[valid-type]
    ScaleTable: (
        *table_of({"path": str}, {"units": str, "severity": float, "sheet": Name}),
        *table_of({"transitions": str}, {"notches": bool, "sheet": Name}),
    ),
    Tranche: (Form(None, Tranche, {"name": str}, _TRANCHE_KEYS),),
    PaymentDates: (
        Form(None, PaymentDates, dict.fromkeys(("closing", "first_payment"), datetime.date), _CALENDAR_KEYS),
    ),
    **TERMS,
    **WATERFALLS,
    **VERB_FORMS,
}
