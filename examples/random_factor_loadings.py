"""A copula that Structra does not ship: random factor loadings, in which correlation is higher in a slump.

X = a(V) V + noise, where the loading a is `slump` if V < `cutoff` and `calm` otherwise.
"""

import functools

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special, stats

import structra as st
from structra.testing import check_copula


@attrs.frozen
class RandomLoadings(st.CopulaModel):
    calm: float
    slump: float
    cutoff: float

    def sample_factors(self, rng, size):
        return rng.standard_normal((size, 1))

    def conditional_probability(self, p, factors):
        return self.below(np.interp(special.ndtri(p), *self.quantiles), factors)

    def quadrature(self, size):
        """Optional. The loading jumps at the cutoff, so each side has its own Gauss–Legendre nodes."""
        nodes, weights = special.roots_legendre(size)
        sides = np.array([[-8 - self.cutoff], [8 - self.cutoff]])
        factors = self.cutoff + sides * (nodes + 1) / 2
        return factors.reshape(-1, 1), (np.abs(sides) / 2 * weights * stats.norm.pdf(factors)).ravel()

    def below(self, x, factors):
        return special.ndtr(x - np.where(factors < self.cutoff, self.slump, self.calm) * factors)

    @functools.cached_property
    def quantiles(self):
        """X's distribution, as normal scores and their values. Thresholds taken from it keep the marginals."""
        x, (factors, weights) = np.linspace(-14, 6, 4001), self.quadrature(100)
        return special.ndtri(weights @ self.below(x, factors)), x


model = RandomLoadings(calm=0.3, slump=0.8, cutoff=-1.8)
check_copula(model)

name = st.Loan(balance=1, maturity=5, curve=st.CreditCurve.from_hazard(0.008), recovery=0.4)
index = st.Deal.synthetic("index", st.Pool.repeat(name, 125), points=[0.03, 0.06, 0.09, 0.12, 0.22])
simulated = st.price(index, model, discount=0.03, method="simulation", scenarios=50_000, seed=1)
spreads = {
    "Gaussian 0.2": st.price(index, st.GaussianCopula(0.2), discount=0.03).spread,
    "random loadings": st.price(index, model, discount=0.03).spread,
    "simulated": simulated.spread,
    "its error": simulated.spread_error,
}
print("Spreads in bp", (1e4 * pd.DataFrame(spreads)).round(1), sep="\n")

figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
for label, copula in {"Gaussian 0.2": st.GaussianCopula(0.2), "Random factor loadings": model}.items():
    axis.semilogy(st.loss_distribution(index, copula).probability, label=label)
axis.set(xlabel="Loss rate in five years", ylabel="Probability", xlim=(0, 0.45), ylim=(1e-6, 1))
axis.legend()
figure.savefig("random_factor_loadings.png", dpi=100)
