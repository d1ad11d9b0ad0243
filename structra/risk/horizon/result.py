"""What `horizon_risk` returns."""

import math
from typing import Protocol, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.engine.results.statistics import Distribution, mean_and_error
from structra.models.copula import post_stratified
from structra.models.default_model import DefaultModel
from structra.models.measure import MeasureChange
from structra.validators import LEVEL

_FEWEST_IN_TAIL = 16
# A revaluation whose error passes this share of a value's standard deviation draws a warning.
NOTABLE_MISS = 0.1


class Check(Protocol):
    """How far values that are not exact may be from the true ones. Columns are a result's."""

    def typical(self, column: int) -> float:
        """The root mean square error of one scenario's value."""

    def errors(self, column: int, values: FloatArray, level: float) -> tuple[float, float, float]:
        """What that does to the mean, `var` and `es` of the column's `values`."""


@final
@attrs.frozen(eq=False)
class SecondOpinion:
    """`misses` is (columns, the first scenarios): how far the values are from a second valuation's."""

    misses: FloatArray

    def typical(self, column: int) -> float:
        return math.sqrt(np.mean(self.misses[column] ** 2))

    def errors(self, column: int, values: FloatArray, level: float) -> tuple[float, float, float]:
        """Those of the tail are root mean squares, so that misses cannot cancel by chance."""
        misses = self.misses[column]
        order, mean = np.argsort(values[: len(misses)]), float(misses.mean())
        count = max(round((1 - level) * len(misses)), _FEWEST_IN_TAIL)
        squares = (misses[order] - mean) ** 2
        near_var = squares[: count + count // 2][-count:]
        return abs(mean), math.sqrt(near_var.mean()), math.sqrt(squares[:count].mean())


@final
@attrs.frozen(eq=False, repr=False, kw_only=True)
class HorizonRisk:
    """Real-world scenarios of what each position is worth at the horizon, in currency.

    Attributes:
        values: Scenarios × positions: the price at the horizon, plus all cash received, less all cash paid, each
            carried to the horizon at the short rate.
        default_losses: Scenarios × positions: what the defaults before the horizon took from `values`. For
            protection it is what has been paid on it; for a bond or a note, the riskless value of the payments that
            will not come even if no other loan defaults.
            With `transitions`, it is what the bond would have been worth on today's rating, less what it got.
        discount_factors: Each scenario's exp(−∫r) to the horizon.
        factors: Scenarios × the copula's factors. Under a `CreditCycle`, those of each step that has begun, and
            then the signal if the last is still under way.
        positions: A row for each, with its `notional`, `spread`, `upfront`, `value_today` and `value_today_error`.
        horizon: In years.
        seed: The seed given, or the one drawn.
        model: The default model, and `measure` the change to the pricing measure, as they were given.
        deals: Those whose tranches the positions are in; none for a pool of bonds.
        method: The one that was used, `"exact"` or `"simulation"`.
    """

    values: pd.DataFrame
    default_losses: pd.DataFrame
    discount_factors: pd.Series
    factors: pd.DataFrame
    positions: pd.DataFrame
    horizon: float
    seed: int
    model: DefaultModel
    measure: MeasureChange | None = None
    deals: tuple[Deal, ...] = ()
    method: str = "exact"
    _check: Check | None = None

    @property
    def scenarios(self) -> int:
        return len(self.values)

    @property
    def price_losses(self) -> pd.DataFrame:
        """Scenarios × positions: how far the value, defaults apart, falls short of its mean.

        The mean value less a scenario's value = `price_losses` + `default_losses` less their mean.
        """
        before_defaults = self.values + self.default_losses
        return before_defaults.mean() - before_defaults

    @property
    def value_errors(self) -> pd.Series:
        """By position, the root mean square error of one scenario's value; 0 where no check is needed."""
        errors = [self._check.typical(column) if self._check else 0.0 for column in range(self.values.shape[1])]
        return pd.Series(errors, self.values.columns, name="value_error")

    def summary(self, level: float = 0.99) -> pd.DataFrame:
        """A row for each position, in currency; `x_error` is the standard error of `x`.

        `var` is the mean less the 1 − level quantile, and `es` the mean less the mean of the worst 1 − level of
        outcomes. `es_defaults` and `es_price` are the parts of `es` from defaults realised and from the fall in price.
        By simulation or under a `CreditCycle`, the errors include the revaluation's own.
        """
        LEVEL.check("summary", "level", level)
        weights = post_stratified(self.model, self.factors.to_numpy())
        rows = [
            _statistics(self.values[node].to_numpy(), self.default_losses[node].to_numpy(), level, weights)
            for node in self.values
        ]
        columns = ["mean", "mean_error", "std", "var", "var_error", "es", "es_error", "es_defaults", "es_price"]
        table = pd.DataFrame(rows, self.values.columns, columns)
        if self._check is not None:
            errors = ["mean_error", "var_error", "es_error"]
            own = [self._check.errors(*column, level) for column in enumerate(self.values.to_numpy().T)]
            table[errors] = np.hypot(table[errors], own)
        return self.positions[["value_today"]].join(table)

    def __repr__(self) -> str:
        size = f"{self.scenarios:,} scenarios, {self.values.shape[1]} columns"
        return f"HorizonRisk({size}, horizon={self.horizon:g}, seed={self.seed})"

    def _repr_html_(self) -> str:
        return self.summary().to_html(max_rows=60)


def _statistics(
    values: FloatArray, defaults: FloatArray, level: float, by_state: FloatArray | None
) -> tuple[float, ...]:
    mean, share = mean_and_error(values), 1 - level
    losses = mean.value - values
    var, es = Distribution.of(losses).tail(level, None if by_state is None else Distribution.of(losses, by_state))
    beyond, at = losses > var.value, losses == var.value
    atom = max(share - beyond.mean(), 0) * defaults[at].mean()
    es_defaults = (defaults[beyond].sum() / len(values) + atom) / share - defaults.mean()

    # The mean is estimated from the same scenarios as the tail, so their errors partly cancel.
    es_error = mean_and_error(np.maximum(losses - var.value, 0) / share - losses).error
    spread = losses.std() * beyond.std()
    overlap = losses[beyond].sum() / len(values) / spread if spread else 0.0
    var_error = math.sqrt(max(var.error**2 + mean.error**2 - 2 * overlap * var.error * mean.error, 0))
    std = mean.error * math.sqrt(len(values))
    return *mean, std, var.value, var_error, es.value, es_error, es_defaults, es.value - es_defaults
