"""The moments of the discounted loss of a secured loan, or of a pool of them."""

import functools
import math

import attrs
import numpy as np
import pandas as pd
from scipy import special

from structra.arrays import FloatArray, IntArray
from structra.deals.columns import Coded, group_rows
from structra.deals.loan import Loan
from structra.deals.pool import Pool
from structra.errors import StructraError, show, warn
from structra.market.collateral import Collateral
from structra.market.quadratic_gaussian import as_intensity
from structra.market.rates import DiscountCurve, as_discount_curve
from structra.models.measures.collateral_measure import CollateralMeasure
from structra.models.obligors import Obligors
from structra.models.secured import SecuredLoanModel
from structra.pricing.secured_pairs import total_covariance
from structra.validators import Instance, Whole

_OWNER = "loss_moments"
_STANDARD_DEVIATIONS = 9.0
_MOST_KINDS = 100
_MODEL = Instance(SecuredLoanModel, "a SecuredLoanModel, which says how the loans move together")
_legendre = functools.cache(special.roots_legendre)


def loss_moments(
    loan: Loan | Pool, model: SecuredLoanModel | None = None, *, order: int = 2, discount: float | DiscountCurve
) -> pd.Series:
    """The raw moments E[Lᵐ], for m from 1 to `order`, of bullet loans' loss of principal, discounted from default.

    Each curve must be a `QuadraticGaussianIntensity`, and each recovery a `Collateral` or a fraction. The result is in
    powers of the currency, indexed by m. It honours `floor_loss`, and draws no random numbers.

    Args:
        loan: One loan, or a pool of them that does not prepay and has no recovery lag.
        model: How a pool's loans move together, for its second moment. Its `steps_per_year` plays no part.
        order: Up to 200 for a loan, and 2 for a pool. A pool's second moment takes each pair of up to 100 kinds of
            loan. Loans are of one kind if they differ only in size, with their collateral in proportion.
        discount: Give 0 for the loss that `simulate` reports.
    """
    Instance((Loan, Pool), "a Loan or a Pool").check(_OWNER, "loan", loan)
    Whole(1, 200).check(_OWNER, "order", order)
    curve = as_discount_curve(_OWNER, discount)
    if model is not None:
        _MODEL.check(_OWNER, "model", model)
    if isinstance(loan, Pool):
        moments = _of_pool(loan, model, order, curve)
    else:
        if model is not None:
            warn(f"{_OWNER}: model says how loans move together, and has no effect on one loan. Leave it out.")
        moments = _of_loan(loan, order, curve)
    if not np.isfinite(moments).all():
        raise StructraError(
            f"{_OWNER}: order is {order}, but moment {np.argmin(np.isfinite(moments)) + 1} is too large for a float. "
            "Lower the order, or state the balance and the collateral in larger units."
        )
    return pd.Series(moments, index=pd.RangeIndex(1, order + 1, name="order"), name="moment")


def _of_pool(pool: Pool, model: SecuredLoanModel | None, order: int, curve: DiscountCurve) -> FloatArray:
    if order > 2:
        raise StructraError(f"{_OWNER}: order is {order}, but a pool has only 1 and 2. Simulate a deal for the rest.")
    faults = ["holds tranches"] * bool(pool.holdings)
    faults += [
        f"has a {it}" for it in ("prepayment", "recovery_lag") for own in pool.groups.values() if getattr(own, it)
    ]
    for fault in faults:
        raise StructraError(
            f"{_OWNER}: the pool {fault}, so its loss depends on a deal's dates. Leave that out, or simulate the deal "
            "with SecuredLoanModel."
        )
    loans, (kind, first) = pool.loans, _kinds(pool)
    if order == 2 and len(first) > _MOST_KINDS:
        raise StructraError(
            f"{_OWNER}: the pool has {len(first):,} kinds of loan, and the limit for its second moment is "
            f"{_MOST_KINDS}. Round their terms into fewer kinds, or simulate a deal with SecuredLoanModel."
        )
    by_kind = np.array([_of_loan(loans[row], order, curve) for row in first])
    per_unit = by_kind / loans.balance[first, None] ** np.arange(1, order + 1)
    means = per_unit[:, 0]
    mean = loans.balance @ means[kind]
    if order == 1:
        return np.array([mean])
    holdings = loans.balance, Obligors.of(loans, np.empty(0)).of_loan, kind
    between = total_covariance(_OWNER, loans.take(first), means, holdings, _MODEL.check(_OWNER, "model", model), curve)
    return np.array([mean, mean**2 + loans.balance**2 @ (per_unit[:, 1] - means**2)[kind] + between])


