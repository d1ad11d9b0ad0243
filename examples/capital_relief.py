"""A bank's capital beside simulated losses: a risk transfer on invented loans, and then a CDO of mezzanines."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import structra as st
from structra import steps


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format, na_rep='')}")


# The bank keeps its loans, in millions, and buys protection on their losses from 1% to 9%. The investor backs it
# with cash, so that slice needs no capital.
rng = np.random.default_rng(5)
tape = pd.DataFrame({"balance": rng.lognormal(0.5, 0.7, 500), "annual_default_rate": rng.lognormal(-5.1, 0.6, 500)})
pool = st.Pool.from_frame(tape, maturity=4, coupon=0.055, recovery=0.6)
premium = 0.09
slices = [
    st.Tranche("kept", share=0.91),
    st.Tranche("sold", share=0.08, coupon=premium),
    st.Tranche("first", share=0.01),
]
priority = st.Priority(
    interest=[steps.Premium("sold"), steps.Residual(retained=True)],
    principal=[steps.AllocateLosses(), steps.Sequential(), steps.Residual(retained=True)],
)
transfer = st.Deal("srt", pool, slices, waterfall=priority)

rules = st.capital(transfer, approach="sec_irba", asset_class="corporate", held={"kept": 1, "first": 1})
losses = st.simulate(transfer, st.GaussianCopula(0.2), scenarios=50_000, seed=1).summary(level=0.999)
columns = ["balance", "attachment", "k", "p", "risk_weight", "set_by", "held_capital"]
table = rules[columns].join(losses[["expected_loss", "expected_loss_error", "var"]])
show("A risk transfer: capital, and loss rates over four years (var is at 99.9%)", table)

before, after = rules.k["srt/pool"] * pool.balance, rules.held_capital.sum()
sold = rules.balance["srt/sold"]
print(f"\nCapital with expected loss falls from {before:.1f} to {after:.1f}: a relief of {1 - after / before:.0%}.")
tail = rules.balance * losses["var"]  # These tranches' losses rise together, so their quantiles add.
print(f"The bank's loss at 99.9% falls from {tail['srt/pool']:.1f} to {tail['srt/kept'] + tail['srt/first']:.1f}.")
print(f"The investor takes {sold * losses.expected_loss['srt/sold']:.1f} of expected loss over the deal's life.")
print(f"Its first year's premium is {premium * sold:.1f}, or {premium * sold / (before - after):.0%} of the relief.")


def tranches(*shares):
    return [
        st.Tranche(name, share=share) for name, share in zip(["senior", "mezzanine", "equity"], shares, strict=True)
    ]


# A CDO holds the mezzanines of ten RMBS, whose loans have a standardised weight of 75%.
line = st.Loan(
    balance=100, borrowers=1000, maturity=5, curve=st.CreditCurve.from_annual_default_rate(0.03), recovery=0.5
)
rmbs = [st.Deal(f"rmbs{i}", st.Pool([line]), tranches(0.8, 0.1, 0.1), frequency=1) for i in range(10)]
cdo = st.Deal("cdo", st.Pool([deal["mezzanine"] for deal in rmbs]), tranches(0.3, 0.6, 0.1), frequency=1)

rules = st.capital(cdo, approach="sec_sa", risk_weight=0.75)
losses = st.simulate(cdo, st.GaussianCopula(0.1), scenarios=50_000, seed=1).summary(level=0.999)
table = rules[["attachment", "k", "p", "floor", "risk_weight"]].assign(capital_rate=rules.capital / rules.balance)
table = table.join(losses[["expected_loss", "expected_loss_error", "var"]])
show("A CDO of mezzanines: capital, and loss rates over five years", table.filter(regex="rmbs0|cdo", axis=0))

held, cut = rules.capital["cdo/pool"], rules.capital[cdo.funded_nodes].sum()
print(f"\nThe mezzanines need {held:.1f} of capital. Cut again, the same assets need {cut:.1f}.")
try:
    st.capital(cdo, approach="sec_irba", asset_class="mortgage")
except st.StructraError as refusal:
    print(refusal)

figure, (relief, recut) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
bank = {"Before": [before, tail["srt/pool"]], "After": [after, tail["srt/kept"] + tail["srt/first"]]}
pd.DataFrame(bank, ["Capital", "Loss at 99.9%"]).plot.bar(ax=relief, rot=0, ylabel="Millions")
relief.set_title("The bank buys protection from 1% to 9%")
recut.bar(["The ten mezzanines", "All the CDO's tranches"], [held, cut], width=0.5)
recut.set(title="The same assets, cut again", ylabel="Capital")
for ax in (relief, recut):
    ax.margins(y=0.1)
    for bars in ax.containers:
        ax.bar_label(bars, fmt="%.1f")
figure.savefig("capital_relief.png", dpi=100)
