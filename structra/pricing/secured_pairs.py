"""The variance of a pool's loss under `SecuredLoanModel`, from the covariance of each pair of its loans.

A pair's state is the roots of its two intensities and the logarithms of its two collaterals. Weighted by survival,
that state is still normal, with a mean and a covariance that follow Riccati equations. They are solved up to the first
default. That loan's part of the state then stands still, and they are solved on to the second default. What is left is
an integral over the two default times.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from structra.arrays import FloatArray, IntArray
from structra.deals.table import LoanTable
from structra.market.collateral import Collateral
from structra.market.quadratic_gaussian import as_intensity
from structra.market.rates import DiscountCurve
from structra.models.secured import SecuredLoanModel, collateral_terms

_PAIRS_AT_ONCE = 16
_TIME_NODES, _COLLATERAL_NODES, _STANDARD_DEVIATIONS = 8, 24, 6.0


class _Kinds(NamedTuple):
    """Loans of one unit of balance. A root moves by (pull + ramp × t − kappa × root) dt + sigma dW.

    A sale brings `cover` × exp(x), where x moves by growth dt + volatility dW_A. `link` is the model's r.
    """

    maturity: FloatArray
    root: FloatArray
    pull: FloatArray
    ramp: FloatArray
    kappa: FloatArray
    sigma: FloatArray
    constant: FloatArray
    pace: FloatArray  # About how many times over its life the density of default changes shape.
    cover: FloatArray
    growth: FloatArray
    volatility: FloatArray
    link: FloatArray
    floored: FloatArray

    @staticmethod
    def of(owner: str, loans: LoanTable, model: SecuredLoanModel) -> "_Kinds":
        rows = []
        for row, (proceeds, drift, volatility, link) in enumerate(collateral_terms(model, loans).T):
            loan = loans[row]
            curve, constant = as_intensity(owner, loan.curve, loan.maturity)
            pull = curve.kappa * curve.alpha + curve.beta + curve.drift
            pace = (curve.kappa + curve.sigma) * loan.maturity + loan.curve.cumulative_hazard(np.array(loan.maturity))
            floored = isinstance(loan.recovery, Collateral) and loan.recovery.floor_loss
            intensity = curve.y0 + curve.alpha, pull, curve.kappa * curve.beta, curve.kappa, curve.sigma, constant, pace
            asset = proceeds / loan.balance + loans.recovery[row], drift - volatility**2 / 2, volatility, link, floored
            rows.append((loan.maturity, *intensity, *asset))
        return _Kinds(*np.array(rows, dtype=float).T)

    def pairs(self, first: IntArray, second: IntArray) -> "_Kinds":
        """Each field as (pairs, 1, 2), to broadcast over times."""
        return _Kinds(*(np.stack([field[first], field[second]], axis=-1)[:, None] for field in self))


class _State(NamedTuple):
    """The log of the chance of surviving, and given that, the mean (..., 4) and covariance (..., 4, 4) of the state."""

    log_survival: FloatArray
    mean: FloatArray
    covariance: FloatArray


def total_covariance(
    owner: str,
    kinds: LoanTable,
    means: FloatArray,
    holdings: tuple[FloatArray, IntArray, IntArray],
    model: SecuredLoanModel,
    discount: DiscountCurve,
) -> float:
    """The sum of the covariances of the losses of all ordered pairs of different loans.

    `kinds` has a loan of each kind, and `means` its expected loss for a unit of balance. `holdings` gives each loan's
    balance, borrower and kind.
    """
    terms, (balance, borrower, kind) = _Kinds.of(owner, kinds, model), holdings

    def by_pair(sizes: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(kinds, kinds): the sum of the products of two loans' sizes, with two borrowers and with one."""
        owed, total = sparse.csr_array((sizes, (borrower, kind))), np.bincount(kind, sizes)
        within = (owed.T @ owed).toarray()
        return np.outer(total, total) - within, within - np.diag(np.bincount(kind, sizes**2))

    covariance = 0.0
    counts = by_pair(np.ones(len(balance)))
    for weights, count, one_borrower in zip(by_pair(balance), counts, (False, True), strict=True):
        listed = np.argwhere(count > 0)
        for start in range(0, len(listed), _PAIRS_AT_ONCE):
            first, second = listed[start : start + _PAIRS_AT_ONCE].T
            pairs = terms.pairs(first, second)
            noise = _noise(pairs, model, one_borrower)
            if one_borrower:
                each = _at_one_time(pairs, noise, discount) - means[first] * means[second]
            else:
                # Less the same integral for independent loans, whose error is nearly the same.
                apart = noise * np.tile(np.eye(2), (2, 2))
                each = 2 * (_in_turn(pairs, noise, discount) - _in_turn(pairs, apart, discount))
            covariance += float(weights[first, second] @ each)
    return covariance


