"""Securitisation in layers: pools of 1,000 loans become RMBS, and the RMBS mezzanines become a CDO.

Prints four tables, in percent: the base case, a higher default rate, a higher correlation, and a hundred RMBS.
"""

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
    for case, (default_rate, correlation, count, scenarios) in CASES.items():
        print(f"\n{case}: {default_rate:.1%} a year, correlation {correlation}, {count} RMBS, {scenarios:,} scenarios")
        print(table(*CASES[case]).to_string(float_format="{:.2f}".format))
