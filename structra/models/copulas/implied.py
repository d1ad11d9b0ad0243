"""Copulas with a few discrete states, which can be implied from tranche quotes."""

from typing import final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from structra.arrays import FloatArray
from structra.errors import StructraError, warn
from structra.market.curves import CreditCurve, floats, hazard_of, probability_of
from structra.models.copula import CopulaModel, LatentCopula, conditional
from structra.models.obligors import Obligors
from structra.validators import FRACTION, NON_NEGATIVE

_ROUNDING = 1e-6
# The share of a borrower's default probability that the cap may take without a warning.
NOTABLE_DRIFT = 0.005
# exp(−40) is lost in rounding beside 1.
_CERTAIN = 40.0
_BLOCK = 1 << 18


def _check_states(owner: str, field: str, values: tuple[float, ...], probabilities: tuple[float, ...]) -> None:
    NON_NEGATIVE.check_array(owner, field, values)
    FRACTION.check_array(owner, "probabilities", probabilities)
    if not values or len(values) != len(probabilities):
        raise StructraError(
            f"{owner}: there are {len(values)} {field} and {len(probabilities)} probabilities. "
            "Give one of each for every state."
        )
    if abs(sum(probabilities) - 1) > _ROUNDING:
        raise StructraError(
            f"{owner}: probabilities add up to {sum(probabilities):.9g}; they must add up to 1. "
            "Divide them by their sum."
        )


def _states(values: tuple[float, ...], probabilities: tuple[float, ...]) -> tuple[FloatArray, FloatArray]:
    """The values that can occur, and their weights."""
    weights = np.array(probabilities)
    return np.array(values)[weights > 0], weights[weights > 0] / weights.sum()


def _summary(name: str, values: tuple[float, ...], probabilities: tuple[float, ...]) -> str:
    if len(values) <= 6:
        return f"{name}({list(values)}, {list(probabilities)})"
    return f"{name}({len(values)} states, {min(values):.4g} to {max(values):.4g})"


@final
@attrs.frozen(repr=False)
class ImpliedCopula(LatentCopula):
    """Given a common multiplier ν, a borrower defaults by t with probability min(ν F(t), 1). The factor is ν.

    Where ν F(t) passes 1, the cap leaves the borrower's default probability below F(t): see `marginal_drift`.
    `price`, `simulate` and `fit_implied_copula` warn if the cap takes over 0.5% of any borrower's.

    Attributes:
        multipliers: The values that ν can take, each 0 or more. Their mean must be 1.
        probabilities: The probability of each. They must add up to 1.
    """

    multipliers: tuple[float, ...] = attrs.field(converter=floats)
    probabilities: tuple[float, ...] = attrs.field(converter=floats)

    def __attrs_post_init__(self) -> None:
        _check_states("ImpliedCopula", "multipliers", self.multipliers, self.probabilities)
        mean = float(np.dot(*_states(self.multipliers, self.probabilities)))
        if abs(mean - 1) > _ROUNDING:
            raise StructraError(
                f"ImpliedCopula: multipliers have a mean of {mean:.9g}; it must be 1, or every default probability "
                "would be scaled by it. Divide them by their mean."
            )

    def marginal_drift(self, default_probability: ArrayLike) -> FloatArray:
        """E[min(ν p, 1)] − p for each default probability p: 0 until the cap bites, then negative.

        It is 0 again at p = 1, since a certain default stays certain.
        """
        p = FRACTION.check_array("ImpliedCopula", "default_probability", default_probability)
        drift = np.zeros(p.shape)
        for multiplier, weight in zip(*_states(self.multipliers, self.probabilities), strict=True):
            drift -= weight * np.maximum(multiplier * p - 1, 0)
        return np.where(p < 1, drift, 0.0)[()]

    def check(self, obligors: Obligors) -> None:
        ends = np.minimum(obligors.maturity, obligors.times[-1])[:, None]
        p = obligors.default_probability(ends)[:, 0]
        if (p == 1).any():  # A borrower that is sure to default in the end drifts most on the last date before that.
            path = obligors.default_probability(np.minimum(obligors.times, ends))
            p = np.where(path < 1, path, 0).max(axis=1)
        if not p.size or -self.marginal_drift(worst := p.max()) <= NOTABLE_DRIFT * worst:
            return
        drift = self.marginal_drift(p)
        warn(
            f"ImpliedCopula: the cap on multiplier × default probability lowers the default probability of "
            f"{np.count_nonzero(-drift > NOTABLE_DRIFT * p):,} of {len(p):,} borrowers, at worst from {worst:.4g} to "
            f"{worst + drift.min():.4g}, and expected defaults by {-drift.sum() / p.sum():.2%}. "
            f"Keep multipliers below {1 / worst:.4g}, or use HazardMixtureCopula, which has no cap."
        )

    def sample_factors(self, rng: np.random.Generator, size: int) -> FloatArray:
        multipliers, weights = _states(self.multipliers, self.probabilities)
        return rng.choice(multipliers, size=(size, 1), p=weights)

    def quadrature(self, size: int) -> tuple[FloatArray, FloatArray]:
        """The states themselves, which are exact at any `size`."""
        multipliers, weights = _states(self.multipliers, self.probabilities)
        return multipliers[:, None], weights

    def conditional_probability(self, p: FloatArray, factors: FloatArray) -> FloatArray:
        return np.minimum(factors[:, :1] * p, 1)

    def threshold(self, p: FloatArray) -> FloatArray:
        return np.array(p, dtype=float)

    def location_and_scale(self, factors: FloatArray) -> tuple[FloatArray, FloatArray]:
        # A multiplier of 0 would need an infinite scale. A location above every threshold does the same.
        safe = factors[:, 0] == 0
        return np.where(safe, 2.0, 0.0), 1 / np.where(safe, 1.0, factors[:, 0])

    def noise_cdf(self, noise: FloatArray) -> FloatArray:
        return np.clip(noise, 0, 1)

    def noise_quantile(self, levels: FloatArray) -> FloatArray:
        return np.array(levels, dtype=float)

    def __repr__(self) -> str:
        return _summary("ImpliedCopula", self.multipliers, self.probabilities)


