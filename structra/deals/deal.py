"""A deal: a pool, its tranches and the waterfall between them."""

import datetime
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, final

import attrs
import networkx as nx
import numpy as np
import pandas as pd
from attrs.validators import optional

from structra.arrays import FloatArray
from structra.deals.flows import DUST, History
from structra.deals.graph import build_graph, deals_in_order
from structra.deals.groups import LoanGroup
from structra.deals.payment_dates import PaymentDates
from structra.deals.periods import lay_out
from structra.deals.pool import Pool
from structra.deals.purchases import Buying, check_buying
from structra.deals.standard_contract import STANDARD_WATERFALL, covered_pool
from structra.deals.timetable import Timetable
from structra.deals.tranche import Holding, Tranche
from structra.deals.waterfall import Waterfall, WriteDown
from structra.errors import StructraError, show, suggest, warn
from structra.market.prepayment_model import Refinancing
from structra.validators import DATE, FRACTION, NAME, NON_NEGATIVE, POSITIVE, TERM, Instance, Whole, in_order, to_date

MAX_TRANCHES = 1_000

_POOL = Instance(Pool, "a Pool, such as Pool([loan, ...])")
_TRANCHE = Instance(Tranche, 'a Tranche, such as Tranche("senior", share=0.8)')
_WATERFALL = Instance(Waterfall, "a WriteDown or a Priority")
_PAYMENT_DATES = Instance(PaymentDates, 'a PaymentDates(closing="2027-02-23", first_payment="2027-03-15")')


def _check_maturity(instance: object, attribute: Any, value: Any) -> None:
    if value is not None:
        (DATE if isinstance(value, str | datetime.date) else TERM)(instance, attribute, value)


def _as_tuple(tranches: Iterable[Tranche]) -> tuple[Tranche, ...]:
    return in_order("Deal", tranches)


