"""The decrement table of a prospectus: balances by date and speed, and average lives."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.deals.flows import DUST
from structra.engine.assumptions import DEAL
from structra.engine.legal_finals import check_legal_finals
from structra.engine.results.cash_flows import CashFlows, average_life
from structra.errors import StructraError, printable, show
from structra.pricing.bonds.speeds import Loss, Speeds, at_speed, flows_of, labelled_speeds, to_maturity
from structra.validators import FLAG, NAME, Instance, OneOf, Whole, in_order

_OWNER = "decrement_table"
_COMBINATIONS = Instance(Mapping, 'a mapping from a new name to tranches, like {"AB": ["A", "B"]}')


@final
@attrs.frozen(eq=False, repr=False)
class DecrementTable:
    """Both frames have a column for each tranche and speed. `table["A"]` is one tranche's `balances`.

    Attributes:
        balances: The fraction of the first balance, or of a strip's notional, that is left after each date.
        lives: The average lives in years, in the rows `"to maturity"` and `"to call"`.
    """

    balances: pd.DataFrame
    lives: pd.DataFrame

    def to_text(self, tranche: str | None = None, *, decimals: int = 0) -> str:
        """As a prospectus prints one tranche, or all: in percent, with `*` for a balance that rounds to 0."""
        Whole(0, 10).check("DecrementTable", "decimals", decimals)
        if tranche is None:
            return "\n\n".join(self.to_text(name, decimals=decimals) for name in self._tranches)
        rows = self.printed_balances(tranche, decimals)
        rows.index = [f"{at:%Y-%m-%d}" if isinstance(at, pd.Timestamp) else f"{at:.2f}" for at in rows.index]
        lives = self.lives[tranche].map("{:.2f}".format).rename("life {}".format)
        return pd.concat([rows, lives]).rename_axis(columns=printable(tranche)).to_string()

    def printed_balances(self, tranche: str, decimals: int = 0) -> pd.DataFrame:
        """A tranche's balances as text, down to the first date on which it is repaid at every speed."""

        def percent(fraction: float) -> str:
            text = f"{100 * fraction + 1e-9:.{decimals}f}"
            return "*" if fraction > 0 and not float(text) else text

        balances = self[tranche]
        return balances.iloc[: np.flatnonzero(balances.to_numpy().any(axis=1))[-1] + 2].map(percent)

    @property
    def _tranches(self) -> list[str]:
        return list(self.balances.columns.unique("tranche"))

    def __getitem__(self, tranche: str) -> pd.DataFrame:
        return self.balances[OneOf(self._tranches).check("DecrementTable", "the tranche", tranche)]

    __iter__ = None

    def __repr__(self) -> str:
        return self.to_text()


def decrement_table(
    deal: Deal,
    speeds: Speeds,
    unit: str | None = None,
    *,
    every: int = 1,
    to_call: bool = False,
    loss: Loss = None,
    combinations: Mapping[str, Sequence[str]] | None = None,
) -> DecrementTable:
    """Each tranche's balance by date and prepayment speed, with its average life to maturity and to call.

    Args:
        deal: The speeds replace those of all its loans, and of the loans beneath it.
        speeds: Numbers in `unit`; or `Prepayment`s; or `{label: Prepayment}`, or `{label: {group: Prepayment}}`.
        unit: `"psa"`, `"abs"`, `"psj"`, `"cpr"` or `"smm"`, as the `Prepayment` method of that name takes it.
        every: Show one payment date in so many, such as 12 for a monthly deal's years.
        to_call: Whether the balances assume that the deal is called as soon as it can be.
        loss: A `CreditCurve` or a `CumulativeLoss` for all loans. By default, as in a prospectus, none defaults.
        combinations: More columns, for exchangeable classes: each is the sum of the tranches that it lists.
    """
    DEAL.check(_OWNER, "deal", deal)
    FLAG.check(_OWNER, "to_call", to_call)
    periods = deal.timetable.periods
    shown = np.unique(np.append(np.arange(0, periods, Whole(1).check(_OWNER, "every", every)), periods))
    classes, labelled = _classes(deal, combinations), labelled_speeds(_OWNER, speeds, unit)
    check_legal_finals(_OWNER, [deal])
    balances, lives = {}, {}
    for label, speed in labelled.items():
        callable_deal = at_speed(_OWNER, deal, speed, loss)
        uncalled, called = to_maturity(callable_deal), flows_of(_OWNER, callable_deal)
        runs = (called if uncalled is callable_deal else flows_of(_OWNER, uncalled), called)
        for name, members in classes.items():
            (to_end, whole_life), (to_sale, called_life) = (_decrement(deal, flows, members) for flows in runs)
            balances[name, label], lives[name, label] = (
                (to_sale if to_call else to_end)[shown],
                (whole_life, called_life),
            )
    columns = pd.MultiIndex.from_tuples(
        [(name, label) for name in classes for label in labelled], names=["tranche", "speed"]
    )
    index = (
        pd.DatetimeIndex(deal.timetable.paid, name="date") if deal.payment_dates else pd.Index(deal.dates, name="time")
    )
    left = pd.DataFrame(np.column_stack([balances[column] for column in columns]), index[shown], columns)
    left.attrs = {"unit": unit and unit.lower(), "to_call": bool(to_call), "has_loss": loss is not None}
    return DecrementTable(
        left,
        pd.DataFrame(np.column_stack([lives[column] for column in columns]), ["to maturity", "to call"], columns),
    )


def _classes(deal: Deal, combinations: Any) -> dict[str, tuple[str, ...]]:
    classes: dict[str, tuple[str, ...]] = {tranche.name: (tranche.name,) for tranche in deal.tranches}
    for name, listed in _COMBINATIONS.check(
        _OWNER, "combinations", {} if combinations is None else combinations
    ).items():
        members = in_order(_OWNER, listed)
        strips = {bool(deal.tranches[deal.position(member)].notional) for member in members}
        if NAME.check(_OWNER, "a combination's name", name) in classes:
            raise StructraError(f'{_OWNER}: a combination is named "{name}", like a tranche. Rename it.')
        if len(strips) != 1 or len(set(members)) < len(members):
            raise StructraError(
                f'{_OWNER}: the combination "{name}" lists {show(listed)}. List each tranche once, and either strips '
                "or tranches with balances, not both."
            )
        classes[name] = members
    return classes


def _decrement(deal: Deal, flows: CashFlows, members: Sequence[str]) -> tuple[FloatArray, float]:
    """The fraction left at the closing and after each period, and the average life."""
    parts, face = [flows.columns[deal.node(name)] for name in members], sum(deal.faces[name] for name in members)
    total = {name: np.sum([part[name] for part in parts], axis=0)[:, None] for name in parts[0]}
    left = np.append(face, total.get("notional", total["balance"]))
    return left * (left > DUST * deal.pool.balance) / face, float(average_life(deal.dates[1:], total, face)[0])
