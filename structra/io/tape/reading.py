"""A reading of a tape, for a person to check."""

import re
import textwrap
from collections.abc import Callable
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.deals.pool import Pool
from structra.deals.table import LoanTable
from structra.errors import printable
from structra.io.tape.grid import count_of
from structra.io.tape.options import Options

_WIDTH = 100


@final
@attrs.frozen(eq=False, repr=False, kw_only=True)
class TapeReading:
    """What `read_tape` makes of a file, as `explain_tape` returns it. Print it.

    Attributes:
        file: The file's name.
        pool: The pool; None while there are `questions`.
        layout: The name of its layout, if it has one.
        terms: For each term that has a column: that `column`, its `unit`, and `why`.
        assumed: What neither the file nor the arguments said.
        left_out: How many rows, by reason.
        totals: The `loans`, their `balance`, and the means by balance of the fixed `coupon`, any floating `margin` and
            the `maturity` in years, to check against the seller's. Empty while a question bears on them.
        warnings: What `read_tape` would warn of.
        questions: All that is unsettled, each with the argument that settles it.
    """

    file: str
    pool: Pool | None
    layout: str | None
    terms: pd.DataFrame
    assumed: tuple[str, ...]
    left_out: dict[str, int]
    totals: dict[str, float]
    warnings: tuple[str, ...]
    questions: tuple[str, ...]

    @staticmethod
    def of(options: Options, pool: Pool | None) -> "TapeReading":
        found, rows = options.findings, {}
        for key, (column, why) in found.columns.items():
            unit, reason = found.units.get(key, ("", ""))
            rows[key if isinstance(key, str) else f"spread, {key:g} years"] = (
                column,
                unit,
                "; ".join(filter(None, (why, reason))),
            )
        terms = pd.DataFrame.from_dict(rows, orient="index", columns=["column", "unit", "why"]).rename_axis("term")
        return TapeReading(
            file=options.path.name,
            pool=None if found.questions else pool,
            layout=found.layout,
            terms=terms,
            assumed=tuple(found.assumed),
            left_out=dict(found.left_out),
            totals={} if pool is None else _totals(pool.loans),
            warnings=tuple(found.warnings),
            questions=tuple(found.questions),
        )

    def to_text(self, spell: Callable[[str], str] = str) -> str:
        """`spell` rewrites the messages' remedies, as for TOML."""
        lines = [printable(f'Tape "{self.file}"' + (f', in the layout "{self.layout}"' if self.layout else ""))]
        if len(self.terms):
            cells = [
                ["term", *self.terms.columns],
                *([printable(cell) for cell in row] for row in self.terms.itertuples()),
            ]
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)]
        sections = {
            "Totals": [self._totals_text()] if self.totals else [],
            "Rows left out": [f"{reason}: {count:,}" for reason, count in self.left_out.items()],
            "Assumed": self.assumed,
            "Warnings": self.warnings,
            "Open questions": self.questions,
        }
        for title, items in sections.items():
            lines += ["", title] * bool(items)
            for item in items:
                for number, line in enumerate(spell(item).split("\n")):
                    lead = "    " if number else "- "
                    lines += textwrap.wrap(
                        printable(line.strip()),
                        _WIDTH,
                        initial_indent=lead,
                        subsequent_indent=" " * len(lead),
                        break_long_words=False,
                        break_on_hyphens=False,
                    )
        return "\n".join(lines)

    def _totals_text(self) -> str:
        totals = self.totals
        parts = [count_of(totals["loans"], "loan"), f"balance {totals['balance']:,.2f}"]
        parts += [f"mean {name} {totals[name]:.4%}" for name in ("coupon", "margin") if name in totals]
        return ", ".join([*parts, f"mean term {12 * totals['maturity']:.2f} months"])

    def __repr__(self) -> str:
        return self.to_text()


def _totals(loans: LoanTable) -> dict[str, float]:
    totals: dict[str, Any] = {"loans": len(loans), "balance": float(loans.balance.sum())}
    floats = loans.floating.given
    margins = np.array([*(coupon.margin for coupon in loans.floating.values), 0.0])[loans.floating.codes]
    for name, values, rows in (("coupon", loans.coupon, ~floats), ("margin", margins, floats)):
        if rows.any():
            totals[name] = float(np.average(values[rows], weights=loans.balance[rows]))
    return totals | {"maturity": float(np.average(loans.maturity, weights=loans.balance))}


def as_toml(message: str) -> str:
    """A message with its remedies spelled as in a deal file, and not in Python."""

    def table(found: re.Match[str]) -> str:
        name = found[1] if found[1] in ("columns", "units", "missing", "where", "index") else f"lookup.{found[1]}"
        entries = re.sub(r'("[^"]*")|: ', lambda part: part[1] or " = ", found[2])
        bare_keys = re.sub(r'"(\w+)" = ', r"\1 = ", entries, flags=re.ASCII)
        return f"{name} = {{ {bare_keys} }}"

    message = re.sub(r"=RatingScale\.(?:from_)?(\w+)\(\)", r' = "\1"', message)
    message = re.sub(r'\b(\w+)=\{((?:"[^"]*"|\{[^{}]*\}|[^{}"])*)\}', table, message)
    return re.sub(r"(?<=\w)=(True|False)\b", lambda found: f" = {found[1].lower()}", message)
