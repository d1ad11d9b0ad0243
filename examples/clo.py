"""An invented CLO with coverage tests: what the tests do for each tranche, and one bad scenario's ledger."""

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import structra as st

index = st.HullWhite(discount=0.03, mean_reversion=0.1, volatility=0.01)
rng = np.random.default_rng(0)
pool = st.Pool(
    [
        st.Loan(
            balance=balance,
            maturity=years,
            curve=st.CreditCurve.from_annual_default_rate(0.03),
            recovery=0.6,
            coupon=st.Floating(index, 0.035),
        )
        for balance, years in zip(rng.uniform(1, 4, 200), rng.choice([5, 6, 7], 200), strict=True)
    ],
    prepayment=st.Prepayment.cpr(0.1),
    recovery_lag=0.5,
)
tranches = [
    st.Tranche("A", share=0.64, coupon=st.Floating(index, 0.013)),
    st.Tranche("B", share=0.12, coupon=st.Floating(index, 0.018)),
    st.Tranche("C", share=0.09, coupon=st.Floating(index, 0.03)),
    st.Tranche("D", share=0.06, coupon=st.Floating(index, 0.06)),
    st.Tranche("equity", share=0.09),
]
terms = {"senior_fee": 0.0015, "junior_fee": 0.0025, "non_deferrable": 2, "defaulted_value": 0.5}
waterfall = st.Priority.clo(oc=[None, 1.22, 1.11, 1.05], ic=[None, 1.2, 1.1], **terms)
clo = st.Deal("clo", pool, tranches, waterfall=waterfall)
untested = attrs.evolve(clo, waterfall=st.Priority.clo(**terms))

model = st.GaussianCopula(0.25)
result = st.simulate(clo, model, scenarios=4_000, seed=1)
comparison = {
    "break-even CDR": st.break_even(clo).annual_default_rate,
    "CDR, no tests": st.break_even(untested).annual_default_rate,
    "expected loss": result.summary().expected_loss,
    "loss, no tests": st.simulate(untested, model, scenarios=4_000, seed=1).summary().expected_loss,
}
print(pd.DataFrame(comparison).dropna().round(4), end="\n\n")

analytics = st.bond_analytics(result, price={f"clo/{name}": 1.0 for name in "ABCD"})
print(analytics.summary()[["wal", "shortfall_probability", "deferral_probability"]].round(3), end="\n\n")
print("Discount margin at par, at the worst 5% of scenarios:")
print(analytics.quantile(0.05).discount_margin.round(4).to_string(), end="\n\n")

bad = result.scenario(int(result.loss_rates["clo/pool"].sub(0.18).abs().argmin()))
ledger = bad.ledger
first_failure = ledger[ledger.passed.eq(False)].period.min()
print(f"A scenario in which the pool loses 18%, in the first period with a failed test ({first_failure}):")
print(ledger[ledger.period == first_failure].drop(columns=["deal", "period"]).round(3).to_string(index=False))

figure, (ratios, payments) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
tests = ledger[ledger.step == "OCTest"].dropna(subset="ratio").pivot(index="period", columns="payee", values="ratio")
for name, level in {"B": 1.22, "C": 1.11, "D": 1.05}.items():
    (line,) = ratios.plot(tests.index[:19] / 4, tests[name].iloc[:19], label=name)
    ratios.axhline(level, color=line.get_color(), linestyle=":")
ratios.set(title="Overcollateralisation, and the tests' levels", xlabel="years")
ratios.legend()
from_interest = ledger[ledger.source == "interest account"]
for label, rows in {"to equity": from_interest.payee == "equity", "to cures": from_interest.step == "OCTest"}.items():
    paid = from_interest[rows].groupby("period").amount.sum().reindex(tests.index, fill_value=0)
    payments.step(paid.index / 4, paid, label=label)
payments.set(title="Where the excess interest goes", xlabel="years", ylabel="each quarter")
payments.legend()
figure.savefig("clo.png", dpi=90)