def _mixed_hazard(hazards: FloatArray, weights: FloatArray, times: FloatArray) -> tuple[FloatArray, FloatArray]:
    """−ln E[exp(−λt)] and its slope, without cancellation at short times or underflow at long ones."""
    least = hazards.min()
    exponents = np.multiply.outer(-times, hazards - least)
    terms = np.exp(exponents)
    survival = terms @ weights
    near_one = hazard_of(np.minimum(-np.expm1(exponents) @ weights, 0.5))
    return least * times + np.where(survival > 0.6, near_one, -np.log(survival)), terms @ (weights * hazards) / survival


def _mixed_time(hazards: FloatArray, weights: FloatArray, targets: FloatArray) -> FloatArray:
    """The inverse of `_mixed_hazard`, for hazards above 0. It is concave, so Newton's steps rise to the root."""
    times = targets / (weights @ hazards)
    moving = np.flatnonzero(targets > 0)
    while moving.size:
        level, slope = _mixed_hazard(hazards, weights, times[moving])
        step = (targets[moving] - level) / slope
        times[moving] += step
        moving = moving[step > 1e-12 * times[moving]]
    return times


@final
@attrs.frozen
class HazardMixtureCurve(CreditCurve):
    """The curve of a name whose flat hazard is one of `hazards`, each with its probability."""

    hazards: tuple[float, ...] = attrs.field(converter=floats)
    probabilities: tuple[float, ...] = attrs.field(converter=floats, repr=False)

    def __attrs_post_init__(self) -> None:
        _check_states("CreditCurve", "hazards", self.hazards, self.probabilities)

    def cumulative_hazard(self, times: FloatArray) -> FloatArray:
        distinct, position = np.unique(times, return_inverse=True)
        return _mixed_hazard(*_states(self.hazards, self.probabilities), distinct)[0][position].reshape(np.shape(times))


