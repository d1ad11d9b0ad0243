"""The spread tables of Osakabe's thesis on CDOs with t factors (2015): as printed, as they arose, and right.

The printed spreads are too low, for two reasons. The thesis's expected tranche loss leaves out the outcomes in which
the tranche is wiped out. And its program takes the t threshold from correlated draws, which stretches it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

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


def right(model):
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
    rows = {"printed": printed, "with the slips": with_both_slips(correlation, df)}
    if df == np.inf:
        rows["right, Gaussian"] = right(st.GaussianCopula(correlation))
    else:
        rows["right, double t"] = right(st.DoubleTCopula(correlation, df, df))
        rows["right, Student t"] = right(st.StudentTCopula(correlation, df))
    tables[correlation, df] = pd.DataFrame(rows, index=tranches).T
    print(f"\ncorrelation {correlation}, {'Gaussian' if df == np.inf else f'{df} degrees of freedom'}: spreads in bp")
    print(tables[correlation, df].to_string(float_format="{:.2f}".format))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for axis, (case, title) in zip(
    axes, {(0.5, np.inf): "Gaussian", (0.5, 4): "4 degrees of freedom"}.items(), strict=True
):
    for (label, spreads), style in zip(tables[case].iterrows(), ["ko", "k:", "C0s-", "C1^-"], strict=False):
        axis.semilogy(tranches, spreads, style, label=label)
    axis.set(title=f"{title}, correlation 0.5", xlabel="Tranche (%)")
    axis.legend(fontsize="small")
axes[0].set_ylabel("Spread (bp)")
figure.savefig("thesis_spreads.png", dpi=90)
