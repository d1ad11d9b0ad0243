"""A priority of payments, its steps and its ledger."""

from structra.deals.priority import steps
from structra.deals.priority.waterfall import Priority

__all__ = ["Priority", "steps"]