@final
@attrs.frozen(repr=False)
class HazardMixtureCopula(LatentCopula):
    """Hull and White's implied copula: one flat hazard λ, drawn from `hazards`, serves all borrowers. The factor is λ.

    That holds to the letter for loans on `curve`. Any other loan keeps its own curve: given λ it defaults with
    probability 1 − exp(−λu), where u is the time at which `curve` reaches the loan's F(t). So only the ratios of the
    hazards shape the copula, and no cap disturbs the marginals. A state with a hazard of 0 has defaults only where
    F(t) exceeds the probability of all the other states.

    Attributes:
        hazards: The yearly hazards that λ can take, each 0 or more.
        probabilities: The probability of each. They must add up to 1.
    """

    hazards: tuple[float, ...] = attrs.field(converter=floats)
    probabilities: tuple[float, ...] = attrs.field(converter=floats)

    def __attrs_post_init__(self) -> None:
        _check_states("HazardMixtureCopula", "hazards", self.hazards, self.probabilities)
        if not _states(self.hazards, self.probabilities)[0].any():
            raise StructraError("HazardMixtureCopula: hazards are all 0. Give some probability to a hazard above 0.")

    @property
    def curve(self) -> CreditCurve:
        """F(t) = 1 − E[exp(−λt)], the curve of a name in Hull and White's model."""
        return HazardMixtureCurve(self.hazards, self.probabilities)

    def sample_factors(self, rng: np.random.Generator, size: int) -> FloatArray:
        hazards, weights = _states(self.hazards, self.probabilities)
        return rng.choice(hazards, size=(size, 1), p=weights)

    def quadrature(self, size: int) -> tuple[FloatArray, FloatArray]:
        """The states themselves, which are exact at any `size`."""
        hazards, weights = _states(self.hazards, self.probabilities)
        return hazards[:, None], weights

    def threshold(self, p: FloatArray) -> FloatArray:
        hazards, weights = _states(self.hazards, self.probabilities)
        risky = hazards > 0
        reach = 1.0 if risky.all() else weights[risky].sum()
        distinct, position = np.unique(p, return_inverse=True)
        times = np.empty(len(distinct))
        count = np.searchsorted(distinct, reach)
        for rows in np.array_split(np.arange(count), 1 + count * len(hazards) // _BLOCK):
            times[rows] = _mixed_time(hazards[risky], weights[risky] / reach, hazard_of(distinct[rows] / reach))
        beyond = (distinct[count:] - reach) / (1 - reach) if reach < 1 else 1.0
        times[count:] = self._all_risky_gone * (1 + hazard_of(beyond))
        return times[position].reshape(np.shape(p))

    def location_and_scale(self, factors: FloatArray) -> tuple[FloatArray, FloatArray]:
        safe, gone = factors[:, 0] == 0, self._all_risky_gone
        return np.where(safe, gone, 0.0), 1 / np.where(safe, 1 / gone, factors[:, 0])

    def noise_cdf(self, noise: FloatArray) -> FloatArray:
        return probability_of(np.maximum(noise, 0))

    def noise_quantile(self, levels: FloatArray) -> FloatArray:
        return hazard_of(levels)

    @property
    def _all_risky_gone(self) -> float:
        """A time by which default is certain in every state whose hazard is above 0."""
        return _CERTAIN / min(hazard for hazard in self.hazards if hazard > 0)

    def __repr__(self) -> str:
        return _summary("HazardMixtureCopula", self.hazards, self.probabilities)


def conditional_keeping_means(model: CopulaModel, p: FloatArray, factors: FloatArray) -> FloatArray:
    """`conditional`, but an `ImpliedCopula`'s cap would lose the upgrades, so each p is raised until its mean is p."""
    if not isinstance(model, ImpliedCopula):
        return conditional(model, p, factors)
    states, weights = model.quadrature(1)
    kinks = np.append(0.0, np.unique(1 / states[states > 0]))
    means = weights @ np.minimum(states * kinks, 1)
    chances = model.conditional_probability(np.interp(p, means, kinks), factors)
    # What the other states cannot hold falls to a multiplier of 0.
    if (spared := weights[states[:, 0] == 0].sum()) > 0:
        chances[factors[:, 0] == 0] = np.clip((p - means[-1]) / spared, 0, 1)
    return np.where(p < 1, chances, 1.0)
