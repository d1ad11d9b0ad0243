"""Vasicek's large pool: its shapes, how far its quantiles lie from the mean, and the tails of other copulas."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special

import structra as st

LEVELS = [0.9, 0.99, 0.999, 0.9999]
COPULAS = {
    "Gaussian": st.GaussianCopula(0.1),
    "Student t, 4": st.StudentTCopula(0.1, 4),
    "Double t, 4 and 4": st.DoubleTCopula(0.1, 4, 4),
    "Clayton, θ = 0.05": st.ClaytonCopula(0.05),
}


def deviations(default_probability, correlation, level):
    pool = st.Vasicek(default_probability, correlation)
    return (pool.ppf(level) - pool.mean()) / pool.std()


for probability in (0.01, 0.1):
    table = {f"rho {rho:.1f}": deviations(probability, rho, LEVELS) for rho in np.arange(1, 10) / 10}
    table["normal"] = special.ndtri(LEVELS)
    print(f"(Quantile - mean) / standard deviation, at a default probability of {probability}")
    print(pd.DataFrame(table, index=LEVELS).T.round(3), end="\n\n")

for correlation in (0.1, 0.3, 0.5, 0.9):
    times = st.default_time_correlation(st.GaussianCopula(correlation))
    print(f"An asset correlation of {correlation} gives default times a correlation of {times:.5f}")

figure, (shapes, quantiles, tails) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
rates = np.linspace(0.002, 0.998, 300)
for correlation in (0.05, 0.2, 0.5, 0.8):
    shapes.plot(rates, st.Vasicek(0.3, correlation).pdf(rates), label=f"ρ = {correlation}")
shapes.set(title="Density at p = 0.3", xlabel="Default rate", ylim=(0, 5.5))

probabilities = np.geomspace(1e-4, 0.5, 60)
for correlation in (0.1, 0.3, 0.5, 0.9):
    quantiles.plot(probabilities, [deviations(p, correlation, 0.99) for p in probabilities], label=f"ρ = {correlation}")
quantiles.set(title="(99% quantile − mean) / deviation", xlabel="Default probability", xscale="log")

for label, model in COPULAS.items():
    tails.plot(rates[:200], st.LargePool(model, default_probability=0.05).sf(rates[:200]), label=label)
tails.set(title="P(L > x) at p = 0.05, ρ = 0.1", xlabel="Default rate x", yscale="log", ylim=(1e-6, 1))

for panel in (shapes, quantiles, tails):
    panel.legend(fontsize=8)
figure.savefig("large_pool.png", dpi=100)
