"""The one-factor Gaussian copula."""

import math
from collections.abc import Mapping
from typing import Any, final

import attrs
import numpy as np
from scipy import special

from structra.arrays import FloatArray
from structra.errors import StructraError, show, suggest
from structra.models.copula import CopulaModel, LatentCopula
from structra.models.copulas.quadrature import normal_rule, step_rule
from structra.validators import FRACTION


def _checked(correlation: Any) -> float | dict[str, float]:
    if not isinstance(correlation, Mapping):
        return FRACTION.check("GaussianCopula", "correlation", correlation)
    if not correlation:
        raise StructraError("GaussianCopula: correlation is {}; give a number, or one for each sector.")
    return {
        sector: FRACTION.check("GaussianCopula", f"the correlation of {show(sector)}", value)
        for sector, value in correlation.items()
    }


@final
@attrs.frozen
class GaussianCopula(LatentCopula):
    """X = √ρ V + √(1 − ρ) ε, with one standard normal V for every borrower in the graph.

    Attributes:
        correlation: The asset correlation ρ, from 0 to 1 inclusive; not the loading √ρ. With `{sector: ρ}`, borrowers
            in two sectors have the correlation √(ρ₁ρ₂), and every loan needs one of the sectors.
    """

    correlation: float | dict[str, float] = attrs.field(converter=_checked, hash=False)

    def sample_factors(self, rng: np.random.Generator, size: int) -> FloatArray:
        return rng.standard_normal((size, 1))

    def threshold(self, p: FloatArray) -> FloatArray:
        return special.ndtri(p)

    def location_and_scale(self, factors: FloatArray) -> tuple[FloatArray, FloatArray]:
        if isinstance(self.correlation, dict):
            raise StructraError("GaussianCopula: it has a correlation for each sector. Call for_sector(name) first.")
        return math.sqrt(self.correlation) * factors[:, 0], np.full(len(factors), math.sqrt(1 - self.correlation))

    def noise_cdf(self, noise: FloatArray) -> FloatArray:
        return special.ndtr(noise)

    def noise_quantile(self, levels: FloatArray) -> FloatArray:
        return special.ndtri(levels)

    def for_sector(self, sector: str | None) -> CopulaModel:
        if not isinstance(self.correlation, dict):
            return self
        if sector is None or sector not in self.correlation:
            raise StructraError(
                f"GaussianCopula: a loan's sector is {show(sector)}, which has no correlation. Add it, or change the "
                f"loan's sector. {suggest(sector, self.correlation)}"
            )
        return GaussianCopula(self.correlation[sector])

    def quadrature(self, size: int) -> tuple[FloatArray, FloatArray]:
        if self.correlation == 0:
            return np.zeros((1, 1)), np.ones(1)
        nodes, weights = normal_rule(size)
        return nodes[:, None], weights

    def quadrature_for(self, p: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
        correlations = set(self.correlation.values()) if isinstance(self.correlation, dict) else {self.correlation}
        if 1 not in correlations:
            return self.quadrature(size)
        nodes, weights = step_rule(p, size, flat=correlations <= {0, 1})
        return nodes[:, None], weights

    @property
    def normal_factor(self) -> int:
        return 0