def _noise(pairs: _Kinds, model: SecuredLoanModel, one_borrower: bool) -> FloatArray:
    """The yearly covariance of the state's shocks, from their loadings on M, N, each ε and each collateral's own."""
    a, b = model.intensity_correlation, model.collateral_correlation
    loadings = np.zeros((*pairs.link.shape[:-1], 4, 6))
    for loan in range(2):
        link, own = pairs.link[..., loan], 2 + loan * (not one_borrower)
        rest = np.sqrt(1 - link**2)
        loadings[..., loan, [0, own]] = math.sqrt(a), math.sqrt(1 - a)
        shares = np.stack([link, rest, link, rest], axis=-1) * np.sqrt([b, b, 1 - b, 1 - b])
        loadings[..., 2 + loan, [0, 1, own, 4 + loan]] = shares
    loadings *= np.concatenate([pairs.sigma, pairs.volatility], axis=-1)[..., None]
    return loadings @ loadings.swapaxes(-1, -2)


def _unit_rule(pairs: _Kinds, *, both_ends: bool) -> tuple[FloatArray, FloatArray]:
    """Gauss–Legendre panels on [0, 1] that shrink towards 0, or towards both ends, as far as the fastest loan needs."""
    panels = math.ceil(math.log(max(pairs.pace.max(), 2), 4))
    edges = np.append(0, 4.0 ** np.arange(-panels, 1))
    if both_ends and panels > 1:
        edges = np.union1d(edges, 1 - edges)
    nodes, weights = special.roots_legendre(_TIME_NODES)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def _to_first_default(pairs: _Kinds, noise: FloatArray, at_risk: list[int]) -> tuple[FloatArray, FloatArray, _State]:
    """(pairs, nodes): times up to the earlier maturity, their weights, and the state at each."""
    # Near the end, the time that is left for a second default matters.
    (nodes, weights), end = _unit_rule(pairs, both_ends=True), pairs.maturity.min(axis=-1)
    today = _State(np.zeros(end.shape), _padded(pairs.root), np.zeros(noise.shape))
    reached = _advance(pairs, noise, today, 0 * end, end, nodes, [1, 1], at_risk)
    return end * nodes, end * weights, _State(*(part[:, :, 0].swapaxes(0, 1) for part in reached))


def _at_one_time(pairs: _Kinds, noise: FloatArray, discount: DiscountCurve) -> FloatArray:
    """The mean product of the discounted losses of two loans of one borrower."""
    times, weights, state = _to_first_default(pairs, noise, [1, 0])
    return np.sum(weights * discount.factor(times) ** 2 * _density(pairs, state, both_default=False), axis=-1)


def _in_turn(pairs: _Kinds, noise: FloatArray, discount: DiscountCurve) -> FloatArray:
    """The mean product of two borrowers' discounted losses, on the event that the first defaults first."""
    first, first_weights, state = _to_first_default(pairs, noise, [1, 1])
    (nodes, weights), left = _unit_rule(pairs, both_ends=False), pairs.maturity[..., 1] - first
    state = _advance(pairs, noise, state, first, left, nodes, [0, 1], [0, 1])
    later = discount.factor(first + left * nodes[:, None, None]) * _density(pairs, state, both_default=True)
    return np.einsum("t,tps,ps->p", weights, later, first_weights * left * discount.factor(first))


def _padded(of_roots: FloatArray) -> FloatArray:
    return np.concatenate([of_roots, np.zeros(of_roots.shape)], axis=-1)


