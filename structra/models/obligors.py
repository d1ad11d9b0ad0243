"""The borrowers behind a set of loans."""

import numbers
from collections.abc import Hashable
from typing import Any, final

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from structra.arrays import FloatArray, IntArray
from structra.deals.columns import group_rows
from structra.deals.table import LoanTable
from structra.errors import StructraError, show, suggest
from structra.market.curves import BalloonCurve, hazard_of, probability_of
from structra.validators import Range

_UNIFORM = Range(0, 1, "it must be from 0 to 1: pass a latent variable through its distribution function first.")


@final
@attrs.frozen(eq=False, repr=False)
class Obligors:
    """The borrowers whose default times a `DefaultModel` draws. Loans that share an `obligor` are one of them.

    They are those of every pool and loan group in the graph. A rep line is as many borrowers as it stands for, each
    with its share of the line's `balance` and with the line's other columns; only to a copula's `check` may it appear
    as one. `len(obligors)` counts them.

    Attributes:
        loans: Every loan of the graph. It has a length, and `loans[i]` is a `Loan`.
        of_loan: (loans,) each loan's borrower.
        maturity: (borrowers,) when each one's last loan matures.
        times: The rising dates, above 0, at which defaults are counted. A default time matters only through them.
    """

    loans: LoanTable
    of_loan: IntArray
    first_loans: LoanTable  # Each borrower's first, which has its curve and sector.
    maturity: FloatArray
    times: FloatArray

    @staticmethod
    def of(loans: LoanTable, times: FloatArray) -> "Obligors":
        """Merge the loans that share an obligor; refuse them if they disagree on its curve or sector."""
        loans = loans.seasoned()
        if not loans.obligor.given.any():
            return Obligors(loans, np.arange(len(loans)), loans, loans.maturity, times)
        numbered = {str(name) for name in loans.obligor.values if isinstance(name, int)}
        for name in sorted(numbered.intersection(loans.obligor.values))[:1]:
            raise StructraError(
                f'Obligor {name}: some loans give it as a number and some as the text "{name}". If they are one '
                "borrower, write it one way; if not, rename one."
            )
        of_loan, first = group_rows(np.where(loans.obligor.given, loans.obligor.codes, -1 - np.arange(len(loans))))
        leader = first[of_loan]
        differences = {
            "curve": (loans.base_curve.codes != loans.base_curve.codes[leader])
            | ~np.isclose(loans.hazard_scale, loans.hazard_scale[leader], rtol=1e-12, atol=0),
            "sector": loans.sector.codes != loans.sector.codes[leader],
        }
        for field, differs in differences.items():
            for row in np.flatnonzero(differs)[:1]:
                if field == "curve" and any(
                    isinstance(loans.base_curve[at], BalloonCurve) for at in (row, leader[row])
                ):
                    raise StructraError(
                        f"Obligor {show(loans.obligor[row])}: its loans default together, but they differ in curve, "
                        "balloon_default or, with that, maturity. Make them alike, or give them different obligors."
                    )
                raise StructraError(
                    f"Obligor {show(loans.obligor[row])}: its loans default together, but one has the {field} "
                    f"{show(getattr(loans[leader[row]], field))} and another {show(getattr(loans[row], field))}. "
                    f"Give them one {field}, or different obligors. A tape's are ignored "
                    "with columns={'obligor': False}."
                )
        maturity = np.zeros(len(first))
        np.maximum.at(maturity, of_loan, loans.maturity)
        return Obligors(loans, of_loan, loans.take(first), maturity, times)

    @property
    def sector(self) -> NDArray[np.object_]:
        """(borrowers,) each one's sector, or None."""
        return self.first_loans.sector.to_array()

    @property
    def rating(self) -> NDArray[np.object_]:
        """(borrowers,) each one's rating, or None. It is refused if one borrower's loans have different ratings."""
        labels = self.loans.rating
        return labels.take(self._telling_loans("rating", labels.codes)).to_array()

    def column(self, name: Hashable, *, fill: Any = None, by_loan: bool = False) -> NDArray[Any]:
        """(borrowers,) a column of the tapes or frames that the loans came from, or a term such as `"coupon"`.

        A borrower has the value that its loans give. If they give different values, that is refused. Names are those
        of each loan group's own `to_frame()`, so a group's name is no column.

        Args:
            name: The column, such as `"state"`.
            fill: The value of a borrower for whom no loan gives one, because the cell is blank or its pool has no such
                column. Without it, such a borrower is refused.
            by_loan: Return (loans,) instead, to combine one borrower's loans by a rule of your own, through `of_loan`.
        """
        values = self._loan_column(name)
        if not by_loan:
            values = values.iloc[self._telling_loans(name, pd.factorize(values)[0])]
        if (is_blank := values.isna()).any():
            if fill is None:
                raise StructraError(
                    f"Obligors: the column {show(name)} has no value for {is_blank.sum():,} of {len(values):,} "
                    f"{'loans' if by_loan else 'borrowers'}: their cells are blank, or their pool lacks the column or "
                    "spells it otherwise. Fill it in, or give fill=."
                )
            values = values.astype(object).where(~is_blank, fill)
        if values.dtype == object and len({isinstance(value, numbers.Number) for value in values.unique()}) > 1:
            raise StructraError(
                f'Obligors: the column {show(name)} holds both numbers and other values, so that 7 and "7" would '
                "differ. Give it one type in every pool, and fill that type too."
            )
        return values.infer_objects().to_numpy(copy=True)

    def _loan_column(self, name: Hashable) -> pd.Series:
        frame = self.loans.extra if isinstance(name, Hashable) and name in self.loans.extra else self.loans.to_frame()
        if not isinstance(name, Hashable) or name not in frame:
            raise StructraError(f"Obligors: no pool has the column {show(name)}. {suggest(name, frame.columns[::-1])}")
        values = frame[name]
        if values.dtype.kind != "O":
            return values
        # As in a sector or a rating, empty text is no label: such borrowers must not become one group.
        blanks = [value for value in values.unique() if isinstance(value, str) and not value.strip()]
        return values.mask(values.isin(blanks)) if blanks else values

    def _telling_loans(self, name: Hashable, codes: IntArray) -> IntArray:
        """For each borrower, a loan that has a value, if any has. `codes` number the values, with −1 for none."""
        rows, given = np.empty(len(self), dtype=np.int64), np.flatnonzero(codes >= 0)
        rows[self.of_loan] = np.arange(len(codes))
        rows[self.of_loan[given]] = given
        for row in given[codes[given] != codes[rows[self.of_loan[given]]]][:1]:
            one, other = self._loan_column(name).iloc[[row, rows[self.of_loan[row]]]]
            raise StructraError(
                f"Obligor {show(self.loans.obligor[row])}: the model asks for its {name}, but one of its loans has "
                f"{show(one)} and another {show(other)}. Make them agree, or have the model choose from "
                f"obligors.column({show(name)}, by_loan=True)."
            )
        return rows

    def default_probability(self, times: FloatArray) -> FloatArray:
        """(borrowers, m): each one's F(t), for times of shape (m,) or (borrowers, m)."""
        return probability_of(self.first_loans.cumulative_hazard(np.atleast_1d(np.asarray(times, dtype=float))))

    def default_times(self, uniforms: FloatArray) -> FloatArray:
        """F⁻¹(u) for uniforms of shape (size, borrowers); infinite where that is after the last of `times`.

        A low uniform is an early default. Between `times` the hazard is taken as flat, so the period of each default,
        and whether it comes before the borrower's maturity, is exact.
        """
        uniforms = _UNIFORM.check_array("Obligors.default_times", "uniforms", uniforms)
        if uniforms.shape[1:] != (len(self),):
            raise StructraError(
                f"Obligors.default_times: uniforms has shape {uniforms.shape}; it must be (size, {len(self)}), with a "
                "column for each borrower. There are len(obligors) of them."
            )
        result = np.empty(uniforms.shape)
        levels, hazards = hazard_of(uniforms), self.first_loans.cumulative_hazard
        knots = np.sort(np.column_stack([np.tile(np.append(0.0, self.times), (len(self), 1)), self.maturity]))
        for i, (knot, hazard) in enumerate(zip(knots, hazards(knots), strict=True)):
            after = np.clip(np.searchsorted(hazard, levels[:, i]), 1, len(knot) - 1)
            with np.errstate(invalid="ignore", divide="ignore"):
                part = (levels[:, i] - hazard[after - 1]) / (hazard[after] - hazard[after - 1])
            inside = knot[after - 1] + np.clip(np.nan_to_num(part), 1e-6, 1) * (knot[after] - knot[after - 1])
            result[:, i] = np.where(levels[:, i] <= hazard[-1], inside, np.inf) if hazard[-1] else np.inf
        return result

    def __len__(self) -> int:
        return len(self.first_loans)

    def __repr__(self) -> str:
        return f"Obligors({len(self):,} borrowers of {len(self.loans):,} loans)"
