"""A slow, plain nested simulation: one outer scenario at a time, with a uniform variate for every borrower."""

import attrs
import numpy as np
from scipy import stats

import structra as st


@attrs.frozen(eq=False)
class GivenThePast(st.DefaultModel):
    """A Gaussian copula after one year, in which the borrowers `dead` defaulted and the factor was `factor`.

    If it `is_cycle`, each later year draws its own factor. All borrowers have one curve.
    """

    correlation: float
    factor: float
    dead: np.ndarray
    is_cycle: bool

    def chance(self, p, factor):
        loading = self.correlation**0.5
        return stats.norm.cdf((stats.norm.ppf(p) - loading * factor) / (1 - self.correlation) ** 0.5)

    def sample_defaults(self, rng, obligors, size):
        times = np.where(self.dead, 1.0, np.full((size, len(obligors)), np.inf))
        curve = obligors.default_probability(obligors.times)[0]
        for year, before, after in zip(obligors.times[1:], curve, curve[1:], strict=False):
            if not self.is_cycle:
                before, after = self.chance(before, self.factor), self.chance(after, self.factor)
                chance = (after - before) / (1 - before)
            else:
                chance = self.chance((after - before) / (1 - before), rng.standard_normal((size, 1)))
            times[np.isinf(times) & (rng.random(times.shape) < chance)] = year
        return st.DefaultSample(times)


def nested_values(deal, model, measure, rate, batches=8, size=500):
    """By tranche, junior first: its value at one year, and the standard error of that. Deals pay yearly."""
    values = []
    for seed in range(batches):
        flows = st.simulate(deal, model, measure=measure, scenarios=size, seed=seed).flows
        own = [flows[deal.node(tranche.name)] for tranche in deal.tranches[::-1]]
        values.append([(each.interest + each.principal) @ np.exp(-rate * (deal.dates[1:] - 1)) for each in own])
    return np.mean(values, axis=0), stats.sem(values)
