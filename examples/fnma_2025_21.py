"""Fannie Mae REMIC Trust 2025-21: decrement and yield tables from its prospectus supplement of 25 February 2025."""

import math

import matplotlib.pyplot as plt

import structra as st
from structra import steps

DATES = st.PaymentDates(closing="2025-02-28", first_payment="2025-03-25")
FIRST_SOFR = 0.0432927


def group(letter, line, classes, coupon, margin, cap, sofr):
    """Half of the principal repays `classes` in turn, and half a floater, whose inverse is interest only."""
    (balance, wac, net, left, age), index, floater = line, st.FlatIndex(sofr), f"F{letter}"
    loan = st.Loan(balance=balance, borrowers=math.inf, coupon=wac, maturity=left / 12, age=age / 12,
                   amortization="level", curve=st.CreditCurve.from_hazard(0), recovery=1)  # fmt: skip
    floats = st.Floating(index, margin, floor=margin, cap=cap, first_rate=FIRST_SOFR + margin)
    inverse = st.Floating(index, cap - margin, multiplier=-1, first_rate=cap - margin - FIRST_SOFR)
    notes = [st.Tranche(name, balance=size, coupon=coupon, accrues_from="2025-02-01") for name, size in classes.items()]
    notes.append(st.Tranche(floater, balance=balance / 2, coupon=floats, accrues_from="2025-02-25"))
    notes.append(st.Tranche(f"S{letter}", notional=floater, coupon=inverse, accrues_from="2025-02-25"))
    *earlier, z = classes
    halves = steps.Split([(0.5, steps.Sequential(list(classes))), (0.5, steps.Sequential(floater))])
    accrual = steps.ZBond(z, then=steps.Sequential(earlier[-1]))
    priority = st.Priority.one_pot([accrual, steps.Interest(), halves, steps.Residual(retained=True)])
    pool = st.Pool([loan], servicing=wac - net, cutoff="2025-02-01")
    return st.Deal(letter, pool, notes, frequency=12, waterfall=priority, payment_dates=DATES)


def groups(sofr=FIRST_SOFR):
    first = {"BA": 49_911_000, "BE": 6_232_000, "BV": 7_620_000, "BZ": 9_359_339}
    second = {"CA": 82_000_000, "CZ": 11_181_365}
    yield group("B", (146_244_678, 0.06905, 0.06, 334, 20), first, 0.055, 0.013, 0.065, sofr)
    yield group("C", (186_362_730, 0.07454, 0.065, 336, 15), second, 0.05, 0.009, 0.08, sofr)


one, two = groups()
speeds, exchanges = [0, 100, 198, 300, 400, 600], {"BC": ["BA", "BE"], "BW": ["BV", "BZ"]}
print(st.decrement_table(one, speeds, "psa", every=12, combinations=exchanges).to_text("BZ"))
print(
    st.decrement_table(two, [0, 100, 324, 500, 650, 850, 1000], "psa")
    .lives.stack("tranche")
    .loc["to maturity"]
    .round(1)
)
yields = st.yield_table(one, "SB", [50, *speeds[1:]], "psa", prices=0.03515625)
print(yields.round(3))

if __name__ == "__main__":
    figure, (classes_left, strip) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    flows = st.project(st.with_assumptions(one, prepayment=st.Prepayment.psa(198)))
    st.plot_cash_flows(flows, ax=classes_left).set_title("The first group at 198% PSA")
    strip.plot(yields.columns, 100 * yields.iloc[0], "o-")
    strip.axhline(0, color="grey", linestyle=":")
    strip.set(title="The inverse interest-only class SB", xlabel="Prepayment speed, % PSA", ylabel="Yield, %")
    figure.savefig("fnma_2025_21.png", dpi=100)
