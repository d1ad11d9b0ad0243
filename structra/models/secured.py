"""A pool of secured loans, whose intensities and collateral move together."""

import math
from typing import final

import attrs
import numpy as np

from structra.arrays import FloatArray
from structra.deals.columns import group_rows
from structra.deals.table import LoanTable
from structra.errors import StructraError
from structra.market import ornstein_uhlenbeck as ou
from structra.market.collateral import COLLATERAL
from structra.market.curves import BalloonCurve, join_scale
from structra.market.quadratic_gaussian import as_intensity
from structra.market.recovery import Security
from structra.models.default_model import DefaultModel, DefaultSample
from structra.models.obligors import Obligors
from structra.validators import FRACTION, Whole

_OWNER = "SecuredLoanModel"
_LEAST_STEPS = 12
_STEPS_PER_REVERSION = 4


@final
@attrs.frozen(eq=False)
class _Intensities:
    """Every borrower's intensity on a grid of times: constant + (mean + x)², where x = carry × x + spread × shock."""

    step: float
    mean: FloatArray
    carry: FloatArray
    spread: FloatArray
    constant: FloatArray


@final
@attrs.frozen(kw_only=True)
class SecuredLoanModel(DefaultModel):
    """Simulates each borrower's `QuadraticGaussianIntensity` and each loan's `Collateral`.

    The noise of an intensity is √a M + √(1 − a) ε, and that of a collateral √b (kM + √(1 − k²) N) + √(1 − b) η, with M
    and N common to all, and ε and η correlated by k. To keep each collateral's ρ, k is ρ / (√(ab) + √((1 − a)(1 − b))),
    which must lie within ±1, as it always does if a = b. Loans of one obligor share ε, and so their default;
    each has its own collateral. The factors are M and N at the end of the run, scaled to standard normals.

    Attributes:
        intensity_correlation: a, between the noises of two borrowers' intensities.
        collateral_correlation: b, between the collateral of two borrowers whose ρ is the same.
        steps_per_year: Raised where needed to 4κ, and to 12 steps in all. The states are exact at each step, and the
            integral of the intensity is the trapezoid rule, so the error falls as the square of the step.
    """

    intensity_correlation: float = attrs.field(validator=FRACTION)
    collateral_correlation: float = attrs.field(validator=FRACTION)
    steps_per_year: int = attrs.field(default=12, validator=Whole(1, 10_000))

    def check(self, obligors: Obligors) -> None:
        self._intensities(obligors)
        collateral_terms(self, obligors.loans)

    def sample_defaults(self, rng: np.random.Generator, obligors: Obligors, size: int) -> DefaultSample:
        grid = self._intensities(obligors)
        shape, last = (size, len(obligors)), len(grid.mean) - 1
        shocks = rng.standard_normal((last, size, 2))
        left = rng.standard_exponential(shape)
        times = np.full(shape, np.inf)
        x, own, own_at_default = np.zeros((3, *shape))
        node_at_default = np.zeros(shape, dtype=np.int64)
        for node, mean in enumerate(grid.mean):
            if node:
                shock = rng.standard_normal(shape)
                own += shock
                shock *= math.sqrt(1 - self.intensity_correlation)
                shock += math.sqrt(self.intensity_correlation) * shocks[node - 1, :, :1]
                x *= grid.carry
                x += grid.spread * shock
            # A node stands for the half steps on either side, for the intensity and for the collateral alike.
            start, end = max(node - 0.5, 0) * grid.step, min(node + 0.5, last) * grid.step
            intensity = (x + mean) ** 2 + grid.constant
            left -= intensity * (end - start)
            hit = np.flatnonzero(left < 0)
            times.flat[hit] = end + left.flat[hit] / intensity.flat[hit]
            left.flat[hit], node_at_default.flat[hit], own_at_default.flat[hit] = np.inf, node, own.flat[hit]
        times[times > obligors.maturity] = np.inf

        common = np.concatenate([np.zeros((1, size, 2)), shocks.cumsum(axis=0)])
        proceeds, drift, volatility, link = collateral_terms(self, obligors.loans)
        recovered = np.zeros((size, len(obligors.loans)))
        scenario, loan = np.nonzero(np.isfinite(times)[:, obligors.of_loan] & (proceeds > 0))
        at = scenario, obligors.of_loan[loan]
        nodes, link, apart = node_at_default[at], link[loan], np.sqrt(1 - link[loan] ** 2)
        shared = link * common[nodes, scenario, 0] + apart * common[nodes, scenario, 1]
        # Every loan draws, defaulted or not, so that under a stress each keeps its own number.
        unlinked = rng.standard_normal(recovered.shape)[scenario, loan]
        single = link * own_at_default[at] + apart * np.sqrt(nodes) * unlinked
        noise = math.sqrt(self.collateral_correlation) * shared + math.sqrt(1 - self.collateral_correlation) * single
        growth = (drift - volatility**2 / 2)[loan] * nodes * grid.step + volatility[loan] * math.sqrt(grid.step) * noise
        recovered[scenario, loan] = proceeds[loan] * np.exp(growth)
        return DefaultSample(times, factors=common[-1] / math.sqrt(last), recovered=recovered)

    def _intensities(self, obligors: Obligors) -> _Intensities:
        loans = obligors.first_loans
        for curve in loans.base_curve.values:
            if isinstance(curve, BalloonCurve):
                raise StructraError(
                    f"{_OWNER}: a loan's balloon_default is {curve.probability:g}, but here a loan defaults only "
                    "through its intensity. Leave it out, or use a copula."
                )
        ends = np.minimum(obligors.maturity, obligors.times[-1])
        group, first = group_rows(
            loans.base_curve.codes, loans.hazard_scale, np.where(loans.hazard_scale == 1, 0, ends)
        )
        parts = [
            as_intensity(_OWNER, join_scale(loans.base_curve[row], float(loans.hazard_scale[row])), ends[row])
            for row in first
        ]
        rate = max(self.steps_per_year, _STEPS_PER_REVERSION * max(curve.kappa for curve, _ in parts))
        times = np.linspace(0, ends.max(), max(math.ceil(rate * ends.max()), _LEAST_STEPS) + 1)
        step = times[1]
        return _Intensities(
            step,
            np.column_stack([curve.root_mean(times) for curve, _ in parts])[:, group],
            np.array([math.exp(-curve.kappa * step) for curve, _ in parts])[group],
            np.array([curve.sigma * math.sqrt(ou.decay(2 * curve.kappa, step)) for curve, _ in parts])[group],
            np.array([constant for _, constant in parts])[group],
        )


def collateral_terms(model: SecuredLoanModel, loans: LoanTable) -> FloatArray:
    """For each loan: what a sale brings today, μ, σ, and the correlation of η with ε."""
    a, b = model.intensity_correlation, model.collateral_correlation
    reach = math.sqrt(a * b) + math.sqrt((1 - a) * (1 - b))
    terms = np.zeros((4, len(loans)))
    for asset, rows in loans.recovery_model.groups():
        if not isinstance(asset, Security):
            continue
        asset = COLLATERAL.check(_OWNER, "a loan's recovery", asset)
        if abs(asset.correlation) > reach + 1e-12:
            raise StructraError(
                f"{_OWNER}: with intensity_correlation {a:g} and collateral_correlation {b:g}, a Collateral's "
                f"correlation must lie within ±{reach:.4g}, and one is {asset.correlation:g}. "
                "Bring the two closer together."
            )
        link = asset.correlation / max(reach, abs(asset.correlation)) if asset.correlation else 0.0
        terms[:, rows] = np.array([[asset.fraction * asset.value, asset.drift, asset.volatility, link]]).T
    return terms
