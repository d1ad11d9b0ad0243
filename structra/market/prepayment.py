"""Prepayment speeds by loan age."""

import math
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray
from structra.errors import StructraError, show
from structra.market.curves import check_speed, floats, hazard_of, integrate_steps, probability_of
from structra.validators import FRACTION, MAX_YEARS, NON_NEGATIVE, Range, Whole

_PERCENT = Range(0, 100, "it must be a CPR in percent, as quoted, from 0 to 100: write 6% PSJ as 6.")
_SLOWEST_ABS, _SLOWEST_PSJ = 0.1, 0.5


@final
@attrs.frozen(repr=False)
class Prepayment:
    """A prepayment speed by loan age. Build one with `cpr`, `smm`, `psa`, `abs` or `psj`.

    It is deterministic: every loan that has not defaulted prepays this share, whatever rates do.

    Attributes:
        monthly_rates: The share of its balance that a loan prepays in each month of its age, from month 1. The last
            goes on for ever.
    """

    monthly_rates: tuple[float, ...] = attrs.field(converter=floats)

    def __attrs_post_init__(self) -> None:
        if not FRACTION.check_array("Prepayment", "smm", self.monthly_rates).size:
            raise StructraError("Prepayment: the list of speeds is empty; give at least one.")

    @staticmethod
    def smm(smm: float | Sequence[float]) -> "Prepayment":
        """`smm` is the fraction that prepays in a month: one rate, or one for each month of age."""
        return Prepayment(np.asarray(smm))

    @staticmethod
    def cpr(cpr: float | Sequence[float]) -> "Prepayment":
        """`cpr` is the fraction that prepays in a year, or one for each month of age: SMM = 1 − (1 − CPR)^(1/12)."""
        return Prepayment(probability_of(hazard_of(FRACTION.check_array("Prepayment", "cpr", cpr)) / 12))

    @staticmethod
    def psa(speed: float) -> "Prepayment":
        """`speed` is in percent, as quoted. At 100, the CPR rises 0.2% a month to 6% at month 30."""
        speed = check_speed("Prepayment", "PSA", speed, peak=0.06)
        return Prepayment.cpr((speed / 100 * 0.002 * np.arange(1, 31)).tolist())

    @staticmethod
    def abs(speed: float) -> "Prepayment":
        """The auto loans' `speed`, in percent, as quoted. In a loan's month m, SMM = ABS / (1 − ABS × (m − 1)).

        So 1.5% of a pool's original number of loans prepays each month at 1.5, and none is left by month 67.
        """
        speed = NON_NEGATIVE.check("Prepayment", "the ABS speed", speed)
        if 0 < speed < _SLOWEST_ABS or speed > 100:
            raise StructraError(
                f"Prepayment: the ABS speed is {speed:g}; it must be 0, or from {_SLOWEST_ABS:g} to 100. "
                "Speeds are in percent, as quoted: write 1.5% ABS as 1.5."
            )
        if not speed:
            return Prepayment([0.0])
        months = np.arange(math.ceil(100 / speed - 1e-9) - 1)
        return Prepayment(np.append(speed / (100 - speed * months), 1.0))

    @staticmethod
    def psj(speed: float, *, start: float = 0.0, months: int = 60) -> "Prepayment":
        """Japan's speed: the CPR moves in equal steps from `start` at age 0 to `speed` after `months`, and stays.

        "6% PSJ 1-50" is `psj(6, start=1, months=50)`. The formulas have not been checked against the Japan Securities
        Dealers Association's guidebook.

        Args:
            speed: The final CPR, in percent, as quoted.
            start: The CPR at age 0, in percent.
            months: The length of the ramp.
        """
        speed, start = (
            _PERCENT.check("Prepayment", "the PSJ speed", speed),
            _PERCENT.check("Prepayment", "start", start),
        )
        if 0 < max(speed, start) < _SLOWEST_PSJ:
            raise StructraError(
                f"Prepayment: the PSJ speed is {speed:g}; it must be 0, or at least {_SLOWEST_PSJ:g}. "
                "Speeds are in percent, as quoted: write 6% PSJ as 6."
            )
        months = Whole(1, 12 * MAX_YEARS).check("Prepayment", "months", months)
        return Prepayment.cpr((np.linspace(start, speed, months + 1)[1:] / 100).tolist())

    @property
    def steady_age(self) -> float:
        """The age in years from which the speed stays the same."""
        return (len(self.monthly_rates) - 1) / 12

    @property
    def steady_hazard(self) -> float:
        """That speed, as a continuous yearly rate."""
        return float(12 * hazard_of(self.monthly_rates[-1]))

    def period_rates(self, ages: FloatArray, dates: FloatArray) -> FloatArray:
        """The share prepaid between consecutive `dates` by loans of these ages today: (ages, dates − 1)."""
        rates, times = np.array(self.monthly_rates), ages[:, None] + dates
        months, is_whole = np.arange(len(rates)) / 12, rates == 1
        shares = probability_of(np.diff(integrate_steps(12 * hazard_of(rates * ~is_whole), months, times)))
        if is_whole.any():  # Any part of such a month takes the whole balance.
            shares[np.diff(integrate_steps(is_whole * 1.0, months, times)) > 1e-10] = 1.0
        return shares

    def _is_like(self, other: "Prepayment") -> bool:
        ours, theirs = self.monthly_rates, other.monthly_rates
        return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-9, atol=0)

    def __repr__(self) -> str:
        if speed := _abs_speed(self):
            return f"Prepayment(abs={speed:.4g})"
        first, last = (1 - (1 - self.monthly_rates[i]) ** 12 for i in (0, -1))
        if len(self.monthly_rates) == 1:
            return f"Prepayment(cpr={first:.4g})"
        return f"Prepayment(cpr={first:.4g} to {last:.4g} over {len(self.monthly_rates)} months)"


def _abs_speed(prepayment: Prepayment) -> float | None:
    """The speed, if these are the rates of `Prepayment.abs`."""
    speed = 100 * prepayment.monthly_rates[0]
    is_abs = len(prepayment.monthly_rates) > 1 and speed >= _SLOWEST_ABS and prepayment._is_like(Prepayment.abs(speed))
    return speed if is_abs else None


def scaled_speed(prepayment: Prepayment, multiplier: float) -> Prepayment:
    """That multiple of the speed as it is quoted: of an ABS speed, and otherwise of each month's CPR."""
    if speed := _abs_speed(prepayment):
        return Prepayment.abs(multiplier * speed)
    return Prepayment(scaled_smm(prepayment, np.array(prepayment.monthly_rates), multiplier))


def scaled_smm(source: object, smm: FloatArray, multiplier: float) -> FloatArray:
    """The monthly rates whose CPRs are that multiple of these rates' CPRs."""
    cpr = multiplier * probability_of(12 * hazard_of(smm))
    if cpr.max() > 1:
        raise StructraError(
            f"{show(source)} reaches a CPR of {cpr.max() / multiplier:.3g}, and {multiplier:g} times that passes 1. "
            "Lower prepayment_multiplier."
        )
    return probability_of(hazard_of(cpr) / 12)