@final
@attrs.frozen(repr=False, cache_hash=True)
class Deal:
    """A pool cut into tranches. `deal["mezzanine"]` is a holding that another deal's pool can own.

    A holder collects each payment in its own period that contains it. So a holder must not mature before a deal that it
    holds, and if it pays coupons, its frequency must divide that deal's. Both are dated, or neither.

    Attributes:
        name: Unique in its graph, where its nodes are `"name/pool"` and `"name/tranche"`.
        pool: Its assets.
        tranches: Senior first. They may add up to less than the pool, but not to more.
        frequency: Payments a year. With `payment_dates` it must divide 12.
        maturity: In years; by default, when the last asset has paid. Loans that outlast it are repaid at par then, and
            the last period is short if it falls between dates. With `payment_dates` it may be a date, and the deal ends
            with the first payment on or after it.
        waterfall: A `WriteDown` or a `Priority`. The default, `WriteDown()`, adds the last tranche's interest to its
            balance instead of paying it. For a pass-through, use `Priority.sequential()`.
        payment_dates: Its calendar. Without one, it runs in plain years.
        trade_date: Makes a synthetic deal a standard index contract, traded on this date. `maturity` is then its tenor
            or its date, and time is ACT/365F from the trade. Names as long as the tenor are covered to its end.
        original_pool: For a seasoned deal, whose loans and tranches have today's balances: the pool's balance when the
            deal began. The steps' shares of the first pool, and the opening reserves, are then shares of this.
        past_losses: What that pool has lost so far, in currency, for triggers.
        past_defaults: What of it has defaulted so far, in currency, for triggers.
    """

    name: str = attrs.field(validator=NAME)
    pool: Pool = attrs.field(validator=_POOL, hash=False)
    tranches: tuple[Tranche, ...] = attrs.field(converter=_as_tuple, hash=False)
    frequency: int = attrs.field(default=4, kw_only=True, validator=Whole(1, 365))
    maturity: Any = attrs.field(default=None, kw_only=True, converter=to_date, validator=_check_maturity)
    waterfall: Waterfall = attrs.field(default=WriteDown(), kw_only=True, validator=_WATERFALL, hash=False)
    payment_dates: PaymentDates | None = attrs.field(default=None, kw_only=True, validator=optional(_PAYMENT_DATES))
    trade_date: Any = attrs.field(default=None, kw_only=True, converter=to_date, validator=optional(DATE))
    original_pool: float | None = attrs.field(default=None, kw_only=True, validator=optional(POSITIVE))
    past_losses: float = attrs.field(default=0.0, kw_only=True, validator=NON_NEGATIVE)
    past_defaults: float = attrs.field(default=0.0, kw_only=True, validator=NON_NEGATIVE)

    balances: tuple[float, ...] = attrs.field(init=False, eq=False)
    """Each tranche's first balance; 0 for an interest-only strip."""
    term: float = attrs.field(init=False, eq=False)
    """The last payment date, in years."""
    scheduled_term: float = attrs.field(init=False, eq=False)
    """The last payment date if no loan defaults. After it, the deal runs on only to collect recoveries."""
    timetable: Timetable = attrs.field(init=False, eq=False)
    loan_groups: tuple[LoanGroup, ...] = attrs.field(init=False, eq=False)
    buying: Buying = attrs.field(init=False, eq=False)

    def __attrs_post_init__(self) -> None:
        if self.trade_date is not None:
            object.__setattr__(self, "pool", covered_pool(self))
        object.__setattr__(self, "balances", self._size_tranches())
        for name, value in lay_out(self)._asdict().items():
            object.__setattr__(self, name, value)
        self._check_tranche_terms()
        self._check_history()
        deals_in_order([self])
        object.__setattr__(self, "buying", self.waterfall.check(self) or Buying())
        check_buying(self)

    @staticmethod
    def synthetic(
        name: str,
        pool: Pool,
        *,
        points: Sequence[float],
        frequency: int = 4,
        maturity: Any = None,
        trade_date: Any = None,
    ) -> "Deal":
        """A synthetic CDO, in which the tranche [a, d] loses min(L, d) − min(L, a) of the pool's loss L.

        Its waterfall is `WriteDown(hold_recoveries=True, excess_spread=False)`. A tranche that its pool holds counts at
        no more than its first balance, whatever interest that tranche capitalises.

        Args:
            name: As for `Deal`.
            pool: The reference names.
            points: The detachment points, as rising fractions. The tranches are named in percent, `"0-3"`, `"3-6"` and
                so on, up to 100.
            frequency: Payments a year.
            maturity: As for `Deal`.
            trade_date: Makes it a standard index contract, in which recoveries retire tranches from the top. Without
                one, recoveries retire nothing.
        """
        terms = synthetic_terms(name, points, standard=trade_date is not None)
        return Deal(name, pool, frequency=frequency, maturity=maturity, trade_date=trade_date, **terms)

    @property
    def graph(self) -> nx.DiGraph:
        """This deal and all beneath it, with edges in the direction of cash. Nodes have `deal`, `kind`, `balance`."""
        return build_graph([self])

    @property
    def dates(self) -> FloatArray:
        """0, then each payment date in years. A period is short where it ends at a maturity between dates."""
        return self.timetable.times.copy()

    @property
    def faces(self) -> dict[str, float]:
        """By tranche name, what its prices and loss rates are fractions of: its first balance, or first notional."""
        faces = {tranche.name: balance for tranche, balance in zip(self.tranches, self.balances, strict=True)}
        for strip in self.tranches:
            if strip.notional:
                parts = strip.notional.items()
                faces[strip.name] = sum(part * (faces.get(name) or self.pool.balance) for name, part in parts)
        return faces

    @property
    def funded_nodes(self) -> list[str]:
        """The nodes of the tranches that have principal to lose: all but the strips."""
        return [self.node(tranche.name) for tranche in self.tranches if not tranche.notional]

    @property
    def history(self) -> History:
        return History(self.original_pool or self.pool.balance, self.past_losses, self.past_defaults)

    def to_frame(self) -> pd.DataFrame:
        """The capital structure: a row for each tranche, with attachment points as fractions of the pool."""
        shares = np.array(self.balances) / self.pool.balance
        attachment = 1 - np.cumsum(shares)
        attachment[attachment < DUST] = 0.0
        columns: dict[str, Any] = {
            "balance": self.balances,
            "share": shares,
            "attachment": attachment,
            "detachment": np.append(1.0, attachment[:-1]),
            "coupon": [tranche.coupon for tranche in self.tranches],
        }
        if any(tranche.notional for tranche in self.tranches):
            strips = np.array([bool(tranche.notional) for tranche in self.tranches])
            columns |= {name: np.where(strips, np.nan, columns[name]) for name in ("attachment", "detachment")}
            columns["notional"] = np.where(strips, list(self.faces.values()), np.nan)
        return pd.DataFrame(
            columns, index=pd.Index([self.node(tranche.name) for tranche in self.tranches], name="node")
        )

    def node(self, part: str) -> str:
        """The graph's name for a tranche of this deal, or for `"pool"`."""
        return f"{self.name}/{part}"

    def position(self, tranche: str) -> int:
        """Where a tranche stands in `tranches`."""
        names = [item.name for item in self.tranches]
        if not isinstance(tranche, str) or tranche not in names:
            raise StructraError(f'Deal "{self.name}": it has no tranche {show(tranche)}. {suggest(tranche, names)}')
        return names.index(tranche)

    def __getitem__(self, tranche: str) -> Holding:
        return Holding(self, tranche)

    # Without this, Python would iterate a deal by indexing it with 0.
    __iter__ = None

    def __repr__(self) -> str:
        names = ", ".join(tranche.name for tranche in self.tranches)
        return f"Deal({self.name!r}, {self.pool!r}, [{names}], {self.term:.4g} years)"

    def _repr_html_(self) -> str:
        return self.to_frame().to_html()

    def _size_tranches(self) -> tuple[float, ...]:
        owner, total = f'Deal "{self.name}"', self.pool.balance
        Whole(1, MAX_TRANCHES).check(owner, "the number of tranches", len(self.tranches))
        names = [_TRANCHE.check(owner, "a tranche", tranche).name for tranche in self.tranches]
        for name in names:
            if names.count(name) > 1:
                raise StructraError(f'{owner}: two tranches are named "{name}". Give each its own name.')
        balances = tuple(float(tranche.balance or float(tranche.share or 0) * total) for tranche in self.tranches)
        if sum(balances) > total * (1 + DUST):
            name, largest = max(zip(names, balances, strict=True), key=lambda pair: pair[1])
            if all(tranche.balance is None for tranche in self.tranches):
                excess, size = f"shares add up to {sum(balances) / total:.12g}; they must not exceed 1", largest / total
            else:
                excess = f"balances add up to {sum(balances):,.14g}; they must not exceed the pool's {total:,.14g}"
                size = largest
            raise StructraError(f'{owner}: tranche {excess}. Shrink "{name}" ({size:,.12g}) or another tranche.')
        return balances

    def _check_tranche_terms(self) -> None:
        funded = ["pool", *(tranche.name for tranche in self.tranches if not tranche.notional)]
        for tranche in self.tranches:
            owner = f'Deal "{self.name}", tranche "{tranche.name}"'
            for name in tranche.notional or ():
                if name not in funded:
                    raise StructraError(
                        f"{owner}: notional names {show(name)}, which has no balance. {suggest(name, funded)}"
                    )
            self.timetable.check_accrual(owner, tranche.accrual)
            for step_up in tranche.step_up:
                self.timetable.check_moment(owner, "step_up", step_up.after)
            self.timetable.check_moment(owner, "legal_final", tranche.legal_final)
            if tranche.legal_final is not None and not self.timetable.paid_by(tranche.legal_final):
                raise StructraError(
                    f"{owner}: legal_final is {tranche.legal_final}, before the first payment. Give a later one."
                )
        if len(funded) == 1:
            raise StructraError(f'Deal "{self.name}": every tranche is a strip. Add one that takes the principal.')

    def _check_history(self) -> None:
        owner, today = f'Deal "{self.name}"', self.pool.balance
        if self.original_pool is None:
            if self.past_losses or self.past_defaults:
                raise StructraError(
                    f"{owner}: it has past losses or defaults, which triggers count as shares of the original pool, "
                    "but no original_pool. Add it."
                )
            return
        if self.original_pool < today * (1 - 1e-9):
            raise StructraError(
                f"{owner}: original_pool is {self.original_pool:,.14g}, less than today's pool of {today:,.14g}. "
                "Give the balance when the deal began, in currency."
            )
        for model in (group.prepayment_model for group in self.loan_groups if today < 0.99 * self.original_pool):
            if isinstance(model, Refinancing) and model.burnout and model.pool_factor == 1:
                warn(
                    f"{owner}: its pool is down to {today / self.original_pool:.3g} of original_pool, but Refinancing "
                    "has a pool_factor of 1, so its borrowers prepay as if none had yet left. Give it pool_factor."
                )
                break
        for field, amount in (("past_losses", self.past_losses), ("past_defaults", self.past_defaults)):
            if amount > self.original_pool - (field == "past_losses") * today * (1 - 1e-9):
                raise StructraError(
                    f"{owner}: {field} is {amount:,.14g}, more than an original pool of {self.original_pool:,.14g} "
                    f"that is now {today:,.14g} can have had. Correct one of them."
                )
            if 0 < amount < 1 and self.original_pool > 1e5:
                raise StructraError(f"{owner}: {field} is {amount:g}, which looks like a share. Give it in currency.")


