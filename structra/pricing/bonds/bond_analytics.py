"""Average life, price, yield, discount margin, duration and shortfalls, of a projection or of every scenario."""

import datetime
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.deals.graph import node_balances
from structra.deals.timetable import Accrual
from structra.engine.chunk import Chunk
from structra.engine.execution import check_execution, map_chunks
from structra.engine.plan import Plan
from structra.engine.results.cash_flows import CashFlows
from structra.engine.results.result import Simulation
from structra.engine.results.statistics import Estimate, mean_and_error, mean_where_defined, quantile_where_defined
from structra.errors import StructraError, show
from structra.market.hull_white import HullWhite
from structra.market.rates import DiscountCurve, as_discount_curve
from structra.pricing.bonds.option_adjusted import option_adjusted, rates_of
from structra.pricing.bonds.quoted_node import DATED_STATISTICS, STATISTICS, QuotedNode
from structra.pricing.bonds.settlement import Settlement
from structra.validators import DATE, LEVEL, RATE, Instance, OneOf, Range, Whole

MAX_NUMBERS = 500_000_000
_OWNER = "bond_analytics"
_BREAKS_EVEN = 1e-9
_CHANCES = ("shortfall", "deferral")
QUOTES = {
    "price": Range(0, 10, "it must be a fraction of the first balance, above 0: write 99.5 as 0.995.", "()"),
    "bond_yield": RATE,
    "discount_margin": RATE,
    "oas": RATE,
}
_DELAY = Range(0, 1, "it must be in years, from 0 to 1: write 14 days as 14 / 360.")
_FLOWS = Instance((CashFlows, Simulation), "what project or simulate returns")

Quote = float | Mapping[str, float] | None


