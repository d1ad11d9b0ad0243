"""Osakabe's thesis on CDOs with t factors (2015): its spreads as printed, as they arose, and corrected.

The printed spreads are too low, for two reasons. The thesis's expected tranche loss leaves out the outcomes in which
the tranche is wiped out. And its program takes the t threshold from correlated draws, which stretches it.

The thesis adds up the five spreads, and concludes that t factors see more risk at low correlation. Corrected, the sum
is lower with t factors than with Gaussian ones. Its other point stands: they charge far more for the super senior.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import integrate, stats

import structra as st

EDGES = np.array([0, 0.0375, 0.065, 0.0875, 0.125, 1])
HAZARD, RECOVERY, RATE, YEARS = 0.01, 0.5, 0.001, np.arange(1, 6)
# Basis points, by correlation and degrees of freedom.
PRINTED = {
    (0.1, np.inf): [1128.65, 108.17, 17.99, 4.63, 0.02],
    (0.5, np.inf): [332.61, 64.25, 26.34, 29.45, 8.18],
    (0.9, np.inf): [63.49, 14.71, 7.36, 13.63, 28.55],
    (0.1, 4): [1402.52, 42.56, 7.10, 4.08, 0.86],
    (0.1, 5): [1374.81, 55.07, 8.82, 4.01, 0.53],
    (0.1, 10): [1226.33, 65.53, 9.01, 4.74, 0.10],
    (0.5, 4): [379.62, 21.83, 6.60, 6.70, 7.22],
    (0.9, 4): [58.57, 7.38, 3.10, 2.52, 17.66],
}

name = st.Loan(balance=1, maturity=5, curve=st.CreditCurve.from_hazard(HAZARD), recovery=RECOVERY)
deal = st.Deal.synthetic("cdo", st.Pool([name]), points=EDGES[1:], frequency=1)
tranches = [tranche.name for tranche in reversed(deal.tranches)]


def corrected(model):
    return 1e4 * st.price(deal, model, discount=RATE, method="large_pool", settlement="period_end").spread.to_numpy()


def with_both_slips(correlation, df):
    variable = stats.norm() if df == np.inf else stats.t(df)
    stretch = 1 if df == np.inf else np.sqrt(1 + 2 * correlation * np.sqrt(correlation * (1 - correlation)))
    thresholds = stretch * variable.ppf(name.curve.default_probability(YEARS))[:, None, None]

    def exceeds(loss):
        own = np.sqrt(1 - correlation) * variable.ppf(np.minimum(loss / (1 - RECOVERY), 1))
        return variable.cdf((thresholds - own) / np.sqrt(correlation))

    inside = EDGES[:-1, None] + np.diff(EDGES)[:, None] * (np.arange(2000) + 0.5) / 2000
    lost = (exceeds(inside) - exceeds(EDGES[1:, None])).mean(axis=2)
    discounts = np.exp(-RATE * YEARS)
    return 1e4 * (discounts @ np.diff(lost, axis=0, prepend=0)) / (discounts @ (1 - lost))


tables = {}
for (correlation, df), printed in PRINTED.items():
    rows = {"Printed": printed, "With the slips": with_both_slips(correlation, df)}
    if df == np.inf:
        rows["Gaussian"] = corrected(st.GaussianCopula(correlation))
    else:
        rows["Double t"] = corrected(st.DoubleTCopula(correlation, df, df))
        rows["Student t"] = corrected(st.StudentTCopula(correlation, df))
    tables[correlation, df] = pd.DataFrame(rows, index=tranches).T.assign(sum=lambda it: it.sum(axis=1))
    print(f"\ncorrelation {correlation}, {'Gaussian' if df == np.inf else f'{df} degrees of freedom'}: spreads in bp")
    print(tables[correlation, df].to_string(float_format="{:.2f}".format))

gaussian, fat = tables[0.1, np.inf], tables[0.1, 4]
low = pd.DataFrame({"Gaussian, printed": gaussian.loc["Printed"], "t, printed": fat.loc["Printed"]}).T
low = pd.concat([low, gaussian.loc[["Gaussian"]], fat.loc[["Double t", "Student t"]]])
print("\nAt a correlation of 0.1 and four degrees of freedom, the sum reverses and the super senior does not")
print(low[["sum", tranches[-1]]].to_string(float_format="{:.2f}".format))

figure, (losses, spreads) = plt.subplots(2, 3, figsize=(10.5, 6.6), layout="constrained")
models = {
    "Gaussian": st.GaussianCopula(0.1),
    "Double t": st.DoubleTCopula(0.1, 4, 4),
    "Student t": st.StudentTCopula(0.1, 4),
}
points = 0.15 * np.linspace(0, 1, 121) ** 2
for number, (panel, (label, model)) in enumerate(zip(losses, models.items(), strict=True)):
    for year in YEARS:
        pool = st.LargePool(model, default_probability=float(name.curve.default_probability(year)))
        # The curve's rise between two attachment points is the expected loss of the tranche between them.
        below = integrate.cumulative_trapezoid(pool.sf(points / (1 - RECOVERY)), points, initial=0)
        panel.plot(100 * points, 100 * below, f"C{number}", alpha=0.3 + 0.14 * year)
        panel.text(14.9, 100 * below[-1] + 0.03, f"year {year}", ha="right", fontsize="small")
    panel.vlines(100 * EDGES[1:-1], 0, 2.7, colors="0.8", linewidth=0.8, zorder=0)
    panel.set(title=label, xlabel="Attachment point (%)", xlim=(0, 15), ylim=(0, 2.7))
losses[0].set_ylabel("Expected loss below it (% of pool)")

colours = ["0.3", "0.65", "C0", "C1", "C2"]
for (label, row), colour in zip(low.iterrows(), colours, strict=True):
    spreads[0].semilogy(tranches, row[tranches], "o:" if "printed" in label else "s-", color=colour, label=label, ms=4)
spreads[0].set(title="Spread (bp)", xlabel="Tranche (%)")
spreads[0].tick_params(axis="x", labelsize=7.5)
spreads[0].legend(fontsize="small")
for panel, column, title, style in [
    (spreads[1], "sum", "Sum of the five spreads (bp)", "{:,.0f}"),
    (spreads[2], tranches[-1], "Super senior's spread (bp)", "{:.2f}"),
]:
    panel.bar_label(panel.bar(low.index.str.replace(" ", "\n"), low[column], color=colours), fmt=style)
    panel.set_title(title)
    panel.margins(y=0.1)
    panel.tick_params(axis="x", labelsize="small")
figure.suptitle(
    "A large pool at a correlation of 0.1, with Gaussian factors and with t factors of 4 degrees of freedom"
)
figure.savefig("thesis_spreads.png", dpi=90)
