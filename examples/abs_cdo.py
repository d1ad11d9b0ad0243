"""Securitisation in layers: pools of 1,000 loans become RMBS, and the RMBS mezzanines become a CDO.

Prints four tables, in percent: the base case, a higher default rate, a higher correlation, and a hundred RMBS.
"""

import matplotlib.pyplot as plt
import pandas as pd

import structra as st

# Annual default rate, correlation, number of RMBS, scenarios.
CASES = {
    "base": (0.03, 0.1, 10, 300_000),
    "higher_default_rate": (0.045, 0.1, 10, 300_000),
    "higher_correlation": (0.03, 0.5, 10, 300_000),
    "hundred_rmbs": (0.03, 0.1, 100, 60_000),
}


def tranches(senior, mezzanine, equity):
    shares = {"senior": senior, "mezzanine": mezzanine, "equity": equity}
    return [st.Tranche(name, share=share) for name, share in shares.items()]


def table(default_rate, correlation, count, scenarios):
    loan = st.Loan(balance=1.0, maturity=5, curve=st.CreditCurve.from_annual_default_rate(default_rate), recovery=0.5)
    names = ["rmbs", *(f"rmbs{i}" for i in range(1, count))]
    # Without coupons the timing of losses does not matter, so annual periods will do.
    rmbs = [st.Deal(name, st.Pool.repeat(loan, 1000), tranches(0.8, 0.1, 0.1), frequency=1) for name in names]
    cdo = st.Deal("cdo", st.Pool([deal["mezzanine"] for deal in rmbs]), tranches(0.3, 0.6, 0.1), frequency=1)

    nodes = [node for node in cdo.graph if node.startswith(("rmbs/", "cdo/")) and node != "cdo/pool"]
    result = st.simulate(cdo, st.GaussianCopula(correlation), scenarios=scenarios, seed=1, track=nodes)
    summary = result.summary(level=0.99).rename(columns={"var": "var_99", "es": "es_99"})
    summary["loss_at_least_20"] = result.exceedance(0.2)
    return 100 * summary[["default_probability", "expected_loss", "var_99", "es_99", "loss_at_least_20"]]


if __name__ == "__main__":
    tables = {case: table(*settings) for case, settings in CASES.items()}
    for case, (default_rate, correlation, count, scenarios) in CASES.items():
        print(f"\n{case}: {default_rate:.1%} a year, correlation {correlation}, {count} RMBS, {scenarios:,} scenarios")
        print(tables[case].to_string(float_format="{:.2f}".format))

    results = pd.concat({case.replace("_", "\n"): each for case, each in tables.items()})
    titles = {"default_probability": "Chance of any loss", "es_99": "Mean loss in the worst 1% of scenarios"}
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        seniors = results[column].unstack(sort=False)[["rmbs/senior", "cdo/senior"]]
        seniors.plot.bar(ax=ax, title=title, ylabel="%", rot=0, width=0.7, legend=False)
        for bars in ax.containers:
            ax.bar_label(bars, fmt="%.1f", fontsize="small")
        ax.margins(y=0.1)
    axes[0].legend(["An RMBS's senior", "The CDO's senior"], loc="upper left")
    figure.savefig("abs_cdo.png", dpi=100)
