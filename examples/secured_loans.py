"""A secured loan whose collateral falls as default nears, and a tranched pool of such loans.

Plots the loan's expected loss and its standard deviation against the correlation, as in the paper on secured loans
with a quadratic Gaussian intensity. Then goes past the paper, to a pool of 100 invented loans.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import structra as st

STARTS = [(-0.03, 0.2), (0.03, 0.17)]
KAPPAS = [0.1, 1, 5, 10]
CORRELATIONS = np.linspace(-1, 1, 5)


def secured(correlation, *, y0=-0.03, alpha=0.2, beta=0.0, kappa=1.0, maturity=1):
    return st.Loan(
        balance=100,
        maturity=maturity,
        curve=st.QuadraticGaussianIntensity(y0=y0, alpha=alpha, beta=beta, kappa=kappa, sigma=0.1),
        recovery=st.Collateral(value=100, fraction=0.7, drift=0.01, volatility=0.1, correlation=correlation),
    )


def mean_and_deviation(loan):
    first, second = st.loss_moments(loan, order=2, discount=0.01)
    return first, math.sqrt(second - first**2)


def plot_one_loan():
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.5), sharex=True, layout="constrained")
    titles = ["Expected loss, β = 0", "Expected loss, β = 0.01", "Standard deviation, β = 0.01"]
    for row, (y0, alpha) in zip(axes, STARTS, strict=True):
        for kappa in KAPPAS:
            flat, rising = (
                np.array(
                    [
                        mean_and_deviation(secured(rho, y0=y0, alpha=alpha, beta=beta, kappa=kappa))
                        for rho in CORRELATIONS
                    ]
                )
                for beta in (0.0, 0.01)
            )
            for panel, values in zip(row, (flat[:, 0], *rising.T), strict=True):
                panel.plot(CORRELATIONS, values, label=f"κ = {kappa}")
            print(
                f"y0 {y0:5}, kappa {kappa:4}: expected loss {flat[0, 0]:.4f} at rho = -1, {flat[-1, 0]:.4f} at rho = 1"
            )
        row[0].set_ylabel(f"y0 = {y0}, α = {alpha}")
    for top, bottom, title in zip(*axes, titles, strict=True):
        top.set_title(title)
        bottom.set_xlabel("Correlation ρ")
    axes[0, 0].legend()
    figure.savefig("secured_loan.png", dpi=70)


def tranche_a_pool():
    rows = {}
    for correlation in (0.5, 0.0, -0.5):
        pool = st.Pool.repeat(secured(correlation, maturity=3), 100)
        deal = st.Deal.synthetic("pool", pool, points=[0.03, 0.06, 0.1])
        model = st.SecuredLoanModel(intensity_correlation=0.5, collateral_correlation=0.5)
        rows[correlation] = 100 * st.simulate(deal, model, scenarios=10_000, seed=1).summary()["expected_loss"]
    print("\nExpected loss in percent, by the correlation of each loan's intensity with its collateral")
    print(pd.DataFrame(rows).round(3).to_string())


if __name__ == "__main__":
    plot_one_loan()
    loan = secured(-0.5)
    print(f"\nIntensity-collateral correlation at 1 year: {loan.curve.collateral_correlation(loan.recovery, 1):.5f}")
    print("The paper's formula, which drops a term, gives -0.48069.")
    print(f"Chance that its sign has turned after 0.9 years: {loan.curve.sign_change_probability(1, time=0.9):.3%}")
    tranche_a_pool()
