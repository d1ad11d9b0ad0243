"""Loans as columns, so that a million loans are not a million objects."""

from collections.abc import Sequence
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray, IntArray
from structra.deals.columns import Coded, group_rows, object_array
from structra.deals.loan import AMORTIZATIONS, Loan
from structra.errors import StructraError
from structra.market.curves import (
    UNIT_HAZARD,
    BalloonCurve,
    CreditCurve,
    join_scale,
    probability_of,
    scale_hazard,
    seasoned_curve,
    shared_tenor_hazards,
    split_scale,
)
from structra.market.rates import Floating
from structra.market.recovery import Recovery, Security

BULLET, LEVEL, LINEAR = range(len(AMORTIZATIONS))

# Terms that few loans have, with their usual values. A frame or a file has their columns only where they are used.
RARE_TERMS = {"borrowers": 1.0, "balloon_default": 0.0}

_FLOATS = (
    "balance",
    "maturity",
    "hazard_scale",
    "recovery",
    "coupon",
    "interest_only",
    "amortization_term",
    "age",
    *RARE_TERMS,
)
_CODED = ("base_curve", "recovery_model", "floating", "obligor", "sector", "rating")


def split_objects(values: Sequence[Any], kind: Any) -> tuple[list[Any], Coded]:
    """A column of numbers and `kind`s as two: the numbers, 0 for an object, and the objects, None for a number."""
    return (
        [0.0 if isinstance(value, kind) else value for value in values],
        Coded.of(value if isinstance(value, kind) else None for value in values),
    )


def split_curves(curves: Coded) -> tuple[Coded, FloatArray]:
    """Each row's base curve and its multiple of that curve's hazard."""
    pairs = [split_scale(curve) for curve in curves.values]
    bases = Coded.of(base for base, _ in pairs)
    return Coded(bases.codes[curves.codes], bases.values), np.array([scale for _, scale in pairs])[curves.codes]


