"""Fitting the parameters of any copula to tranche quotes."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.errors import StructraError, StructraWarning, show, suggest, warn
from structra.market.rates import DiscountCurve
from structra.models.default_model import MODEL, DefaultModel
from structra.models.measure import MeasureChange
from structra.models.parameters import fields_of, parameters_of, with_parameters
from structra.pricing.calibration.quotes import ALLOWED_MISS, BASIS_POINT, Quote, Quotes
from structra.pricing.calibration.search import PRECISION, Axis, Minimum, local_minima, slopes
from structra.pricing.legs import Legs
from structra.pricing.losses.integration import DEFAULT_TOLERANCE
from structra.pricing.tranches import DEAL, price
from structra.validators import FINITE, Range

_OWNER = "fit_copula"
_WIDTH = Range(0, 1, "it must be the ask less the bid, above 0 and below 1: write 2 bp as 0.0002.", "()")
_NARROW = "Narrow the bounds in parameters to values that it takes."
_NOT_WHOLE = "If one must be a whole number, leave it out of parameters, and fit once for each of its values."
_MOST_PARAMETERS = 8
# Two prices are told apart by this share of the quote, and beyond this many of their own errors.
_RESOLUTION, _ERRORS = 1e-3, 3
# A parameter is loose if it can cross this share of its axis and leave prices that cannot be told apart.
_LOOSE = 0.1
_AS_WELL = 1.05
_ON_BOUND = 1e-3
# A fit is no fit if it misses every quote by more than this share of its size.
_FAR = 0.25


@final
@attrs.frozen(eq=False, repr=False)
class CopulaFit:
    """What `fit_copula` found. `price(deal, fit.model, ...)`, with the fit's settings and seed, gives its prices.

    Attributes:
        model: The model that was given, with the fitted parameters.
        residuals: By node, model less market: in upfront for a quote that has one, else in spread.
        parameters: By parameter, its `value`, and the `value_error` that the errors of the prices could cause.
            That says nothing of how well the model fits.
    """

    model: DefaultModel
    residuals: pd.Series
    parameters: pd.DataFrame

    def __repr__(self) -> str:
        return f"CopulaFit({self.model!r}, worst residual {self.residuals.abs().max() / BASIS_POINT:.2f} bp)"


def fit_copula(
    model: DefaultModel,
    deal: Deal,
    quotes: Iterable[Quote],
    *,
    parameters: Mapping[str, tuple[float, float]],
    discount: float | DiscountCurve,
    bid_ask: Mapping[str, float] | None = None,
    allowed_miss: float | None = None,
    method: str = "exact",
    settlement: str = "mid_period",
    measure: MeasureChange | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    scenarios: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> CopulaFit:
    """`model`, with the `parameters` that bring its prices closest to `quotes`, by weighted least squares.

    Each residual is divided by the size of its quote: the spread, or the upfront plus the running spread on the model's
    annuity; and at least 1 bp a year. So a miss of a tenth counts the same on every tranche, however it is quoted.

    It scans the whole of the bounds, and descends from the best dips. It warns if the fit is on a bound, if a distant
    point fits as well, or if the quotes do not determine the parameters. Of equal fits it takes the nearest to `model`.

    Args:
        model: A copula that is an attrs class or a dataclass; with `method="simulation"`, any such `DefaultModel`.
        parameters: `{field: (low, high)}`, for up to 8 fields. The model must take every value within the bounds,
            and not only whole numbers. A number inside a mapping, a list or another model has a path:
            `"within.banks"`, `"hazards.0"`.
        bid_ask: `{tranche: ask less bid}` for every quote, in the unit of its residual, to divide by instead.
        allowed_miss: It warns if a quote is missed by more than this running spread. By default that is 0.5 bp, but
            with more quotes than parameters misses are to be expected: it then warns only if every quote is missed by
            more than a quarter of its size, so read `residuals`.
        method: As in `price`, like the arguments after it. Every price is drawn from one `seed`, by default 0.
    """
    MODEL.check(_OWNER, "model", model)
    market = Quotes.of(_OWNER, DEAL.check(_OWNER, "deal", deal), quotes)
    axes = _axes(model, parameters)
    if allowed_miss is not None:
        ALLOWED_MISS.check(_OWNER, "allowed_miss", allowed_miss)
    riskless = Legs.of_deal(_OWNER, deal, discount, settlement).premium.sum()
    pricer = functools.partial(
        price,
        deal,
        discount=discount,
        method=method,
        settlement=settlement,
        running=dict(zip(market.nodes, market.spreads, strict=True)),
        measure=measure,
        tolerance=tolerance,
        scenarios=scenarios,
        seed=0 if seed is None else seed,
        workers=workers,
        executor=executor,
    )
    trials = _Trials(model, axes, market, pricer, None if bid_ask is None else _widths(deal, market, bid_ask))
    with warnings.catch_warnings(action="ignore", category=StructraWarning):
        given = parameters_of(model)
        trials.check_rebuilding({name: given[name] for name in axes})
        guess = np.array([axis.position(np.clip(given[name], axis.low, axis.high)) for name, axis in axes.items()])
        minima = local_minima(trials.misses, guess, trials.step_at)
        tied = [it for it in minima if it.misfit <= minima[0].misfit + np.linalg.norm(trials.blur(it.point)) / 10]
        best = min(tied, key=lambda minimum: float(np.linalg.norm(minimum.point - guess)))
        gradient = slopes(trials.misses, best.point, trials.step_at(best.point))

    fitted = with_parameters(model, trials.values(best.point))
    table = pricer(fitted).iloc[market.rows]  # Once more, so that the warnings of this one price are heard.
    legs = table["annuity"].to_numpy(), table["protection"].to_numpy()
    loose = _loose_parameters(trials, best, gradient)
    _warn_of_doubts(trials, best, minima, loose)
    _question_upfronts(market, np.maximum(legs[0], riskless))
    residuals = market.residuals(*legs)
    if allowed_miss is not None or len(market.rows) <= len(axes):
        noise = _ERRORS * table["upfront_error"].to_numpy() / np.maximum(legs[0], BASIS_POINT)
        if missed := market.missed(*legs, allowed_miss or np.maximum(noise, BASIS_POINT / 2)):
            warn(f"{_OWNER}: {missed} Check that the loans' curves match the index, or try another copula.")
    elif (nearest := (residuals.abs() / market.sizes(legs[0])).min()) > _FAR:
        warn(
            f"{_OWNER}: the fit meets none of the quotes: it misses even the nearest by {nearest:.0%} of its size. "
            "Check the quotes' units and that the loans' curves match the index, or try another copula."
        )
    return CopulaFit(fitted, residuals, _parameter_table(trials, best, gradient, loose))


def _question_upfronts(market: Quotes, longest_annuity: FloatArray) -> None:
    for i in np.flatnonzero(market.upfronts + (market.spreads + BASIS_POINT) * longest_annuity < 0):
        warn(
            f'{_OWNER}: the upfront of "{market.nodes[i]}" is {market.upfronts[i]:g}, which hands back more than its '
            f"running spread can earn, {market.spreads[i] * longest_annuity[i]:.4g}. No model can meet that. Check "
            "its sign and its spread: an upfront is what the buyer of protection pays."
        )


def _axes(model: DefaultModel, parameters: Mapping[str, tuple[float, float]]) -> dict[str, Axis]:
    kind, known = type(model).__name__, parameters_of(model)
    if fields_of(model) is None:
        raise StructraError(
            f"{_OWNER}: {kind} is neither an attrs class nor a dataclass, so it cannot be built with other parameters. "
            "Put @attrs.frozen or @dataclasses.dataclass on it, and declare them as fields, like theta: float."
        )
    if not isinstance(parameters, Mapping) or not 0 < len(parameters) <= _MOST_PARAMETERS:
        raise StructraError(
            f"{_OWNER}: parameters is {show(parameters)}; give the bounds of 1 to {_MOST_PARAMETERS} fields, like "
            '{"theta": (0.01, 2)}.'
        )
    axes = {}
    for name, bounds in parameters.items():
        if name not in known:
            raise StructraError(f"{_OWNER}: {kind} has no field {show(name)} that is a number. {suggest(name, known)}")
        if np.isnan(known[name]):
            raise StructraError(f"{_OWNER}: {kind}'s {name} is nan. Give it any value that it can be priced at.")
        ends = FINITE.check_array(_OWNER, f'a bound of "{name}"', bounds)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise StructraError(
                f'{_OWNER}: the bounds of "{name}" are {show(bounds)}; give (low, high), with low below high. '
                "To hold a parameter still, leave it out."
            )
        axes[name] = Axis(*ends.tolist())
    return axes


def _widths(deal: Deal, market: Quotes, bid_ask: Mapping[str, float]) -> FloatArray:
    if not isinstance(bid_ask, Mapping):
        raise StructraError(f'{_OWNER}: bid_ask is {show(bid_ask)}; give a mapping like {{"3-6": 0.0002}}.')
    nodes = [deal.node(str(name).removeprefix(deal.node(""))) for name in bid_ask]
    if sorted(nodes) != sorted(market.nodes):
        raise StructraError(
            f"{_OWNER}: bid_ask names {show(list(bid_ask))}, and the quotes are of {show(list(market.nodes))}. "
            "Give one width for each quote."
        )
    widths = dict(zip(nodes, bid_ask.values(), strict=True))
    return np.array([_WIDTH.check(_OWNER, f'the bid_ask of "{node}"', widths[node]) for node in market.nodes])


@final
@attrs.frozen(eq=False)
class _Trials:
    """The model's prices at points of the unit cube, each worked out once.

    Attributes:
        widths: What each residual is divided by, to make its miss; None for the size of its quote.
    """

    model: DefaultModel
    axes: dict[str, Axis]
    market: Quotes
    pricer: Callable[[DefaultModel], pd.DataFrame]
    widths: FloatArray | None
    known: dict[bytes, FloatArray] = attrs.field(factory=dict, init=False)

    def values(self, point: FloatArray) -> dict[str, float]:
        return {name: axis.value(at) for (name, axis), at in zip(self.axes.items(), point, strict=True)}

    def describe(self, point: FloatArray) -> str:
        return _listed(self.values(point))

    def misses(self, point: FloatArray) -> FloatArray:
        return self._priced(point)[0]

    def errors(self, point: FloatArray) -> FloatArray:
        return self._priced(point)[1]

    def blur(self, point: FloatArray) -> FloatArray:
        """How far each miss must move for that to mean anything."""
        return _ERRORS * self.errors(point) + _RESOLUTION * self._priced(point)[2]

    def step_at(self, point: FloatArray) -> float:
        """For slopes. Noise in a central difference falls as 1 ÷ step, and its bias rises as step²."""
        misses, errors, sizes = self._priced(point)
        return float(np.clip(0.15 * (errors / (sizes + np.abs(misses))).max() ** (1 / 3), 1e-3, 0.05))

    def check_rebuilding(self, given: dict[str, float]) -> None:
        """Every trial is built from the fields alone, so they must be all that the prices depend on."""
        original = self.pricer(self.model).iloc[self.market.rows]  # Its faults must not be blamed on the bounds.
        if not np.allclose(original, self._table(given), rtol=1e-6, atol=1e-12, equal_nan=True):
            raise StructraError(
                f"{_OWNER}: {type(self.model).__name__} gives other prices when it is built again from its fields, so "
                "another model would be fitted. Keep all of its state in its fields, and draw only from rng."
            )

    def _priced(self, point: FloatArray) -> FloatArray:
        """The misses, their errors and the sizes of the quotes, all on one scale: (3, quotes)."""
        if (key := point.tobytes()) not in self.known:
            table = self._table(self.values(point))
            annuity = table["annuity"].to_numpy()
            residuals, sizes = (
                self.market.residuals(annuity, table["protection"].to_numpy()),
                self.market.sizes(annuity),
            )
            errors = np.where(self.market.has_upfront, table["upfront_error"], table["spread_error"])
            self.known[key] = np.array([residuals, errors, sizes]) / (sizes if self.widths is None else self.widths)
        return self.known[key]

    def _table(self, values: dict[str, float]) -> pd.DataFrame:
        """The prices of the quoted tranches."""
        kind = type(self.model).__name__
        try:
            trial = with_parameters(self.model, values)
            table = self.pricer(trial).iloc[self.market.rows]
        except (ValueError, ArithmeticError, TypeError, IndexError) as error:
            cause = str(error) if isinstance(error, StructraError) else f"It raised {error!r}."
            remedy = _NOT_WHOLE if isinstance(error, TypeError | IndexError) else _NARROW
            raise StructraError(f"{_OWNER}: {kind} cannot be priced at {_listed(values)}. {cause} {remedy}") from error
        # A class that rounds or rescales a field would be reported with a value that it does not have.
        held = parameters_of(trial)
        for name, value in values.items():
            if not math.isclose(held.get(name, math.nan), value, rel_tol=1e-6):
                raise StructraError(
                    f"{_OWNER}: {kind} was given {name} = {value:.6g} and holds {show(held.get(name))}. A field that "
                    f"is fitted must keep its value. {_NOT_WHOLE}"
                )
        return table


def _listed(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


def _loose_parameters(trials: _Trials, best: Minimum, gradient: FloatArray) -> list[str]:
    """Those that have a part in a direction along which the prices barely move."""
    _, strengths, directions = np.linalg.svd(gradient / trials.blur(best.point)[:, None])
    idle = directions[np.count_nonzero(strengths * _LOOSE > 1) :]
    return [name for name, part in zip(trials.axes, np.linalg.norm(idle, axis=0), strict=True) if part > 0.01]


def _warn_of_doubts(trials: _Trials, best: Minimum, minima: list[Minimum], loose: list[str]) -> None:
    found = f"the fit, {trials.describe(best.point)},"
    if loose:
        warn(
            f"{_OWNER}: the quotes do not determine {', '.join(loose)}: near {found} other values give the same "
            "prices, within their errors. Fit fewer parameters, quote more tranches, or raise any scenarios."
        )
    bar = _AS_WELL * best.misfit + np.linalg.norm(trials.blur(best.point))
    if rivals := [trials.describe(it.point) for it in minima if it is not best and it.misfit <= bar and not loose]:
        warn(
            f"{_OWNER}: {found} is not the only one: the quotes are met about as well at {'; and at '.join(rivals)}. "
            "Quote more tranches, or narrow the bounds to the one that you mean."
        )
    for (name, axis), at in zip(trials.axes.items(), best.point, strict=True):
        if min(at, 1 - at) < _ON_BOUND:
            side = f"lower bound, {axis.low:g}" if at < 0.5 else f"upper bound, {axis.high:g}"
            warn(f"{_OWNER}: {name} is on its {side}, and a better fit may lie beyond. Widen it, if the model allows.")
    if not best.has_settled:
        warn(f"{_OWNER}: the search was still moving when it stopped at {found[:-1]}. Narrow the bounds around that.")


def _parameter_table(trials: _Trials, best: Minimum, gradient: FloatArray, loose: list[str]) -> pd.DataFrame:
    # The prices share their draws, so their errors are added as if they all pulled one way.
    moves = np.abs(np.linalg.pinv(gradient)) @ trials.errors(best.point) + PRECISION
    above, below = (trials.values(np.clip(best.point + sign * moves, 0, 1)) for sign in (1, -1))
    rows = [
        (value, np.inf if name in loose else max(above[name] - value, value - below[name]))
        for name, value in trials.values(best.point).items()
    ]
    return pd.DataFrame(rows, pd.Index(list(trials.axes), name="parameter"), ["value", "value_error"])
