"""A step of one's own: a manager's incentive fee, paid once the equity has earned a hurdle rate. Invented terms."""

import attrs
import matplotlib.pyplot as plt
import numpy as np

import structra as st
from structra import steps
from structra.testing import check_step


@attrs.frozen
class IncentiveFee(steps.Step):
    """Pay `tranche` until it has had its first balance back, with interest at `hurdle`. Then take a `share`."""

    tranche: str
    hurdle: float
    share: float

    def apply(self, ledger):
        # What the tranche must still receive for its return to reach the hurdle.
        owed = ledger.balance(self.tranche) if ledger.period == 1 else ledger.recall("owed")
        owed = owed * (1 + self.hurdle) ** ledger.accrual
        paid = ledger.pay_residual(self.tranche, owed)
        ledger.remember("owed", owed - paid)
        ledger.pay_fee("incentive fee", self.share * ledger.cash())


fee = IncentiveFee("equity", hurdle=0.08, share=0.2)
check_step(fee, account="interest")

loan = st.Loan(balance=1, maturity=8, coupon=0.08, curve=st.CreditCurve.from_annual_default_rate(0.02), recovery=0.6)
tranches = [st.Tranche("senior", share=0.88, coupon=0.045), st.Tranche("equity", share=0.12)]
for label, extra in {"without the fee": [], "with the fee": [fee]}.items():
    priority = st.Priority(
        interest=[steps.Interest(), *extra, steps.Residual()], principal=[steps.Sequential(), steps.Residual()]
    )
    deal = st.Deal("fund", st.Pool.repeat(loan, 100), tranches, waterfall=priority)
    result = st.simulate(deal, st.GaussianCopula(0.2), scenarios=4_000, seed=1)
    yields = st.bond_analytics(result, price={"fund/equity": 1.0})["bond_yield"]["fund/equity"]
    print(f"Equity's yield {label}, at 5%, 50% and 95%:", np.quantile(yields, [0.05, 0.5, 0.95]).round(3))

ledger = st.project(deal).ledger
fees = ledger[ledger.payee == "incentive fee"]
print(f"At the expected default rate the fee starts in period {fees.period.min()}, and totals {fees.amount.sum():.2f}.")

paid = ledger[ledger.source == "interest account"].pivot_table("amount", "period", "payee", "sum", fill_value=0)
figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
ax.bar(paid.index / 4, paid["equity"], width=0.2, label="To the equity")
ax.bar(paid.index / 4, paid["incentive fee"], width=0.2, bottom=paid["equity"], label="To the manager")
ax.set(title="The fee starts once the equity has earned 8% a year", xlabel="Years", ylabel="Excess interest a quarter")
ax.set_ylim(0, 1.15)
ax.legend(ncols=2)
figure.savefig("custom_step.png", dpi=100)
