"""An invented pool of consumer loans revolves for four years, unless its excess spread runs out first."""

import math

import attrs
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.ticker import PercentFormatter

import structra as st
from structra import steps

curve = st.CreditCurve.from_annual_default_rate(0.05)
loans = st.Loan(
    balance=100, borrowers=math.inf, maturity=3, coupon=0.13, amortization="level", curve=curve, recovery=0.1
)
top_up = steps.Reinvest(loans, until=4, target=1)
early_amortisation = [steps.ExcessSpreadBelow(0, periods=3), steps.LossAbove(0.3)]
priority = st.Priority.one_pot(
    [
        steps.Interest(),
        steps.Trigger(early_amortisation, then=[steps.Sequential()], otherwise=[top_up], permanent=True),
        steps.Trigger(steps.After(4), then=[steps.Sequential()]),
        steps.Residual(retained=True),
    ]
)
notes = [st.Tranche("A", share=0.85, coupon=0.045), st.Tranche("B", share=0.1, coupon=0.07)]
deal = st.Deal("cards", st.Pool([loans], servicing=0.01), notes, frequency=12, waterfall=priority)

cycle = st.CreditCycle(st.GaussianCopula(0.03), persistence=0.85, step=0.25)
paths = {"calm": [0] * 28, "recession": [0] * 4 + [-0.5, -1, -1.5, -2, -2.5, -2.5, -2, -1.5, -1] + [0] * 15}
flows = {
    name: st.simulate(deal, attrs.evolve(cycle, path=path), scenarios=1, seed=1).scenario(0)
    for name, path in paths.items()
}
for name, each in flows.items():
    print(f"{name}: the last loans are bought in month {each['cards/pool'].query('purchased > 0').index[-1]}")
print(pd.concat({name: each.summary()[["loss", "wal"]] for name, each in flows.items()}, axis=1).round(2), end="\n\n")

lives = st.bond_analytics(st.simulate(deal, cycle, scenarios=2_000, seed=1), price={"cards/A": 1})["wal"]["cards/A"]
print(f"Over the cycle, A is repaid early in {(lives < 4).mean():.0%} of scenarios.")

figure, (spreads, balances) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
for name, each in flows.items():
    tests = each.ledger.query("payee == 'excess spread' and 3 <= period <= 48")
    (line,) = spreads.plot(tests.period / 12, tests.ratio, label=name)
    for node, style in (("pool", "-"), ("A", "--")):
        table = each[f"cards/{node}"]
        balances.plot(table.time, table.balance, style, color=line.get_color(), label=f"{node}, {name}")
spreads.axhline(0, color="grey", linestyle=":")
spreads.set(title="Three months' mean excess spread", xlabel="years")
spreads.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
balances.set(title="Balances", xlabel="years")
spreads.legend()
balances.legend(loc="upper left", bbox_to_anchor=(1, 1))
figure.savefig("revolving_pool.png", dpi=100)
