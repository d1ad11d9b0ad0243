"""Checks of a `Simulation` that a question is asked of, and labels for the answer."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from structra.engine.plan import Plan
from structra.engine.results.result import Simulation
from structra.errors import StructraError, show, suggest, warn
from structra.models.cycle.model import CreditCycle
from structra.models.measure import MeasureChange
from structra.models.measures.risk_premium import RiskPremium
from structra.validators import Instance

SIMULATION = Instance(Simulation, "what simulate returns")


def chosen_nodes(owner: str, result: Simulation, nodes: str | Sequence[str] | None) -> list[str]:
    """The tracked nodes that a `nodes` argument means; by default all."""
    if nodes is None:
        return list(result.nodes)
    names = list(nodes) if isinstance(nodes, Iterable) and not isinstance(nodes, str) else [nodes]
    if not names:
        raise StructraError(f"{owner}: nodes is empty. Name at least one node, or leave it out.")
    for node in names:
        if known_node(owner, result, node) not in result.nodes:
            raise StructraError(f'{owner}: the simulation did not track "{node}". Add it to track.')
    return list(dict.fromkeys(names))


def known_node(owner: str, result: Simulation, node: str) -> str:
    """`node`, refused unless the simulation's graph has it."""
    if not isinstance(node, str) or node not in result.plan.nodes:
        raise StructraError(f"{owner}: {show(node)} is no node. {suggest(node, result.plan.nodes)}")
    return node


def product_index(**levels: Sequence[str]) -> pd.MultiIndex:
    """Every combination. Unlike `from_product` it keeps the levels' order, so that `unstack` does too."""
    codes = np.indices([len(labels) for labels in levels.values()]).reshape(len(levels), -1)
    return pd.MultiIndex([list(labels) for labels in levels.values()], codes, names=list(levels))


def question_odds(owner: str, plan: Plan) -> None:
    """A rating scale's probabilities are the real world's, over all futures."""
    if changes_curves(plan.measure):
        warn(
            f"{owner}: the measure {type(plan.measure).__name__} changes the loans' curves, so these are the figures "
            "under that measure, while a rating scale holds real-world default rates. For ratings, leave measure out."
        )
    if isinstance(model := plan.model, CreditCycle) and model.path:
        warn(
            f"{owner}: the cycle's path is {show(list(model.path))}, so these are the figures if that path is certain, "
            "while a rating allows for good and bad times alike. For today's ratings, simulate without the path."
        )


def changes_curves(measure: MeasureChange | None) -> bool:
    if isinstance(measure, RiskPremium):
        return measure.curves is not None or bool(measure.intensity)
    return measure is not None and any(
        getattr(type(measure), name) is not getattr(MeasureChange, name) for name in ("change_curve", "change_loans")
    )
