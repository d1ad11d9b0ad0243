"""What the equities of a simulation earn, at little cost."""

from collections.abc import Collection, Sequence

import attrs
import pandas as pd

from structra.deals.deal import Deal
from structra.engine.results.result import Simulation
from structra.pricing.bonds.bond_analytics import bond_analytics
from structra.report.ranks import earning_pools, residual_tranches

# They are drawn again, up to the end of the chunk that reaches this many.
_MOST_SCENARIOS = 20_000


def equities(deals: Sequence[Deal], nodes: Collection[str] | None) -> list[str]:
    """The nodes of a whole graph, or those among `nodes`, that are paid a deal's excess interest."""
    earning = earning_pools(deals)
    found = (deal.node(name) for deal in deals if deal.name in earning for name in residual_tranches(deal))
    return [node for node in found if nodes is None or node in nodes]


def equity_returns(result: Simulation, nodes: Collection[str], workers: int | None) -> pd.DataFrame:
    """`BondAnalytics.returns` at par, for the equities among `nodes`.

    The column `scenarios` says how many of the first scenarios it rests on.
    """
    plan = result.plan
    if not (prices := dict.fromkeys(equities(plan.deals, nodes), 1.0)):
        return pd.DataFrame(index=pd.Index([], name="node"))
    scenarios = min(plan.scenarios, -(-_MOST_SCENARIOS // plan.chunk_size) * plan.chunk_size)
    first = attrs.evolve(result, plan=attrs.evolve(plan, scenarios=scenarios))
    return bond_analytics(first, price=prices, workers=workers).returns().assign(scenarios=scenarios)
