"""Conformance checks for users' extensions."""

from structra.testing.copulas import check_copula
from structra.testing.steps import check_step

__all__ = ["check_copula", "check_step"]
