"""The public reader."""

import datetime
import inspect
import os
from collections.abc import Mapping, Sequence
from typing import Any

from structra.deals.pool import Pool
from structra.errors import warn
from structra.io.tape.layout import TapeLayout
from structra.io.tape.options import Options
from structra.io.tape.pool import read_pool
from structra.io.tape.reading import TapeReading
from structra.market.rates import DiscountCurve, RateIndex
from structra.market.ratings import RatingScale


def read_tape(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, Any] | None = None,
    units: Mapping[str, str] | None = None,
    missing: Sequence[Any] | Mapping[str, Any] = (),
    as_of: datetime.date | str | None = None,
    skip_unreadable: bool = False,
    sheet: str | int | None = None,
    header_line: int | bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    discount: float | DiscountCurve | None = None,
    rating_scale: RatingScale | None = None,
    layout: str | os.PathLike[str] | TapeLayout | bool | None = None,
    where: Mapping[Any, Any] | None = None,
    index: float | RateIndex | Mapping[str, float | RateIndex] | None = None,
    trade_date: datetime.date | str | None = None,
    running: float | None = None,
    **terms: Any,
) -> Pool:
    """Read a pool from text, a workbook, XML or Parquet. `explain_tape` shows how.

    What the file settles needs no argument. What it leaves open is one error, which names every argument to pass.
    Paid-off and zero-balance loans are left out with a `StructraWarning`. Other columns are kept for grouping.

    Args:
        path: The file.
        columns: `{term: column}`, by name or 0-based position; `False` for a term that is not to be read. Besides
            `Pool.from_frame`'s terms there are `original_term`, `loss_given_default`, `status`, `currency`, `loan_id`,
            `report_date`, `margin`, `index_name`, `index_floor`, `coupon_floor`, `coupon_cap`, and `spreads`, which
            takes `{years: column}`.
        units: `{term: unit}` for cells that show none. Rates take `"fraction"`, `"percent"` or `"bp"`. Times take
            `"years"`, `"months"` or `"days"`. The balance takes `"ones"`, `"thousands"`, `"millions"`, `"billions"`,
            `"ten_thousands"`, `"hundred_millions"`, `"lakhs"` or `"crores"`. Dates take `"day_first"`, `"month_first"`,
            `"serial"` or a `strptime` format.
        missing: Codes that mean no value: `[999]` for all columns, or `{column: codes}`. `999` also matches `999.00`.
        as_of: The date that maturity and origination dates are counted from: a date, or text like `"2024-06-30"`. With
            a `report_date`, it picks the rows.
        skip_unreadable: Leave out rows that cannot be read, with a warning, in place of refusing the file.
        sheet: A workbook's sheet, by name or 0-based position. It is needed if several visible sheets look like tapes.
        header_line: The line of the column names, counted from 1, or `False` if there is none. By default they are
            looked for in the first 100 lines.
        encoding: A text file's encoding, such as `"cp1252"`. It is needed if two likely code pages differ on an
            obligor, a sector, a rating or a mapping's key. On another column, that draws a warning.
        separator: A text file's separator, such as `";"`.
        decimal: The decimal mark, `"."` or `","`.
        discount: The rate or curve for bootstrapping curves from CDS spreads.
        rating_scale: The curves of the `rating` column, where nothing else gives default risk.
        layout: A built-in layout's name, a layout's TOML file, or a `TapeLayout`. By default a file with the column
            names of a built-in one has it; `False` uses none.
        where: `{column: value or values}`: only the rows that have them. It comes before any row is judged.
        index: Makes the loans that have a `margin` float on it, as `Floating` takes it; or `{name: index}` for cells
            that name several, like `S+350` and `E+400`, or for an `index_name` column.
        trade_date: Makes the CDS spreads those of standard contracts, as in `bootstrap_cds`.
        running: Those contracts' fixed coupon, as in `bootstrap_cds`.
        **terms: `Pool`'s keyword arguments, and loan terms, in fractions and years. A loan term is one value for all
            loans; or `{label: value}`, looked up by the term's entry in `columns` or else by `rating`; or a function
            from a DataFrame of the loans to a value for each. It takes the place of a column with a usual name.

    Column names:
        Names are matched with case, spacing, punctuation, units and common abbreviations ignored. A name in brackets
        counts only where none of the others is found. Two columns that could be one term, and differ, are an error.

        - `balance`: Balance, Current Balance, UPB, Outstanding Principal (Principal, Notional, Par, Exposure, Amount).
        - `maturity`: Maturity, Maturity Date, Remaining Term, Months Left, Years to Maturity (End Date).
        - `original_term`: Original Term. The maturity is this less `age`.
        - `age`: Loan Age, Seasoning, Months on Book (Origination Date, Issue Date). If an age that was not asked for
          cannot be read, and no prepayment or curve depends on it, it is 0, with a warning.
        - `coupon`: Coupon, Interest Rate, Current Rate, Note Rate (Rate). Without one, the coupon is 0, with a warning
          if any other column's cells could be rates.
        - `recovery`: Recovery, Recovery Rate.
        - `loss_given_default`: LGD, Severity. The recovery is 1 less this.
        - `annual_default_rate`: Annual Default Rate, 1-Year PD, CDR.
        - `hazard`: Hazard, Hazard Rate.
        - `spreads`: 3Y, 5Y, CDS 6M. A blank or `n/a` is no quote.
        - `amortization`: Amortization, Repayment Type, with values such as Bullet, Level, Annuity and Linear. Without
          one, loans are bullets, with a warning if there is an Installment column.
        - `interest_only` and `amortization_term`: Remaining IO Term; Remaining Amortization Term. A blank means none.
        - `obligor`: Obligor, Obligor ID, Borrower ID (Borrower, Issuer, Ticker). Placeholders such as ND5 and Redacted
          are no obligor.
        - `sector`: Sector (Industry).
        - `rating`: Rating (Grade, Internal Grade).
        - `status`: Status, Loan Status.
        - `margin` and `index_floor`: Spread, Margin; Floor, SOFR Floor. They are read only with an `index`.
        - `index_name`: Index, Benchmark (Reference Rate, Base Rate), if its cells are names.
        - `coupon_floor` and `coupon_cap`: Life Floor, Rate Floor; Cap, Life Ceiling. These limit the whole coupon.
        - `loan_id` and `currency`: Loan ID, Account Number; Currency. They serve only for warnings.
        - `report_date`, `borrowers` and `balloon_default` are read only if they are asked for. Each cell of `borrowers`
          must be a whole number from 1, or `inf`. A blank `balloon_default` means none.

        Every other column stays in `pool.to_frame()`, as do the columns of labels, dates and spreads. Numbers become
        numbers, and percentages fractions; identifiers stay text, with their leading zeros. A second `Filler` becomes
        `Filler.1`, a column without a name `column 3`, and an unused column named like a term `Rating (tape)`.

    Units and numbers:
        A cell without a unit, where neither `units` nor the header gives one, takes that of the column's other cells,
        if they show one unit and are within a factor of 3 of it. One cell never settles a column's unit, and a few that
        are out of step with the rest are named. A column with no unit anywhere is read only in these cases:

        - `coupon` and `margin` are fractions if all are below 1 and at least half are below 0.1. So pass `units` for
          coupons in percent that really are below 0.1%.
        - `recovery` and `loss_given_default` are fractions if none is above 1.
        - `hazard`, `annual_default_rate` and `balloon_default` are fractions if the header is exactly the term and none
          is above 1.
        - `age` is in months if one is above 100 and the maturity is in months.
        - `balance` is in ones.

        Units may also be in German, French, Spanish, Portuguese, Italian, Dutch, Japanese, Chinese or Korean. A unit in
        a header that is not understood draws a warning. Where a workbook's number format already shows millions, the
        header's "millions" is not applied again.

        Numbers may have currency signs, thousands marks, exponents, and brackets for negatives. Whether `1,234` has a
        decimal mark is settled by `decimal`, by the rest of its column, or by the file's other columns. Otherwise it is
        an error.

    Dates:
        `maturity`, `age`, `interest_only` and `amortization_term` may be dates: `2030-02-01`, `16/08/2025`,
        `01.02.2030` (day first), `1 Feb 2030`, `Dec-2015`, `Dec-15`, `082012`, `203012`, `20300201`, `31. März 2031`,
        `令和13年3月31日`, or a spreadsheet's serial number. From `as_of`, each calendar month is a twelfth of a year,
        and each day left over is 1/365.25. A date without a day gives whole months. A two-digit year is taken within 80
        years after `as_of` and 20 before; for `age`, the reverse.

    Errors and formulas in cells:
        A cell may hold a spreadsheet's error, such as `#REF!`, or a formula with no saved value.

        - In a number or a date that every loan needs, either makes the row unreadable.
        - In `obligor`, `sector`, `rating` or `status`, either is no value, with a warning.
        - In `interest_only`, `amortization_term` or `spreads`, `#N/A` or an unsaved formula is no value, with a
          warning. Any other error is unreadable.
        - In any other column, an unsaved formula is no value, with a warning. An error is missing among numbers, and
          text otherwise; it draws a warning if a term is a function.

        `missing=["#N/A"]` says that an error means no value, and stops the warning. XlsxWriter saves 0 for a formula
        whose value it was not told. So if a workbook asks to be recalculated and all of a column's formulas are 0, they
        count as unsaved. In an xls file both kinds of cell read as blanks, with a warning only if a whole column with a
        usual name is blank.

    Other warnings:
        - Rows with too few fields, repeated loan identifiers, mixed currencies, and labels that differ only in case.
        - Loans in default, late ones above 5% of the loans, and statuses that are not understood. All are kept.
        - Other columns that show loans as gone or in default, such as MIS Status, Default Flag, Default Date or 90 Days
          Past Due. `columns={"status": False}` stops these.
        - Likely codes for no value, such as 999 months or a coupon of 99.999%, and a coupon that is 0 throughout.
        - A column that was not asked for, and that joins loans into one obligor.
        - A first floating coupon that is over a point from the file's coupon; a Floor above 4%, which may be on the
          whole coupon; and a column of floors that is not read.
    """
    options = _options(dict(locals()))
    pool = read_pool(options)
    if pool is None or options.findings.questions:
        raise options.error("\nAlso, ".join(options.findings.questions))
    for message in options.findings.warnings:
        warn(f"{options.owner}: {message}")
    return pool


def explain_tape(path: str | os.PathLike[str], **arguments: Any) -> TapeReading:
    """What `read_tape` understands of a file, what it assumes, and all that it still asks.

    Whatever is in the file, it neither raises nor warns. Start with no arguments, and answer its questions.

    Args:
        path: The file.
        **arguments: Any of `read_tape`'s.
    """
    given = inspect.signature(read_tape).bind(path, **arguments)
    given.apply_defaults()
    options = _options(given.arguments)
    return TapeReading.of(options, read_pool(options))


def _options(arguments: dict[str, Any]) -> Options:
    empty: dict[str, Any] = {name: {} for name in ("columns", "units") if arguments[name] is None}
    return Options(**arguments | empty)
