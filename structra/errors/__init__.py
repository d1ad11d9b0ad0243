"""The exceptions and field validators."""

from structra.errors.exceptions import StructraError, StructraWarning

__all__ = ["StructraError", "StructraWarning"]
