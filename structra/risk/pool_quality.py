"""The figures by which a CLO's indenture judges its pool."""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from structra.arrays import FloatArray, IntArray
from structra.deals.columns import Coded, group_rows
from structra.deals.pool import Pool
from structra.deals.table import LoanTable
from structra.errors import StructraError, show, suggest, warn
from structra.market.notches import MOODYS_NOTCHES, find_rating
from structra.market.rating_tables import RATING_FACTORS
from structra.risk.scheduled_lives import scheduled_lives
from structra.validators import NAME, NON_NEGATIVE, POSITIVE, Instance, Whole

_OWNER = "pool_quality"
_FACTORS = dict(zip(MOODYS_NOTCHES, RATING_FACTORS, strict=True))
# An industry's score for its units. It is linear between these, and flat after the last.
_DIVERSITY = {1: 1.0, 3: 2.0, 6: 3.0, 10: 4.0, 20: 5.0}


def pool_quality(
    pool: Pool,
    *,
    industry: Hashable = "sector",
    frequency: int = 12,
    rating_factors: Mapping[str, float] | None = None,
    diversity_table: Mapping[float, float] | None = None,
) -> pd.Series:
    """The pool's `balance`, counts of `obligors` and `industries`, and its collateral quality.

    Averages are weighted by balance, and a rep line counts as its borrowers. A figure is NaN if no loan has the label
    that it needs, and NaN with a warning if only some do.

    - `rating_factor`: the weighted average rating factor, or WARF.
    - `diversity_score`: an obligor is one unit, or its share of one if it owes less than the average. An industry's
      units, rounded to a tenth, give it a score by `diversity_table`. The scores are added, and not rounded.
    - `spread`: the mean margin of the floating loans, with nothing for floors.
    - `fixed_coupon`: the mean coupon of the other loans.
    - `wal`: the scheduled life of today's loans, with no prepayment or purchases.
    - `floating_share`, `largest_obligor` and `largest_industry`: shares of the balance.

    Args:
        pool: A pool of loans.
        industry: The column of `pool.to_frame()` that has the industries.
        frequency: The payments a year of the loans that amortise.
        rating_factors: `{rating: factor}`, in place of the usual ones from 1 for Aaa to 10,000 for Ca.
        diversity_table: `{units: score}` for one industry, joined by straight lines from 0 and flat after the last. By
            default `{1: 1, 3: 2, 6: 3, 10: 4, 20: 5}`. That last point, and the rounding of the units, are unchecked
            against an indenture.
    """
    loans, frequency = _loans(_OWNER, pool), Whole(1, 365).check(_OWNER, "frequency", frequency)
    industries, obligor = _labels(_OWNER, "industry", pool, industry), _obligor_numbers(loans)
    table = _checked("diversity_table", _DIVERSITY if diversity_table is None else diversity_table, POSITIVE)
    par, count = np.bincount(obligor, loans.balance), np.empty(obligor.max() + 1)
    count[obligor] = loans.borrowers
    floats, diversity = loans.floating.given, dict.fromkeys(("industries", "diversity_score", "largest"), math.nan)
    if _all_have(industries.given, f"value of {show(industry)}", "diversity_score"):
        diversity = {
            "industries": len(np.unique(industries.codes)),
            "diversity_score": _diversity(par / count, count, _industry_of(loans, obligor, industries), table),
            "largest": np.bincount(industries.codes, loans.balance).max() / pool.balance,
        }
    figures = {
        "balance": pool.balance,
        "obligors": count.sum(),
        "industries": diversity["industries"],
        "rating_factor": _rating_factor(loans, rating_factors),
        "diversity_score": diversity["diversity_score"],
        "spread": _mean(_margins(loans), loans.balance * floats),
        "fixed_coupon": _mean(loans.coupon, loans.balance * ~floats),
        "floating_share": _mean(floats, loans.balance),
        "wal": _mean(scheduled_lives(loans, frequency), loans.balance),
        "largest_obligor": (par / count).max() / pool.balance,
        "largest_industry": diversity["largest"],
    }
    return pd.Series(figures, dtype=float, name="pool")


def concentrations(pool: Pool, by: Hashable = "obligor", *, largest: int = 10) -> pd.DataFrame:
    """The `largest` obligors, or values of another column, with their `loans`, `balance`, `share` and running total.

    A loan without an obligor is its own, named by its position, like `"pool[7]"`, and a rep line shows one of its
    borrowers. In another column, the loans without a value are `"missing"`.

    Args:
        pool: A pool of loans.
        by: A column of `pool.to_frame()`, such as `"sector"`.
        largest: How many rows to give.
    """
    owner = "concentrations"
    loans, largest = _loans(owner, pool), Whole(1).check(owner, "largest", largest)
    labels = _labels(owner, "by", pool, by)
    if by == "obligor":
        codes, amounts = _obligor_numbers(loans), loans.balance / loans.borrowers
    else:
        codes, amounts = group_rows(labels.codes)[0], loans.balance
    balance, a_loan = np.bincount(codes, amounts), np.empty(codes.max() + 1, dtype=np.int64)
    a_loan[codes] = np.arange(len(codes))
    top = np.argsort(-balance, kind="stable")[:largest]
    names = [
        labels[row] if labels.codes[row] >= 0 else f"pool[{row}]" if by == "obligor" else "missing"
        for row in a_loan[top]
    ]
    share = balance[top] / pool.balance
    table = {"loans": np.bincount(codes)[top], "balance": balance[top], "share": share}
    return pd.DataFrame(table | {"cumulative_share": share.cumsum()}, pd.Index(names, name=by))


