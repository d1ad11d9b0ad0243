"""Stress tests: a case, the loans that it aims at, what it does to them and to the deals, and the table of results."""

from structra.risk.stress.case import Stress
from structra.risk.stress.table import stress

__all__ = ["Stress", "stress"]
