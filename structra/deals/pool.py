"""A pool: loans or groups of them, holdings of other deals' tranches, and how the loans are serviced."""

import collections
import datetime
from collections.abc import Hashable, Iterable
from typing import Any, final

import attrs
import numpy as np
import pandas as pd
from attrs.validators import optional

from structra.deals.columns import Coded
from structra.deals.frames import meant_term, table_from_frame
from structra.deals.loan import Loan
from structra.deals.table import LoanTable
from structra.deals.tranche import Holding
from structra.errors import StructraError, show, suggest, warn
from structra.market.prepayment import Prepayment
from structra.market.prepayment_model import PrepaymentModel, check_model
from structra.market.ratings import RatingScale
from structra.validators import COUPON, DATE, FLAG, NAME, YEARS, Instance, Whole, to_date

MAX_LOANS = 50_000_000
SERVICING_TERMS = ("prepayment", "servicing", "recovery_lag", "advances", "standard_formulas")
_GROUP_TERMS = (*SERVICING_TERMS, "cutoff", "prefunding_rate")
POOL_TERMS = (*_GROUP_TERMS, "name")

_PREPAYMENT = Instance(
    (Prepayment, PrepaymentModel),
    "a Prepayment, such as Prepayment.psa(150) or Prepayment.cpr(0.06), or a PrepaymentModel",
)


@final
@attrs.frozen
class Assets:
    """What a pool owns. Where it has `groups`, `loans` are all of theirs, in order."""

    loans: LoanTable
    holdings: tuple[Holding, ...] = ()
    groups: tuple["Pool", ...] = ()


def _as_assets(assets: "Assets | Iterable[Loan | Holding | Pool]") -> Assets:
    if isinstance(assets, Assets):
        return assets
    if isinstance(assets, pd.DataFrame) or not isinstance(assets, Iterable):
        raise StructraError(
            f"Pool: assets is a {type(assets).__name__}; it must be a list of loans and tranches. "
            "For a DataFrame, use Pool.from_frame."
        )
    items: list[Any] = list(assets)
    for position, item in enumerate(items):
        if not isinstance(item, Loan | Holding | Pool):
            raise StructraError(
                f"Pool: the asset at position {position} is {show(item)}; it must be a Loan, or a deal's tranche "
                'written as deal["mezzanine"], or a Pool of loans.'
            )
        if isinstance(item, Pool) and (item.holdings or item.assets.groups):
            raise StructraError(
                f"Pool: the group at position {position} holds tranches or groups, and a group holds only loans. "
                "List what it holds in the outer pool."
            )
    loans, groups = (
        [item for item in items if isinstance(item, Loan)],
        [item for item in items if isinstance(item, Pool)],
    )
    if loans and groups:
        raise StructraError("Pool: assets has both loans and pools. Put those loans in a Pool of their own.")
    table = LoanTable.concatenate([group.loans for group in groups]) if groups else LoanTable.of(loans)
    return Assets(table, tuple(item for item in items if isinstance(item, Holding)), tuple(groups))


