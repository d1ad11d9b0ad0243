"""`Stress`: what one case changes, and where."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import attrs
from attrs.validators import optional

from structra.errors import StructraError, show
from structra.market.curves import CURVE, CreditCurve
from structra.market.prepayment import Prepayment
from structra.market.prepayment_model import PrepaymentModel
from structra.market.recovery import Recovery
from structra.models.default_model import MODEL, DefaultModel
from structra.validators import FRACTION, NAME, NON_NEGATIVE, RATE, Instance, in_order

AIMS = ("sector", "rating", "pool")
_FOR_ALL = ("correlation", "model", "rate_shift")
_SPEED = Instance(
    (Prepayment, PrepaymentModel), "a Prepayment, such as Prepayment.cpr(0.06), a PrepaymentModel, or {group: either}"
)
# In the order in which a `Stress` makes its changes.
_WORDS = {
    "curve": "default curve replaced by {}",
    "hazard_multiplier": "default intensity × {}",
    "recovery": "recovery {}",
    "recovery_multiplier": "recovery × {}",
    "prepayment": "prepayment {}",
    "prepayment_multiplier": "prepayment speed × {}",
    "rate_shift": "interest rates {}",
    "model": "model {}",
    "correlation": "correlation {}",
}


def _as_names(names: str | Sequence[str] | None) -> tuple[str, ...] | None:
    return None if names is None else in_order("Stress", names)


@final
@attrs.frozen(kw_only=True, repr=False)
class Stress:
    """One case for `stress`, or one part of a case. What is left out stays as it is.

    It changes every loan of the graph, bought ones too, unless `sector`, `rating` or `pool` aims it. Each is a name or
    a list, and a loan must match all that are given. Correlation, the model and rates are common to all loans, and
    cannot be aimed.

    Attributes:
        hazard_multiplier: Multiplies the default intensity: 1.5 is half as many defaults again, while few. That
            includes the risk of a balloon: at 2, a `balloon_default` of 10% is 19%.
        curve: Replaces the curve and any `balloon_default`, before any `hazard_multiplier`.
        recovery_multiplier: Multiplies whatever a loan recovers; for a `Collateral`, its `fraction`. It is refused if a
            recovery could then pass 1.
        recovery: Replaces the recovery with a fraction or a `Recovery`, before any `recovery_multiplier`.
        correlation: Replaces the model's `correlation`, or that of a cycle's copula. For a `SectorCopula`, it is that
            between sectors.
        model: Replaces the model, before any `correlation`.
        sector: Aims at the loans of these sectors.
        rating: Aims at the loans that have these ratings today, as written; marks such as `(sf)` do not count.
        pool: Aims at the loans that these deals own or buy, and not at the deals beneath them. A name is the deal's, or
            its pool's, like `"rmbs0/pool"`.
        prepayment: Replaces the speed, before any `prepayment_multiplier`; `{group name: speed}` for those groups only.
            A speed belongs to a whole loan group, so an aim must take all of a group or none of it.
        prepayment_multiplier: Multiplies the speed as it is quoted: an ABS speed, and otherwise the CPR, whether it is
            given or comes from a model. Twice 150 PSA is 300 PSA.
        rate_shift: Adds this to every index at every term: 0.02 is 200 bp. It moves floating coupons, swaps, accounts
            and the rates that a prepayment model sees. A `FlatIndex` moves as a simple rate; a curve, and that of a
            `HullWhite`, as a continuous one. Fixed rates and a `first_rate` stay.
    """

    hazard_multiplier: float = attrs.field(default=1.0, validator=NON_NEGATIVE)
    curve: CreditCurve | None = attrs.field(default=None, validator=optional(CURVE))
    recovery_multiplier: float = attrs.field(default=1.0, validator=NON_NEGATIVE)
    recovery: float | Recovery | None = None
    correlation: float | dict[str, float] | None = attrs.field(default=None, hash=False)
    model: DefaultModel | None = attrs.field(default=None, validator=optional(MODEL))
    sector: tuple[str, ...] | None = attrs.field(default=None, converter=_as_names)
    rating: tuple[str, ...] | None = attrs.field(default=None, converter=_as_names)
    pool: tuple[str, ...] | None = attrs.field(default=None, converter=_as_names)
    prepayment: Prepayment | PrepaymentModel | dict[str, Prepayment | PrepaymentModel] | None = attrs.field(
        default=None, hash=False
    )
    prepayment_multiplier: float = attrs.field(default=1.0, validator=NON_NEGATIVE)
    rate_shift: float = attrs.field(default=0.0, validator=RATE)

    def __attrs_post_init__(self) -> None:
        if self.recovery is not None and not isinstance(self.recovery, Recovery):
            FRACTION.check("Stress", "recovery", self.recovery)
        if self.correlation is not None and not isinstance(self.correlation, Mapping):
            FRACTION.check("Stress", "correlation", self.correlation)
        if self.prepayment is not None:
            by_group = self.prepayment if isinstance(self.prepayment, Mapping) else {}
            for speed in by_group.values() or [self.prepayment]:
                _SPEED.check("Stress", "prepayment", speed)
        for aim, names in given(self, *AIMS).items():
            if not [NAME.check("Stress", aim, name) for name in names]:
                raise StructraError(f"Stress: {aim} is empty, and so aims at no loan. Give a name, or leave it out.")
            for field, value in given(self, *_FOR_ALL).items():
                raise StructraError(
                    f"Stress: {field} is {show(value)}, which holds for all loans, but {aim} aims at some. Make the "
                    f"case a list of two: [Stress({aim}=..., ...), Stress({field}=...)]."
                )

    def __repr__(self) -> str:
        changed = given(self, *attrs.fields_dict(Stress))
        changed |= {aim: names[0] if len(names) == 1 else list(names) for aim, names in given(self, *AIMS).items()}
        return f"Stress({', '.join(f'{name}={value!r}' for name, value in changed.items())})"


def given(stress: Stress, *names: str) -> dict[str, Any]:
    """Those of these fields that are not at their defaults."""
    fields = attrs.fields_dict(Stress)
    return {name: getattr(stress, name) for name in names if getattr(stress, name) != fields[name].default}


def changes(stress: Stress) -> dict[str, Any]:
    """The fields that change something, in the order in which they act."""
    return given(stress, *_WORDS)


def in_words(case: Sequence[Stress]) -> str:
    """As a report states it: "default intensity × 2 for loans in sector energy; then interest rates +200 bp"."""
    return "; then ".join(_part_in_words(stress) for stress in case)


def _part_in_words(stress: Stress) -> str:
    words = ", ".join(_WORDS[field].format(_value_in_words(field, value)) for field, value in changes(stress).items())
    places = {"sector": "in sector", "rating": "rated", "pool": "in pool"}
    aims = [f"{places[aim]} {' or '.join(names)}" for aim, names in given(stress, *AIMS).items()]
    return (words or "no change") + (f" for loans {', '.join(aims)}" if aims else "")


def _value_in_words(field: str, value: Any) -> str:
    if isinstance(value, Mapping):
        return " and ".join(f"{_value_in_words(field, each)} in {name}" for name, each in value.items())
    if isinstance(value, CreditCurve | Recovery | DefaultModel | Prepayment | PrepaymentModel):
        return type(value).__name__ if type(value).__repr__ is object.__repr__ else repr(value)
    if field == "rate_shift":
        return f"{1e4 * value:+g} bp"
    return f"{100 * value:g}%" if field == "recovery" else f"{value:g}"
