"""A secured loan whose collateral falls as default nears, and a tranched pool of such loans.

Plots the loan's expected loss and its standard deviation against the correlation, as Yamashita and Yoshiba (2010) do.
Then goes past their paper, to a pool of 100 invented loans, whose mean and deviation are set beside their simulation.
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


def mean_and_deviation(loans, model=None, discount=0.01):
    first, second = st.loss_moments(loans, model, order=2, discount=discount)
    return first, math.sqrt(second - first**2)


def plot_one_loan(means, deviations):
    for (y0, alpha), style in zip(STARTS, ["-", "--"], strict=True):
        for number, kappa in enumerate(KAPPAS):
            loans = [secured(rho, y0=y0, alpha=alpha, kappa=kappa) for rho in CORRELATIONS]
            mean, deviation = np.array([mean_and_deviation(loan) for loan in loans]).T
            means.plot(CORRELATIONS, mean, f"C{number}{style}", label=f"κ = {kappa}" if style == "-" else None)
            deviations.plot(CORRELATIONS, deviation, f"C{number}{style}")
            print(f"y0 {y0:5}, kappa {kappa:4}: expected loss {mean[0]:.4f} at rho = -1, {mean[-1]:.4f} at rho = 1")
        deviations.plot([], [], f"k{style}", label=f"y₀ = {y0}, α = {alpha}")
    means.set(title="One loan of 100: expected loss", ylabel="Over one year, discounted")
    deviations.set(title="One loan of 100: standard deviation")


def plot_a_pool(means, deviations):
    """The pool's balance is 10,000, so a hundredth of its loss is in percent."""
    rows, tranches = {}, {}
    for number, together in enumerate([0.0, 0.5, 0.9]):
        model = st.SecuredLoanModel(intensity_correlation=together, collateral_correlation=together)
        pools = {rho: st.Pool.repeat(secured(rho, maturity=3), 100) for rho in CORRELATIONS}
        exact = np.array([mean_and_deviation(pool, model, discount=0) for pool in pools.values()]) / 100
        deviations.plot(CORRELATIONS, exact[:, 1], f"C{number + 4}", label=f"Correlation between loans {together}")
        for rho, (mean, deviation) in zip(CORRELATIONS[1:-1], exact[1:-1], strict=True):
            deal = st.Deal.synthetic("pool", pools[rho], points=[0.03, 0.06, 0.1])
            result = st.simulate(deal, model, scenarios=4_000, seed=len(rows))
            loss = 100 * result.loss_rates["pool/pool"]
            error = ((loss - loss.mean()) ** 2).sem() / (2 * loss.std())
            rows[together, rho] = [mean, loss.mean(), loss.sem(), deviation, loss.std(), error]
            tranches[together, rho] = 100 * result.summary()["expected_loss"]
            means.errorbar(rho + 0.015 * (number - 1), loss.mean(), 2 * loss.sem(), fmt=f"C{number + 4}o", ms=4)
            deviations.errorbar(rho, loss.std(), 2 * error, fmt=f"C{number + 4}o", ms=4)
    means.plot(CORRELATIONS, exact[:, 0], "k", label="loss_moments", zorder=0)
    means.plot([], [], "ko", ms=4, label="simulate, ± 2 standard errors")
    means.set(title="A pool of 100: expected loss", ylabel="Over three years, % of the pool")
    deviations.set(title="A pool of 100: standard deviation")

    columns = ["mean", "simulated", "error", "deviation", "simulated", "error"]
    for title, table in {
        "The pool's loss in percent, by quadrature and simulated": pd.DataFrame(rows, columns),
        "Each tranche's expected loss in percent": pd.DataFrame(tranches),
    }.items():
        print(f"\n{title}\n{table.T.rename_axis(['between loans', 'rho']).round(3).to_string()}")


if __name__ == "__main__":
    figure, axes = plt.subplots(2, 2, figsize=(9.5, 7), sharex=True, layout="constrained")
    plot_one_loan(*axes[0])
    loan = secured(-0.5)
    print(f"\nIntensity-collateral correlation at 1 year: {loan.curve.collateral_correlation(loan.recovery, 1):.5f}")
    print("The paper's formula, which drops a term, gives -0.48069.")
    print(f"Chance that its sign has turned after 0.9 years: {loan.curve.sign_change_probability(1, time=0.9):.3%}")
    plot_a_pool(*axes[1])
    for panel in axes.flat:
        panel.legend(fontsize="small")
    figure.supxlabel("Correlation ρ between a borrower's default intensity and its collateral", fontsize="medium")
    figure.savefig("secured_loans.png", dpi=90)
