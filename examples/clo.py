"""An invented managed CLO, in ordinary times and through a three-year recession."""

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

import structra as st
from structra import steps

index = st.DiscountCurve.from_zero_rates({1: 0.04, 5: 0.036, 10: 0.037})
curve = st.CreditCurve.from_annual_default_rate(0.025)
typical = st.Loan(balance=1, maturity=7, curve=curve, recovery=0.62, coupon=st.Floating(index, 0.035))
rng = np.random.default_rng(0)
loans = [
    attrs.evolve(typical, balance=balance, maturity=years)
    for balance, years in zip(rng.uniform(1, 3, 200), rng.choice([4, 5, 6, 7], 200), strict=True)
]
pool = st.Pool(loans, prepayment=st.Prepayment.cpr(0.2), recovery_lag=0.5)

classes = {"A": (0.63, 0.013), "B": (0.12, 0.018), "C": (0.06, 0.022), "D": (0.06, 0.032), "E": (0.04, 0.06)}
notes = [st.Tranche(name, share=share, coupon=st.Floating(index, margin)) for name, (share, margin) in classes.items()]
levels = {"B": 1.22, "C": 1.15, "D": 1.09, "E": 1.05}
waterfall = st.Priority.clo(
    oc=[None, *levels.values()],
    ic=[None, 1.2, 1.1, 1.05],
    non_deferrable=2,
    defaulted_value=0.5,
    senior_fee=0.0015,
    junior_fee=0.0025,
    reinvest=steps.Reinvest(typical, until=5, price=0.995, mature_by=12),
    diversion=1.06,
    incentive_fee=0.2,
    hurdle=0.12,
)
clo = st.Deal("clo", pool, [*notes, st.Tranche("equity", share=0.09)], waterfall=waterfall)

cycle = st.CreditCycle(st.GaussianCopula(0.12), persistence=0.6)
models = {"ordinary": cycle, "recession": attrs.evolve(cycle, path=[0, -1.5, -2, -1.5])}
results = {name: st.simulate(clo, model, scenarios=4_000, seed=1) for name, model in models.items()}
equity = {name: st.bond_analytics(result, price={"clo/equity": 1}) for name, result in results.items()}

table = {f"loss, {name}": result.summary().expected_loss for name, result in results.items()}
print(pd.DataFrame(table | {"break-even CDR": st.break_even(clo).annual_default_rate}).dropna().round(4), end="\n\n")
print("The equity's return, bought at par:")
print(pd.concat({name: analytics.returns() for name, analytics in equity.items()}).round(3).to_string(), end="\n\n")

recession = results["recession"]
losses = recession.loss_rates["clo/pool"]
ledger = recession.scenario(int(losses.sub(losses.median()).abs().argmin())).ledger
first_failure = ledger[ledger.passed.eq(False)].period.min()
print(f"The median recession, in the first period with a failed test ({first_failure}):")
print(ledger[ledger.period == first_failure].drop(columns=["deal", "period"]).round(3).to_string(index=False))

figure, (ratios, payments, returns) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
from_interest = ledger[(ledger.source == "interest account") & (ledger.period <= 32)]
tests = ledger[(ledger.step == "OCTest") & (ledger.period <= 24)].dropna(subset="ratio")
for name, level in levels.items():
    by_period = tests[tests.payee == name].groupby("period").ratio.first()
    (line,) = ratios.plot(by_period.index / 4, by_period, label=name)
    ratios.axhline(level, color=line.get_color(), linestyle=":")
ratios.set(title="Median recession: coverage, and test levels", xlabel="years")
uses = {
    "to the equity": from_interest.payee == "equity",
    "to buy loans": from_interest.kind == "purchase",
    "to repay notes": from_interest.step == "OCTest",
}
paid = pd.DataFrame({use: from_interest[rows].groupby("period").amount.sum() for use, rows in uses.items()})
paid = paid.reindex(range(1, 33)).fillna(0)
payments.stackplot(paid.index / 4, paid.T, labels=paid.columns, step="pre")
payments.set(title="Where its excess interest goes", xlabel="years", ylabel="each quarter")
for name, analytics in equity.items():
    returns.hist(analytics["irr"]["clo/equity"], np.linspace(-1, 0.3, 66), alpha=0.6, label=name)
returns.set(title="The equity's IRR", ylabel="scenarios", xticks=np.arange(-1, 0.3, 0.25))
returns.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
for axes in (ratios, payments, returns):
    axes.legend()
figure.savefig("clo.png", dpi=100)