def _loans(owner: str, pool: Pool) -> LoanTable:
    if Instance(Pool, "a Pool, such as deal.pool").check(owner, "pool", pool).holdings:
        raise StructraError(
            f"{owner}: this pool holds tranches, which have no obligor, rating or industry. Give a pool of loans."
        )
    return pool.loans


def _labels(owner: str, field: str, pool: Pool, name: Hashable) -> Coded:
    if Instance(Hashable, "one column's name").check(owner, field, name) in ("obligor", "sector", "rating"):
        return getattr(pool.loans, str(name))  # type: ignore[no-any-return]
    frame = pool.loans.extra if name in pool.loans.extra and name != "group" else pool.to_frame()
    if name not in frame:
        raise StructraError(f"{owner}: {field} is {show(name)}, which is no column. {suggest(name, frame.columns)}")
    return Coded.of_labels(frame[name])


def _obligor_numbers(loans: LoanTable) -> IntArray:
    return group_rows(np.where(loans.obligor.given, loans.obligor.codes, -1 - np.arange(len(loans))))[0]


def _mean(values: Any, weights: FloatArray) -> float:
    return float(np.average(values, weights=weights)) if weights.any() else math.nan


def _checked(field: str, table: Any, keys: Any) -> dict[Any, float]:
    if not isinstance(table, Mapping) or not table:
        raise StructraError(f"{_OWNER}: {field} is {show(table)}; give a mapping to numbers, or leave it out.")
    return {
        keys.check(_OWNER, f"a key of {field}", key): NON_NEGATIVE.check(_OWNER, f"{field}[{show(key)}]", value)
        for key, value in table.items()
    }


def _all_have(given: np.ndarray, label: str, figure: str) -> bool:
    if given.any() and not given.all():
        warn(
            f"{_OWNER}: {np.count_nonzero(~given):,} of {len(given):,} loans have no {label}, the first at position "
            f"{np.argmin(given)}, so {figure} is NaN. Fill it in."
        )
    return bool(given.all())


def _rating_factor(loans: LoanTable, given: Mapping[str, float] | None) -> float:
    factors = _FACTORS if given is None else _checked("rating_factors", given, NAME)
    if not _all_have(loans.rating.given, "rating", "rating_factor"):
        return math.nan
    labels = loans.rating.values.tolist()
    names: list[Any] = [find_rating(label, factors) for label in labels]
    if None in names:
        warn(
            f"{_OWNER}: the rating {show(labels[names.index(None)])} has no factor, so rating_factor is NaN. "
            "Give notched ratings, or your own rating_factors."
        )
        return math.nan
    if given is None and all(re.fullmatch("[ABC]", label) for label in labels):
        warn(
            f"{_OWNER}: the ratings {show(sorted(labels))} may be a lender's own grades, but were read as S&P's. "
            "Give rating_factors to settle it."
        )
    return _mean(np.array([factors[name] for name in names])[loans.rating.codes], loans.balance)


def _industry_of(loans: LoanTable, obligor: IntArray, industries: Coded) -> IntArray:
    found = np.empty(obligor.max() + 1, dtype=np.int64)
    found[obligor] = industries.codes
    for row in np.flatnonzero(found[obligor] != industries.codes)[:1]:
        raise StructraError(
            f"{_OWNER}: obligor {show(loans.obligor[row])} is in two industries, {show(industries[row])} and "
            f"{show(industries.values[found[obligor[row]]])}. Give its loans one."
        )
    return found


def _diversity(par: FloatArray, count: FloatArray, industry: IntArray, table: dict[float, float]) -> float:
    """`count` obligors each owe `par`. A granular line makes the average par 0, and so every obligor a whole unit."""
    units = count if np.isinf(count).any() else count * np.minimum(par / np.average(par, weights=count), 1)
    tenths = np.floor(10 * np.bincount(industry, units) + 0.5 + 1e-9) / 10
    points, scores = np.array([(0, 0), *sorted(table.items())]).T
    return float(np.interp(np.minimum(tenths, points[-1]), points, scores).sum())


def _margins(loans: LoanTable) -> FloatArray:
    margins = [coupon.margin if coupon.multiplier == 1 else math.nan for coupon in loans.floating.values]
    if np.isnan(margins).any():
        warn(f"{_OWNER}: a floating coupon has a multiplier, so its margin is no spread and spread is NaN.")
    return np.array([*margins, 0.0])[loans.floating.codes]