@final
@attrs.frozen(repr=False)
class Pool:
    """The assets of a deal, and the terms on which its loans are serviced.

    A pool that two deals use is two sets of borrowers, except for loans that name an `obligor`. Every term but `assets`
    applies to the loans only, and not to tranches that the pool holds.

    Attributes:
        assets: Loans, other deals' tranches (`deal["mezzanine"]`), or both. In place of loans, it may list pools of
            them. Those are loan groups: each keeps its own terms, and a term of the outer pool serves them all.
        prepayment: How fast the loans prepay: a `Prepayment` speed, or a `PrepaymentModel` that follows rates.
        servicing: A yearly fee on the balance of the loans that pay. It comes out of their combined interest, so 0%
            loans may be among them. In a period that earns less than the fee, the servicer takes what there is.
        recovery_lag: Years from a default to its recovery and loss, as a whole number of the deal's periods. A short
            period at the last maturity counts as one. Without `standard_formulas`, the deal's dates run on for the lag
            after its last loan matures, but each scenario ends as soon as no loan awaits liquidation. If the deal has
            an earlier `maturity`, the loans that are waiting are liquidated then.
        advances: Whether the servicer pays a defaulted loan's interest and scheduled principal during the lag. A
            balloon is never advanced. Without a lag it draws a warning.
        standard_formulas: Follow the Bond Market Association's Standard Formulas. Prepayments are then a share of the
            balance before the period's defaults, and no loan defaults within `recovery_lag` of its maturity.
        cutoff: The date of the loans' balances, ages and curves, in a deal with `payment_dates`. The first payment
            takes all that they pay from then to the end of the month before it; without a cut-off, it takes one period.
            A month's last day means the close of that day, and a day in mid-month collects the remaining part of that
            month's payments.
        prefunding_rate: For loans that are bought after the closing, at their `cutoff`: the yearly rate that their
            price earns until then. That cash counts in the pool's balance.
        name: A loan group's name; by default its number, from "1".
    """

    assets: Assets = attrs.field(converter=_as_assets)
    prepayment: Prepayment | PrepaymentModel | None = attrs.field(
        default=None, kw_only=True, validator=optional(_PREPAYMENT)
    )
    servicing: float = attrs.field(default=0.0, kw_only=True, validator=COUPON)
    recovery_lag: float = attrs.field(default=0.0, kw_only=True, validator=YEARS)
    advances: bool = attrs.field(default=False, kw_only=True, validator=FLAG)
    standard_formulas: bool = attrs.field(default=False, kw_only=True, validator=FLAG)
    cutoff: datetime.date | None = attrs.field(default=None, kw_only=True, converter=to_date, validator=optional(DATE))
    prefunding_rate: float | None = attrs.field(default=None, kw_only=True, validator=optional(COUPON))
    name: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    _groups: dict[str, "Pool"] = attrs.field(init=False, eq=False, factory=dict)

    def __attrs_post_init__(self) -> None:
        if not len(self):
            raise StructraError("Pool: it is empty. Give it at least one loan or tranche.")
        held: collections.Counter[str] = collections.Counter()
        for holding in self.holdings:
            held[holding.node] += holding.fraction  # type: ignore[assignment]
            if held[holding.node] > 1 + 1e-9:
                raise StructraError(
                    f'Pool: it holds {held[holding.node]:g} times "{holding.node}"; it cannot hold more than all of a '
                    "tranche. List it once, or hold fractions such as 0.5 * deal[...]."
                )
        if not len(self.loans) and not self.balance:
            raise StructraError("Pool: it holds only interest-only strips, and so has no balance. Add another asset.")
        for term in _GROUP_TERMS:
            if getattr(self, term) and not len(self.loans):
                raise StructraError(
                    f"Pool: {term} is {show(getattr(self, term))}, but it applies to loans and this pool holds only "
                    "tranches. Set it on the pools beneath."
                )
        if self.assets.groups:
            return self._resolve_groups()
        if isinstance(self.prepayment, PrepaymentModel):
            self._check_prepayment_model(self.prepayment)
        if self.prefunding_rate is not None and self.cutoff is None:
            raise StructraError(
                f"Pool: prefunding_rate is {self.prefunding_rate:g}, but no cutoff says when the loans are bought. "
                "Add one."
            )
        if self.servicing and not self.loans.floating.given.any():
            coupon = np.average(self.loans.coupon, weights=self.loans.balance)
            if self.servicing > coupon + 1e-12:
                raise StructraError(
                    f"Pool: servicing is {self.servicing:g}, more than the loans' mean coupon of {coupon:g}. "
                    "Lower it, or give the loans their gross coupons."
                )
        if self.advances and not self.recovery_lag:
            warn(
                "Pool: advances is True, but recovery_lag is 0, so nothing is advanced beyond the interest of the "
                "period of default. Give a recovery_lag, or leave advances out."
            )

    def _check_prepayment_model(self, model: PrepaymentModel) -> None:
        check_model("Pool", model)
        floats = self.loans.floating.given.any()
        faults = {
            "advances, which follow a schedule of their own. Leave them out": self.advances,
            "standard_formulas, which define only given speeds. Leave them out": self.standard_formulas,
            "floating loans, with no coupon to refinance. Make them a group with a Prepayment": floats,
        }
        for fault in (fault for fault, is_so in faults.items() if is_so):
            raise StructraError(f"Pool: prepayment is {show(model)}, which follows rates, but the pool has {fault}.")

    def _resolve_groups(self) -> None:
        shared = {term: getattr(self, term) for term in _GROUP_TERMS if _is_set(self, term)}
        for number, group in enumerate(self.assets.groups, 1):
            name = group.name or str(number)
            if name in self._groups:
                raise StructraError(f'Pool: two groups are named "{name}". Give each its own name.')
            for term, value in shared.items():
                if _is_set(group, term) and getattr(group, term) != value:
                    raise StructraError(
                        f'Pool: {term} is {value}, but its group "{name}" has its own, {getattr(group, term)}. '
                        "Set it in one place only; with_assumptions changes the prepayment of every group."
                    )
            self._groups[name] = attrs.evolve(group, **shared) if shared else group

    @staticmethod
    def repeat(loan: Loan, count: int, **terms: Any) -> "Pool":
        """A pool of identical loans. They are separate borrowers, unless the loan has an `obligor`.

        Args:
            loan: The terms of each.
            count: How many there are.
            **terms: `Pool`'s keyword arguments.
        """
        Instance(Loan, "a Loan").check("Pool.repeat", "loan", loan)
        Whole(1, MAX_LOANS).check("Pool.repeat", "count", count)
        return Pool(Assets(LoanTable.of([loan]).take(np.zeros(count, dtype=np.int64))), **terms)

    @staticmethod
    def from_frame(frame: pd.DataFrame, *, rating_scale: RatingScale | None = None, **terms: Any) -> "Pool":
        """A pool with a loan for each row of a DataFrame. It guesses nothing; `read_tape` reads other people's files.

        Args:
            frame: Its columns are named like `Loan`'s fields, in fractions and years. Default risk is one of `hazard`,
                `annual_default_rate` and `curve`, or else `rating`. Other columns are kept as labels, for grouping. A
                column named like a term of the whole pool, such as `servicing`, is only a label too, and draws a
                warning unless that term is passed. A `borrowers` column of text, or of integers up to 4, is taken to
                count co-borrowers: it stays a label, with a warning.
            rating_scale: The curves of the `rating` column, where that gives the default risk.
            **terms: `Pool`'s keyword arguments, and one value for all loans of any column that the frame lacks.
        """
        pool_terms = {name: terms.pop(name) for name in POOL_TERMS if name in terms}
        loans = table_from_frame("Pool.from_frame", frame, terms, rating_scale)
        for column in loans.extra:
            if (term := meant_term(column)) in SERVICING_TERMS and term not in pool_terms:
                warn(
                    f"Pool.from_frame: the column {show(column)} is kept as a label and changes no cash flow, because "
                    f"{term} is one term for the whole pool. Pass {term}=, or rename the column."
                )
        return Pool(Assets(loans), **pool_terms)

    @property
    def loans(self) -> LoanTable:
        return self.assets.loans

    @property
    def holdings(self) -> tuple[Holding, ...]:
        return self.assets.holdings

    @property
    def groups(self) -> dict[str, "Pool"]:
        """Its loan groups by name, each with all the terms that apply to it. A plain pool of loans is its one group."""
        return dict(self._groups) or ({self.name or "1": self} if len(self.loans) else {})

    def with_loans(self, loans: LoanTable) -> "Pool":
        """The same pool, with each loan replaced by its row of `loans`."""
        groups, start = [], 0
        for group in self.assets.groups:
            groups.append(group.with_loans(loans.take(np.arange(start, start := start + len(group)))))
        return attrs.evolve(self, assets=Assets(loans, self.holdings, tuple(groups)))

    @property
    def balance(self) -> float:
        """The total of the loans and the holdings."""
        return float(self.loans.balance.sum()) + sum(holding.balance for holding in self.holdings)

    def to_frame(self) -> pd.DataFrame:
        """A row for each loan, as `from_frame` takes them; then a row for each holding, named under `holding`.

        A pool of groups has their names under `group`.
        """
        frame = self.loans.to_frame()
        if self._groups:
            frame = frame.rename(columns={"group": "group (tape)"})
            frame["group"] = np.repeat(list(self._groups), [len(group) for group in self._groups.values()])
        if not self.holdings:
            return frame
        held = pd.DataFrame(
            [{"holding": item.node, "balance": item.balance, "maturity": item.deal.term} for item in self.holdings]
        )
        return pd.concat([frame, held], ignore_index=True) if len(frame) else held

    def split(self, by: Hashable) -> dict[Any, "Pool"]:
        """A pool for each value in the column `by` of `to_frame()`, in sorted order, with this pool's terms."""
        if self.holdings:
            raise StructraError("Pool.split: this pool holds tranches, which have no columns. Split a pool of loans.")
        if self._groups:
            raise StructraError("Pool.split: this pool's groups have terms of their own. Split each of pool.groups.")
        frame = self.loans.extra if by in self.loans.extra else self.to_frame()
        if by not in frame:
            raise StructraError(f"Pool.split: by is {show(by)}, which is no column. {suggest(by, frame.columns)}")
        labels = Coded.of_labels(frame[by])
        if not labels.given.all():
            raise StructraError(
                f"Pool.split: {show(by)} is missing for {np.count_nonzero(~labels.given):,} loans, the first at "
                f"position {np.argmin(labels.given)}. Fill it in, so that no loan is lost."
            )
        groups = sorted(labels.groups(), key=lambda group: (isinstance(group[0], str), group[0]))
        return {label: attrs.evolve(self, assets=Assets(self.loans.take(rows)), name=None) for label, rows in groups}

    def __len__(self) -> int:
        return len(self.loans) + len(self.holdings)

    def __repr__(self) -> str:
        counts = ((len(self._groups), "group"), (len(self.loans), "loan"), (len(self.holdings), "holding"))
        assets = ", ".join(f"{count:,} {word}{'s' * (count > 1)}" for count, word in counts if count)
        return f"Pool({assets}, balance={self.balance:,.2f})"


def _is_set(pool: Pool, term: str) -> bool:
    return bool(getattr(pool, term) != attrs.fields_dict(Pool)[term].default)