def _kinds(pool: Pool) -> tuple[IntArray, IntArray]:
    """`group_rows` over all that decides a loan's loss for a unit of its balance."""
    loans = pool.loans
    assets = [*loans.recovery_model.values, None]
    values = np.array([asset.value if isinstance(asset, Collateral) else 0.0 for asset in assets])
    alike = Coded.of(attrs.evolve(asset, value=1.0) if isinstance(asset, Collateral) else asset for asset in assets)
    cover = (values[loans.recovery_model.codes] / loans.balance).round(12)
    terms = loans.maturity, loans.recovery, loans.amortization, loans.borrowers, loans.balloon_default
    return group_rows(
        loans.base_curve.codes, loans.hazard_scale, alike.codes[loans.recovery_model.codes], cover, *terms
    )


def _of_loan(loan: Loan, order: int, curve: DiscountCurve) -> FloatArray:
    """Under `CollateralMeasure(n)`, the density of default at s times E[Aⁿ] is E[Aⁿ; default at s].

    As a function of n, that is a quadratic times the exponential of a quadratic. So three such measures fix the whole
    distribution of ln A at default, a quadratic times a normal, which is integrated here. This equals the binomial sum
    over measures 0 to m, but loses no digits at high orders, and honours `floor_loss`.
    """
    if loan.amortization != "bullet":
        raise StructraError(
            f'{_OWNER}: amortization is "{loan.amortization}", so the balance at default depends on a deal\'s dates. '
            'Use "bullet", or simulate a deal with SecuredLoanModel.'
        )
    if loan.borrowers != 1:
        raise StructraError(
            f"{_OWNER}: borrowers is {loan.borrowers:,.0f}, and the moments of their total depend on how they default "
            "together. Give one borrower's loan, or simulate a deal with SecuredLoanModel."
        )
    if loan.balloon_default:
        raise StructraError(
            f"{_OWNER}: balloon_default is {loan.balloon_default:g}, but here a loan defaults only through its "
            "intensity. Leave it out."
        )
    intensity, constant = as_intensity(_OWNER, loan.curve, loan.maturity)
    times, weights = _time_rule(loan.maturity, curve)
    weights = weights * np.exp(-constant * times)
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(loan.recovery, Collateral):
            losses, density = _secured_losses(
                attrs.evolve(loan, curve=intensity), loan.recovery, constant, times, order
            )
        elif isinstance(loan.recovery, float | int | np.number):
            total, hazard = intensity.hazards(times[:, None])
            losses, density = np.array([[loan.balance * (1 - loan.recovery)]]), (hazard + constant) * np.exp(-total)
        else:
            raise StructraError(f"{_OWNER}: recovery is {show(loan.recovery)}. Give a Collateral or a fraction.")
        losses, terms, moments = losses * curve.factor(times)[:, None], density * weights[:, None], []
        for _ in range(order):
            terms *= losses
            moments.append(terms.sum())
    return np.array(moments)


def _time_rule(maturity: float, curve: DiscountCurve) -> tuple[FloatArray, FloatArray]:
    """Gauss–Legendre panels that shrink towards 0, where a fast reversion or a high intensity does all its work."""
    breaks = [time for time in curve.breaks if time < maturity]
    edges = np.unique(np.concatenate([maturity * 0.5 ** np.arange(24), np.linspace(0, maturity, 17), breaks]))
    nodes, weights = _legendre(12)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def _secured_losses(
    loan: Loan, asset: Collateral, constant: float, times: FloatArray, order: int
) -> tuple[FloatArray, FloatArray]:
    """Losses, and their densities in time, at nodes of the collateral's value at default: each (times, nodes)."""
    curves = (as_intensity(_OWNER, CollateralMeasure(n).change_curve(loan), loan.maturity)[0] for n in (-1, 0, 1))
    below, middle, above = (np.array(curve.hazards(times[:, None])) for curve in curves)
    (total, hazard), (total_1, hazard_1), (total_2, hazard_2) = (
        middle,
        (above - below) / 2,
        (above + below) / 2 - middle,
    )
    mean = (asset.drift - asset.volatility**2 / 2) * times[:, None] - total_1
    # The least spread keeps the divisions finite for collateral that does not move.
    spread = np.sqrt(np.maximum(asset.volatility**2 * times[:, None] - 2 * total_2, 1e-18))
    proceeds = asset.fraction * asset.value

    low = -_STANDARD_DEVIATIONS - math.sqrt(order)
    high = -low + order * spread
    if asset.floor_loss and proceeds:
        high = np.clip((math.log(loan.balance / proceeds) - mean) / spread, low, -low)
    nodes, weights = _legendre(32 * math.ceil(min(high.max() - low, 150) / 10 + 1))
    z = low + (high - low) * (1 + nodes) / 2
    normal = np.exp(-total - z**2 / 2) / math.sqrt(2 * math.pi) * (high - low) * weights / 2
    density = normal * (hazard + constant + hazard_1 * z / spread + hazard_2 * (z**2 - 1) / spread**2)
    return loan.balance - proceeds * np.exp(mean + spread * z), density