def synthetic_terms(name: str, points: Sequence[float], *, standard: bool) -> dict[str, Any]:
    """The `tranches` and `waterfall` of `Deal.synthetic`."""
    edges = FRACTION.check_array(f'Deal "{name}"', "points", points).ravel().tolist()
    if not edges or any(low >= high for low, high in itertools.pairwise(edges)):
        raise StructraError(f'Deal "{name}": points is {show(points)}; give rising fractions, like [0.03, 0.07, 1].')
    tranches = [
        Tranche(f"{100 * low:.10g}-{100 * high:.10g}", share=high - low)
        for low, high in itertools.pairwise(sorted({0.0, *edges, 1.0}))
    ]
    waterfall = STANDARD_WATERFALL if standard else WriteDown(hold_recoveries=True, excess_spread=False)
    return {"tranches": tranches[::-1], "waterfall": waterfall}


def as_deals(owner: str, deals: Any) -> tuple[Deal, ...]:
    """The deals that a verb's first argument means: one deal, or a list of them."""
    listed = in_order(owner, deals)
    if not listed or not all(isinstance(deal, Deal) for deal in listed):
        raise StructraError(
            f"{owner}: deals is {show(deals)}; it must be a Deal or a list of them. "
            'To run a pool alone, wrap it: Deal("name", pool, [Tranche("all", share=1)]).'
        )
    return listed
