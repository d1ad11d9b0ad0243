"""Conformance checks for users' extensions."""

from structra.testing.copulas import check_copula
from structra.testing.curves import check_curve
from structra.testing.default_models import check_default_model
from structra.testing.prepayments import check_prepayment
from structra.testing.recoveries import check_recovery
from structra.testing.steps import check_step

__all__ = ["check_copula", "check_curve", "check_default_model", "check_prepayment", "check_recovery", "check_step"]
