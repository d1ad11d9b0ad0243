"""`project`: the waterfalls on one deterministic scenario."""

import datetime
from collections.abc import Sequence

from structra.deals.deal import Deal, as_deals
from structra.deals.flows import PoolFlows
from structra.deals.graph import deals_in_order, node_balances
from structra.deals.groups import LoanGroup
from structra.deals.table import LoanTable
from structra.engine.cumulative_loss import CumulativeLoss, curve_for
from structra.engine.legal_finals import check_legal_finals
from structra.engine.plan import under_measure
from structra.engine.pools.expected import expected_flows
from structra.engine.pools.migration import migrating
from structra.engine.pools.vintages import Economy
from structra.engine.results.cash_flows import CashFlows, as_start
from structra.engine.walk import walk
from structra.errors import StructraError, show
from structra.market.curves import CreditCurve
from structra.models.measure import MeasureChange, changes_factors


def project(
    deals: Deal | Sequence[Deal],
    *,
    curve: CreditCurve | CumulativeLoss | None = None,
    measure: MeasureChange | None = None,
    start: datetime.date | str | None = None,
) -> CashFlows:
    """Run the deals once, with every loan defaulting by exactly its expected share in each period.

    The pools' flows are then the means of `simulate`'s. The tranches' are not, because waterfalls are not linear. Three
    terms break the match for a pool too. A recovery that depends on the state is taken at the loan's own default
    probability. Under `advances`, a random recovery has its mean loss capped, and not each loss. A coupon or a
    prepayment model that follows random rates is taken at today's forward rates.

    Args:
        deals: A deal, or a list of them.
        curve: Default rates to use for every loan instead of its own, such as `CreditCurve.from_cdr(0.02)`; or a
            `CumulativeLoss`.
        measure: Carries the loans' own curves to another measure.
        start: Today's date, to label the periods with dates. It changes no amount. A dated deal has its own.
    """
    roots = as_deals("project", deals)
    flows = projection("project", roots, curve, measure, as_start("project", start, roots))
    check_legal_finals("project", roots)
    return flows


def projection(
    owner: str,
    roots: Sequence[Deal],
    curve: CreditCurve | CumulativeLoss | None = None,
    measure: MeasureChange | None = None,
    start: datetime.date | None = None,
    *,
    journal: bool = True,
) -> CashFlows:
    """`project`, in the name of the verb `owner`."""
    ordered = deals_in_order(roots)
    node_balances(ordered)
    if curve is not None and measure is not None:
        raise StructraError(f"{owner}: curve replaces the loans' curves, and measure changes them. Give only one.")
    if isinstance(measure, MeasureChange) and changes_factors(measure):
        raise StructraError(
            f"{owner}: measure is {show(measure)}, which moves factors, and none is drawn. Leave it out."
        )

    curves = (
        {}
        if curve is None
        else {deal.name: curve_for(owner, "curve", curve, deal) for deal in ordered if deal.loan_groups or deal.buying}
    )

    def projected(deal: Deal, loans: LoanTable) -> LoanTable:
        return under_measure(owner, loans, measure) if curve is None else loans.with_risk(curves[deal.name]).seasoned()

    loans = {deal.name: projected(deal, deal.pool.loans) for deal in ordered if deal.loan_groups}

    def loan_flows(group: LoanGroup) -> PoolFlows:
        return expected_flows(owner, group, group.among(loans[group.key[0]]))

    economy = Economy(projected)
    walked = walk(ordered, 1, loan_flows, journal=journal, vintages=economy.vintages, downgrades=migrating(economy))
    return CashFlows.of_one_scenario(walked, start, loans)
