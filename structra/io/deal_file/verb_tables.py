"""Format 1's words for the tables that hold a verb's arguments. As in `terms`, each one is a promise."""

import datetime
from typing import Any, NewType

from structra.io.deal_file.forms import Discount, Either, Form, Loss, Plain, Speed, table_of
from structra.io.deal_file.terms import RECOVERY
from structra.market.curves import CreditCurve
from structra.market.prepayment import Prepayment
from structra.market.ratings import RatingScale
from structra.models.default_model import DefaultModel
from structra.models.measure import MeasureChange
from structra.risk.stress import Stress

ProjectTable = NewType("ProjectTable", object)
DecrementTable = NewType("DecrementTable", object)
PriceTable = NewType("PriceTable", object)
StressTable = NewType("StressTable", object)
SizeTable = NewType("SizeTable", object)
CapitalTable = NewType("CapitalTable", object)

VERBS: dict[str, Any] = {
    "project": ProjectTable,
    "decrement": DecrementTable,
    "price": PriceTable,
    "stress": StressTable,
    "size": SizeTable,
    "capital": CapitalTable,
}

_SAMPLING = {"model": DefaultModel, "measure": MeasureChange, "scenarios": int, "seed": int}
_BY_NAME = Either(float, dict[str, float])
_CASE_KEYS = {
    "hazard_multiplier": float,
    "curve": CreditCurve,
    "recovery_multiplier": float,
    "recovery": RECOVERY,
    "correlation": _BY_NAME,
    "model": DefaultModel,
    **dict.fromkeys(("sector", "rating", "pool"), list[str]),
    "prepayment": Speed,
    "prepayment_multiplier": float,
    "rate_shift": float,
}
_CAPITAL_KEYS = (
    *("asset_class", "risk_weight", "ratings", "classes", "stc", "look_through", "held", "originator", "delinquent"),
    *("unknown_status", "purchase_discount", "reserve", "tranche_maturity", "loan_maturity", "sales", "lgd", "k_irb"),
    *("p", "floor", "pd_floor", "lgd_floor"),
)

VERB_FORMS: dict[Any, tuple[Form, ...]] = {
    ProjectTable: table_of({}, {"curve": Loss, "measure": MeasureChange, "start": datetime.date}),
    DecrementTable: table_of(
        {"speeds": Either(list[Either(Plain, Prepayment)], dict[str, Either(Plain, Speed)])},  # type: ignore[misc]
        {"unit": str, "deal": list[str], "every": int, "to_call": bool, "loss": Loss}
        | {"combinations": dict[str, list[str]]},
    ),
    PriceTable: table_of(
        {"discount": Discount},
        {"deal": list[str], "method": str, "settlement": str, "running": _BY_NAME, "tolerance": float} | _SAMPLING,
    ),
    StressTable: table_of(
        {"cases": dict[str, Either(list[Stress], Stress)]},  # type: ignore[misc]
        {"level": float, "track": list[str]} | _SAMPLING,
    ),
    Stress: (Form(None, Stress, {}, _CASE_KEYS),),
    SizeTable: table_of(
        {},
        dict.fromkeys(("default_probability", "expected_loss"), dict[str, float])
        | {"rating": dict[str, str], "rating_scale": RatingScale}
        | dict.fromkeys(("horizon", "severity", "step"), float)
        | _SAMPLING,
    ),
    CapitalTable: table_of({"approach": Plain}, dict.fromkeys(_CAPITAL_KEYS, Plain)),
}