@final
@attrs.frozen(eq=False, repr=False)
class BondAnalytics:
    """What `bond_analytics` returns. `analytics["wal"]` is a table of scenarios × nodes; a projection has one scenario.

    Amounts are fractions of the first balance. NaN marks what does not exist, such as the life of a tranche that is
    never repaid.

    Statistics:
        - `wal`: the mean time of the principal paid, in years. As in a prospectus, only net falls in balance count:
          interest that is capitalised and repaid on one date does not.
        - `price`, `bond_yield` and `discount_margin`: the quote, and the two that follow from it.
        - `irr`: the yield, compounded yearly.
        - `duration`: Macaulay's. Cash flows are held fixed, so for a floater it is a spread duration.
        - `modified_duration`: that ÷ (1 + yield ÷ compounding).
        - `shortfall`: the most interest ever overdue.
        - `deferral`: all the interest capitalised.
        - `accrued` and `full_price`, in dated deals: the accrued interest, and the clean `price` plus that.
    """

    nodes: tuple[str, ...]
    _statistics: tuple[str, ...]
    _values: FloatArray
    _weights: FloatArray | None
    _simulated: bool
    _compounding: int = 2
    _option_adjusted: pd.DataFrame | None = None
    _quoted_as: str = "price"

    def summary(self) -> pd.DataFrame:
        """A row for each node, with `shortfall_probability` and `deferral_probability` in place of those amounts.

        In a projection each of the two is 0 or 1. For a simulation, the columns are weighted means over the scenarios
        in which each exists, with standard errors. With `rates` or `oas`, it also has `oas`, `z_spread`, `option_cost`,
        `effective_duration` and `effective_convexity`.
        """
        columns = {}
        for statistic, by_node in zip(self._statistics, self._values, strict=True):
            name, mean = (
                (f"{statistic}_probability", _chance) if statistic in _CHANCES else (statistic, mean_where_defined)
            )
            columns[name], errors = np.array([mean(values, self._weights) for values in by_node]).T
            if self._simulated:
                columns[f"{name}_error"] = errors
        if (adjusted := self._option_adjusted) is not None:
            columns |= {name: adjusted[name] for name in adjusted if name in columns or "price" not in name}
        return pd.DataFrame(columns, pd.Index(self.nodes, name="node"))

    def returns(self, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """What a buyer at the quote earns, which is how an equity is judged: a row for each node.

        `irr` is the mean of the scenarios' internal rates of return, compounded yearly, and `irr_5%` and so on are
        their quantiles at `levels`. `loss_probability` is the chance that all its cash is less than its price.
        """
        levels, rows = np.atleast_1d(LEVEL.check_array("returns", "levels", levels)).tolist(), []
        for irr in self._irr():
            loses = np.where(np.isnan(irr), np.nan, irr < -_BREAKS_EVEN)
            means = (mean_where_defined(values, self._weights) for values in (irr, loses))
            rows.append([*next(means), *next(means), *(quantile_where_defined(irr, self._weights, p) for p in levels)])
        names = ["irr", "irr_error", "loss_probability", "loss_probability_error"]
        table = pd.DataFrame(rows, pd.Index(self.nodes, name="node"), names + [f"irr_{100 * p:g}%" for p in levels])
        return table if self._simulated else table[["irr"]]

    def _irr(self) -> FloatArray:
        if self._simulated and self._quoted_as not in ("price", "oas"):
            raise StructraError(
                f"BondAnalytics: the quote is a {self._quoted_as}, which makes a different price in each scenario, so "
                "the buyer would earn it whatever happened. For returns, quote a price."
            )
        return (1 + self._values[self._statistics.index("bond_yield")] / self._compounding) ** self._compounding - 1

    def quantile(self, level: float) -> pd.DataFrame:
        """Nodes × statistics: the weighted quantile over the scenarios in which each exists."""
        LEVEL.check("quantile", "level", level)
        table = np.apply_along_axis(quantile_where_defined, -1, self._values, self._weights, level).T
        return pd.DataFrame(table, pd.Index(self.nodes, name="node"), list(self._statistics))

    def __getitem__(self, statistic: str) -> pd.DataFrame:
        OneOf((*self._statistics, "irr")).check("BondAnalytics", "the statistic", statistic)
        values = self._irr() if statistic == "irr" else self._values[self._statistics.index(statistic)]
        return pd.DataFrame(
            values.T, pd.RangeIndex(values.shape[1], name="scenario"), pd.Index(self.nodes, name="node"), copy=True
        )

    def __repr__(self) -> str:
        return f"BondAnalytics({len(self.nodes)} nodes, {self._values.shape[-1]:,} scenarios)"

    def _repr_html_(self) -> str:
        return self.summary().to_html(max_rows=60)


def bond_analytics(
    flows: CashFlows | Simulation,
    *,
    price: Quote = None,
    bond_yield: Quote = None,
    discount_margin: Quote = None,
    index: float | DiscountCurve | None = None,
    delay: float = 0.0,
    compounding: int = 2,
    workers: int | None = None,
    executor: Any = None,
    settlement: datetime.date | str | None = None,
    rates: HullWhite | DiscountCurve | float | None = None,
    oas: Quote = None,
) -> BondAnalytics:
    """From one of price, yield and discount margin, the other two, with average life, duration and shortfalls.

    price = Σ cash / (1 + bond_yield / compounding)^(compounding × time) = Σ cash / Π (1 + (index + margin) × accrual),
    on the cash that is actually paid. A node that is paid nothing has the lowest yield and margin that there are (a
    yield of −200% at the usual compounding), and no life or duration.

    Args:
        flows: What `project`, `simulate` or `scenario` returned. A simulation's scenarios are drawn again, and each is
            valued alone; pass its `flows` for the yield of the mean cash flows.
        price: A fraction of the first balance; par unless another quote is given. Each quote is one number for all
            nodes, or `{node: number}` for those nodes only.
        bond_yield: The yearly yield.
        discount_margin: The margin over a floating tranche's own index, in its own day count. If `flows` is a
            simulation, that is each scenario's path. Otherwise it is today's forward curve, for `result.flows` and
            `result.scenario(i)` too.
        index: The index for the margins of the other nodes, which otherwise have none. A number is a flat continuous
            rate.
        delay: Years from each period's end to its payment, for deals without `payment_dates`.
        compounding: The yield's periods a year; 2 is the bond-equivalent yield.
        workers: As for `simulate`.
        executor: As for `simulate`.
        settlement: For dated deals, when the buyer pays; by default at the closing. Prices are clean, and fractions of
            the balance then. The buyer also pays the accrued interest, and times run 30/360 from that date. A tranche
            that is retired by then has NaN.
        rates: Adds the option-adjusted measures of a simulation to the summary. It is the `HullWhite` that the deals
            follow, or any curve if they follow none. Duration and convexity move the whole curve 25 bp each way.
        oas: A quote: the continuous spread over the short rate at which the mean discounted cash is the full price. It
            moves neither rates nor prepayments.

    Option-adjusted measures:
        Paths are weighted and scaled to reprice today's curve, so a fixed cash flow has no sampling error. The standard
        errors come from leaving out a hundredth of the paths at a time. All floating coupons must follow the same
        `HullWhite`, and one without a `first_rate` resets at once when the curve moves. Settlement must fall in the
        first period.
    """
    _FLOWS.check(_OWNER, "flows", flows)
    check_execution(_OWNER, workers, executor)
    deals = flows.plan.deals if isinstance(flows, Simulation) else flows.deals
    nodes = flows.nodes if isinstance(flows, Simulation) else tuple(flows)
    given = {"price": price, "bond_yield": bond_yield, "discount_margin": discount_margin, "oas": oas}
    # A simulation is drawn again, so it can value any node; tables hold only those that were tracked.
    kind, quotes = _quotes(given, nodes, node_balances(deals) if isinstance(flows, Simulation) else nodes)
    curve = None if index is None else as_discount_curve(_OWNER, index, "index")
    terms = (kind, curve, _DELAY.check(_OWNER, "delay", delay), Whole(1, 365).check(_OWNER, "compounding", compounding))
    date = None if settlement is None else DATE.check(_OWNER, "settlement", settlement)
    bonds = {
        node: quoted_node(_OWNER, deal, node, quotes[node], *terms, date)
        for deal in deals
        for node in node_balances([deal])
        if node in quotes
    }
    names = DATED_STATISTICS if any(bond.deal.payment_dates for bond in bonds.values()) else STATISTICS
    adjusted = None
    if rates is not None or kind == "oas":
        plan = _adjustable(flows, kind)
        adjusted = option_adjusted(_OWNER, plan, bonds, rates_of(_OWNER, plan, rates), workers, executor)
        bonds = {node: attrs.evolve(it, quote=adjusted.price[node], quoted_as="price") for node, it in bonds.items()}
    if isinstance(flows, Simulation):
        values, weights = _of_simulation(flows.plan, bonds, names, workers, executor)
    else:
        values, weights = np.stack([_of_table(flows, node, bond, names) for node, bond in bonds.items()], axis=1), None
    is_simulated = isinstance(flows, Simulation)
    return BondAnalytics(tuple(bonds), names, values, weights, is_simulated, compounding, adjusted, kind)


def _adjustable(flows: CashFlows | Simulation, kind: str) -> Plan:
    if not isinstance(flows, Simulation):
        raise StructraError(
            f"{_OWNER}: rates or oas is given, but flows is one set of cash flows, which cannot be run on other rates. "
            "Pass what simulate returned."
        )
    if kind not in ("price", "oas"):
        raise StructraError(
            f"{_OWNER}: rates is given with {kind}, which makes a different price in each scenario. Quote price or oas."
        )
    return flows.plan


def quoted_node(
    owner: str,
    deal: Deal,
    node: str,
    quote: float,
    kind: str,
    curve: DiscountCurve | None,
    delay: float,
    compounding: int,
    date: datetime.date | None,
) -> QuotedNode:
    tranche = next((tranche for tranche in deal.tranches if deal.node(tranche.name) == node), None)
    coupon, accrual = (None, Accrual()) if tranche is None else (tranche.coupon, tranche.accrual)
    settlement = Settlement.of(owner, deal, accrual, date, delay)
    return QuotedNode(node, deal, coupon, node_balances([deal])[node], quote, kind, curve, settlement, compounding)


def _quotes(given: dict[str, Any], nodes: Sequence[str], known: Collection[str]) -> tuple[str, dict[str, float]]:
    given = {name: quote for name, quote in given.items() if quote is not None} or {"price": 1.0}
    if len(given) > 1:
        raise StructraError(f"{_OWNER}: {' and '.join(given)} are both given. Give one, and the others follow from it.")
    ((kind, quote),) = given.items()
    if not hasattr(quote, "items"):
        return kind, dict.fromkeys(nodes, QUOTES[kind].check(_OWNER, kind, quote))
    if not len(quote):
        raise StructraError(f"{_OWNER}: {kind} is {show(quote)}, which names no node. Give a number, or some nodes.")
    return kind, {
        OneOf(known).check(_OWNER, f"a node in {kind}", node): QUOTES[kind].check(_OWNER, f"{kind} of {node}", value)
        for node, value in quote.items()
    }


def _of_table(flows: CashFlows, node: str, bond: QuotedNode, names: tuple[str, ...]) -> FloatArray:
    values = bond.statistics({name: flow[:, None] for name, flow in flows.columns[node].items()}, None)
    if flows.journal is None:  # Mean flows say nothing of the chance of an event.
        values |= dict.fromkeys(_CHANCES, np.full(1, np.nan))
    return np.array([values[name] for name in names])


def _of_simulation(
    plan: Plan, bonds: dict[str, QuotedNode], names: tuple[str, ...], workers: int | None, executor: Any
) -> tuple[FloatArray, FloatArray | None]:
    shape = (len(names), len(bonds), plan.scenarios)
    if math.prod(shape) > MAX_NUMBERS:
        raise StructraError(
            f"{_OWNER}: {len(bonds):,} nodes in {plan.scenarios:,} scenarios make more than the limit of "
            f"{MAX_NUMBERS:,} numbers. Quote fewer nodes, as {{node: price}}, or simulate fewer scenarios."
        )
    values, weights = np.empty(shape), []
    chunks = map_chunks(_of_chunk, (plan, bonds, names), plan.chunks, workers=workers, executor=executor)
    for number, (chunk_values, chunk_weights) in enumerate(chunks):
        values[..., plan.rows(number)] = chunk_values
        weights.append(chunk_weights)
    return values, None if weights[0] is None else np.concatenate(weights)


def _of_chunk(job: tuple[Plan, dict[str, QuotedNode], tuple[str, ...]], number: int) -> tuple[FloatArray, Any]:
    plan, bonds, names = job
    chunk, found = Chunk(plan, number), {}
    for walked in chunk.walk():
        for node, part in walked.parts.items():
            if node in bonds:
                values = bonds[node].statistics(walked.columns(part), walked.given.fixings)
                found[node] = np.array([values[name] for name in names])
    return np.stack([found[node] for node in bonds], axis=1), chunk.weights


def _chance(values: FloatArray, weights: FloatArray | None) -> Estimate:
    return mean_and_error(np.sign(values), weights)