@final
@attrs.frozen(eq=False, repr=False, kw_only=True)
class LoanTable:
    """Checked loans, a row each, with `Loan`'s fields as read-only columns.

    A loan's cumulative hazard is `hazard_scale` times its `base_curve`'s. `recovery` counts where `recovery_model`
    is None, and `coupon` where `floating` is. `amortization` indexes `AMORTIZATIONS`. `extra` holds the user's
    other columns.
    """

    balance: FloatArray
    maturity: FloatArray
    base_curve: Coded
    hazard_scale: FloatArray
    recovery: FloatArray
    recovery_model: Coded
    coupon: FloatArray
    floating: Coded
    amortization: IntArray
    interest_only: FloatArray
    amortization_term: FloatArray
    age: FloatArray
    borrowers: FloatArray
    balloon_default: FloatArray
    obligor: Coded
    sector: Coded
    rating: Coded
    extra: pd.DataFrame

    def __attrs_post_init__(self) -> None:
        for name in (*_FLOATS, "amortization"):
            getattr(self, name).flags.writeable = False

    @staticmethod
    def of(loans: Sequence[Loan]) -> "LoanTable":
        base_curve, hazard_scale = split_curves(Coded.of(loan.curve for loan in loans))
        recovery, recovery_model = split_objects([loan.recovery for loan in loans], (Recovery, Security))
        coupon, floating = split_objects([loan.coupon for loan in loans], Floating)
        return LoanTable(
            balance=np.array([loan.balance for loan in loans], dtype=float),
            maturity=np.array([loan.maturity for loan in loans], dtype=float),
            base_curve=base_curve,
            hazard_scale=hazard_scale,
            recovery=np.array(recovery, dtype=float),
            recovery_model=recovery_model,
            coupon=np.array(coupon, dtype=float),
            floating=floating,
            amortization=np.array([AMORTIZATIONS.index(loan.amortization) for loan in loans], dtype=np.int8),
            interest_only=np.array([loan.interest_only for loan in loans], dtype=float),
            amortization_term=np.array([loan.amortization_term or loan.maturity for loan in loans], dtype=float),
            age=np.array([loan.age for loan in loans], dtype=float),
            borrowers=np.array([loan.borrowers for loan in loans], dtype=float),
            balloon_default=np.array([loan.balloon_default for loan in loans], dtype=float),
            obligor=Coded.of(loan.obligor for loan in loans),
            sector=Coded.of(loan.sector for loan in loans),
            rating=Coded.of(loan.rating for loan in loans),
            extra=pd.DataFrame(index=range(len(loans))),
        )

    @staticmethod
    def concatenate(tables: Sequence["LoanTable"]) -> "LoanTable":
        tables = [table for table in tables if len(table)] or tables[:1]
        if len(tables) == 1:
            return tables[0]
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(table, name) for table in tables]) for name in (*_FLOATS, "amortization")
        }
        columns |= {name: Coded.concatenate([getattr(table, name) for table in tables]) for name in _CODED}
        return LoanTable(**columns, extra=_stacked([table.extra for table in tables]))

    def take(self, rows: IntArray) -> "LoanTable":
        columns = {name: getattr(self, name)[rows] for name in (*_FLOATS, "amortization")}
        columns |= {name: getattr(self, name).take(rows) for name in _CODED}
        return LoanTable(**columns, extra=self.extra.iloc[rows].reset_index(drop=True))

    def distinct(self) -> tuple[IntArray, IntArray]:
        """`group_rows` over all the terms: equal loans get one number."""
        return group_rows(
            *(getattr(self, name) for name in (*_FLOATS, "amortization")),
            *(getattr(self, name).codes for name in _CODED),
        )

    def with_curves(self, curves: Coded) -> "LoanTable":
        """The same loans with these `CreditCurve`s."""
        base_curve, hazard_scale = split_curves(curves)
        return attrs.evolve(self, base_curve=base_curve, hazard_scale=hazard_scale)

    def with_risk(self, curve: CreditCurve) -> "LoanTable":
        """The same loans, with this curve as all their default risk."""
        return attrs.evolve(self.with_curves(Coded.constant(curve, len(self))), balloon_default=np.zeros(len(self)))

    def with_recovery(self, recovery: float | Recovery) -> "LoanTable":
        """The same loans, all with this recovery."""
        (fraction,), model = split_objects([recovery], Recovery)
        models = Coded.constant(model[0], len(self))
        return attrs.evolve(self, recovery=np.full(len(self), float(fraction)), recovery_model=models)

    def rare_terms(self) -> dict[str, FloatArray]:
        """The columns of `RARE_TERMS` that some loan uses."""
        return {name: getattr(self, name) for name, usual in RARE_TERMS.items() if (getattr(self, name) != usual).any()}

    def curves(self) -> Coded:
        """Each loan's whole `CreditCurve`."""
        group, first = group_rows(self.base_curve.codes, self.hazard_scale)
        return Coded(group, object_array([self._curve(row) for row in first]))

    def seasoned(self) -> "LoanTable":
        """The same loans, each with one curve from today that holds all its risk. Twice is the same as once."""
        loans = self._at_their_ages()
        if not self.balloon_default.any():
            return loans
        risk = (loans.base_curve.codes, loans.hazard_scale, self.balloon_default)
        group, first = group_rows(*risk, self.maturity * (self.balloon_default > 0))
        curves = Coded.of(
            BalloonCurve(loans._curve(row), self.maturity[row], chance) if chance else loans._curve(row)
            for row, chance in zip(first, self.balloon_default[first].tolist(), strict=True)
        )
        loans = loans.with_curves(Coded(curves.codes[group], curves.values))
        return attrs.evolve(loans, balloon_default=np.zeros(len(self)))

    def _at_their_ages(self) -> "LoanTable":
        by_age = np.array([curve.follows_age for curve in self.base_curve.values])
        if not by_age.any():
            return self
        group, first = group_rows(self.base_curve.codes, np.where(by_age[self.base_curve.codes], self.age, 0.0))
        aged = Coded.of(seasoned_curve(self.base_curve[row], float(self.age[row])) for row in first)
        base_curve, scale = split_curves(Coded(aged.codes[group], aged.values))
        return attrs.evolve(self, base_curve=base_curve, hazard_scale=scale_hazard(scale, self.hazard_scale))

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        """(loans, times), for `times` of shape (times,) or (loans, times). Maturities do not cut it off."""
        loans = self.seasoned()
        curves, hazard = loans.base_curve.values, np.zeros((len(self), times.shape[-1]))
        if (rates := shared_tenor_hazards(curves)) is not None:
            starts = np.array((0.0, *curves[0].breaks))
            for rate, start, length in zip(rates.T, starts, np.diff(starts, append=np.inf), strict=True):
                hazard += rate[loans.base_curve.codes, None] * np.clip(times - start, 0, length)
        else:
            for curve, rows in loans.base_curve.groups():
                hazard[rows] = checked_hazard(curve, times if times.ndim == 1 else times[rows])
        return scale_hazard(loans.hazard_scale[:, None], hazard)

    def default_probability(self, times: FloatArray) -> FloatArray:
        """(loans, times): the probability of default by each time and before the loan matures."""
        return probability_of(self.cumulative_hazard(np.minimum(times, self.maturity[:, None])))

    def to_frame(self) -> pd.DataFrame:
        """The frame that `Pool.from_frame` turns back into these loans."""
        flat = all(curve == UNIT_HAZARD for curve in self.base_curve.values)
        columns: dict[str, Any] = {"balance": self.balance, "maturity": self.maturity}
        columns |= {"hazard": self.hazard_scale} if flat else {"curve": self.curves().to_array()}
        for name, models in (("recovery", self.recovery_model), ("coupon", self.floating)):
            numbers = getattr(self, name)
            columns[name] = np.where(models.given, models.to_array(), numbers) if models.given.any() else numbers
        columns["amortization"] = np.array(AMORTIZATIONS, dtype=object)[self.amortization]
        if self.interest_only.any():
            columns["interest_only"] = self.interest_only
        if (self.amortization_term != self.maturity).any():
            columns["amortization_term"] = self.amortization_term
        columns["age"] = self.age
        for name in ("obligor", "sector", "rating"):
            if getattr(self, name).given.any():
                columns[name] = getattr(self, name).to_array()
        columns |= self.rare_terms()
        extra = self.extra.rename(columns={name: f"{name} (tape)" for name in RARE_TERMS if name in columns})
        return pd.concat([pd.DataFrame(columns), extra], axis=1)

    def _curve(self, row: Any) -> CreditCurve:
        return join_scale(self.base_curve[row], float(self.hazard_scale[row]))

    def __len__(self) -> int:
        return len(self.balance)

    def __getitem__(self, row: Any) -> Loan:
        term, maturity = float(self.amortization_term[row]), float(self.maturity[row])
        borrowers = float(self.borrowers[row])
        return Loan(
            balance=float(self.balance[row]),
            maturity=maturity,
            curve=self._curve(row),
            recovery=self.recovery_model[row] or float(self.recovery[row]),
            coupon=self.floating[row] or float(self.coupon[row]),
            amortization=AMORTIZATIONS[self.amortization[row]],
            interest_only=float(self.interest_only[row]),
            amortization_term=None if term == maturity else term,
            age=float(self.age[row]),
            obligor=self.obligor[row],
            sector=self.sector[row],
            rating=self.rating[row],
            borrowers=borrowers if borrowers == np.inf else int(borrowers),
            balloon_default=float(self.balloon_default[row]),
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, LoanTable)
            and all(np.array_equal(getattr(self, name), getattr(other, name)) for name in (*_FLOATS, "amortization"))
            and all(getattr(self, name) == getattr(other, name) for name in _CODED)
        )

    def __hash__(self) -> int:
        return hash(len(self))

    def __repr__(self) -> str:
        return f"LoanTable({len(self):,} loans)"


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """One beneath another. A gap makes whole numbers floats, in which long identifiers would merge."""
    stacked = pd.concat(frames, ignore_index=True)
    for name in [name for name, column in stacked.items() if column.dtype.kind == "f"]:
        parts = [frame[name] for frame in frames if name in frame]
        if any(part.dtype.kind in "iu" and (part.abs() > 2**53).any() for part in parts):
            stacked[name] = pd.concat([frame.filter([name]).astype(object) for frame in frames])[name].to_numpy()
    return stacked


def checked_hazard(curve: CreditCurve, times: FloatArray) -> FloatArray:
    """The curve's cumulative hazard, refused if it is NaN, negative or above 0 today, or falls along the last axis."""
    hazard = np.asarray(curve.cumulative_hazard(times), dtype=float)
    if (
        hazard.shape != times.shape
        or not (hazard >= -1e-12).all()
        or (hazard[times == 0] > 1e-12).any()
        or ((hazard[..., 1:] < hazard[..., :-1] * (1 - 1e-9) - 1e-12) & (np.diff(times) > 0)).any()
    ):
        raise StructraError(
            f"{type(curve).__name__}: cumulative_hazard must return one value for each time, 0 at time 0, never NaN "
            f"and never falling; up to {times.max():g} years it does not. Correct the curve."
        )
    return np.maximum(hazard, 0)