def _advance(
    pairs: _Kinds,
    noise: FloatArray,
    state: _State,
    start: FloatArray,
    span: FloatArray,
    parts: FloatArray,
    moving: list[int],
    at_risk: list[int],
) -> _State:
    """The state after each of `parts` of `span`, on a new first axis, while some loans move and some must survive."""
    from scipy import integrate

    moves, risk = np.tile(moving, 2), np.append(at_risk, [0, 0])
    kappa, ramp, constant = _padded(pairs.kappa) * moves, _padded(pairs.ramp) * moves, _padded(pairs.constant)
    pull, noise = np.concatenate([pairs.pull, pairs.growth], axis=-1) * moves, noise * np.outer(moves, moves)
    reversion = kappa[..., None] + kappa[..., None, :]

    def packed(log_survival: FloatArray, mean: FloatArray, covariance: FloatArray) -> FloatArray:
        return np.concatenate([log_survival[..., None], mean, covariance.reshape(*span.shape, 16)], axis=-1)

    def unpacked(flat: FloatArray) -> _State:
        values = flat.reshape(*flat.shape[:-1], *span.shape, 21)
        return _State(values[..., 0], values[..., 1:5], values[..., 5:].reshape(*values.shape[:-1], 4, 4))

    def slope(part: float, flat: FloatArray) -> FloatArray:
        _, mean, covariance = unpacked(flat)
        selection = 2 * covariance * risk  # Survivors are those whose roots were nearer to 0.
        slopes = packed(
            -(np.diagonal(covariance, axis1=-2, axis2=-1) + mean**2 + constant) @ risk,
            pull + ramp * (start + part * span)[..., None] - kappa * mean - (selection @ mean[..., None])[..., 0],
            noise - reversion * covariance - selection @ covariance,
        )
        return (slopes * span[..., None]).ravel()

    # A first step within the fastest loan's pace cannot overflow.
    options: dict[str, Any] = {"rtol": 1e-10, "atol": 1e-13, "first_step": 0.1 / (1 + pairs.pace.max())}
    solved = integrate.solve_ivp(slope, (0, 1), packed(*state).ravel(), "DOP853", parts, **options)
    if not solved.success:
        raise RuntimeError(f"The equations of a pair of secured loans were not solved: {solved.message}")
    return unpacked(solved.y.T)


def _density(pairs: _Kinds, state: _State, both_default: bool) -> FloatArray:
    """The density of default at the state's times, times the mean product of the two losses."""
    weights, roots, spread = (_floored_losses if pairs.floored.any() else _signed_losses)(pairs, state)
    first, second = (roots[loan] ** 2 + spread[..., loan, loan] + pairs.constant[..., loan] for loan in range(2))
    between = spread[..., 0, 1]
    intensities = first * second + 2 * between**2 + 4 * between * roots[0] * roots[1] if both_default else first
    return np.exp(state.log_survival) * np.sum(weights * intensities, axis=0)


# The mean product of the losses with any function of the roots, as a weighted sum over normal laws of the roots:
# the weights (terms, ...), each root's means (terms, ...), and their one covariance (..., 2, 2).
_Mixture = tuple[FloatArray, list[FloatArray], FloatArray]


def _signed_losses(pairs: _Kinds, state: _State) -> _Mixture:
    """The product has four terms, and each collateral in a term shifts the roots' means."""
    powers = np.array(list(itertools.product([0], [0], [0, 1], [0, 1])))
    shifts = np.einsum("...ab,nb->n...a", state.covariance, powers)
    sizes = np.prod((-pairs.cover) ** powers[:, None, None, 2:], axis=-1)
    growth = np.exp(np.einsum("n...a,na->n...", state.mean + shifts / 2, powers))
    weights = np.array([size * each for size, each in zip(sizes, growth, strict=True)])
    return weights, [state.mean[..., loan] + shifts[..., loan] for loan in range(2)], state.covariance[..., :2, :2]


def _floored_losses(pairs: _Kinds, state: _State) -> _Mixture:
    """By quadrature over the first collateral, and then over the second given the first, as far as each loses."""
    nodes, rule = (it.reshape(-1, *[1] * state.mean.ndim) for it in special.roots_legendre(_COLLATERAL_NODES))
    means, covariance = [state.mean[None, ..., at] for at in range(4)], state.covariance
    weights = np.ones(means[0].shape)
    for loan, at in enumerate((2, 3)):
        spread = np.sqrt(np.maximum(covariance[..., at, at], 1e-12))
        loadings = covariance[..., at] / spread[..., None]
        cover, low = pairs.cover[..., loan], -_STANDARD_DEVIATIONS
        repaid = np.clip((-np.log(np.maximum(cover, 1e-300)) - means[at]) / spread, low, -low)
        high = np.where(pairs.floored[..., loan], repaid, np.abs(loadings[..., 2:]).sum(axis=-1) - low)
        z = low + (high - low) * (1 + nodes) / 2
        normal = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) * (high - low) * rule / 2
        weights = (weights * normal * (1 - cover * np.exp(means[at] + spread * z))).reshape(-1, *spread.shape)
        means = [(mean + loadings[..., each] * z).reshape(weights.shape) for each, mean in enumerate(means)]
        covariance = covariance - loadings[..., None] * loadings[..., None, :]
    return weights, means[:2], covariance[..., :2, :2]
