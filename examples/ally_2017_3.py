"""Ally Auto Receivables Trust 2017-3 at 31 August 2018: the decrement table of its Form 8-K of 17 September 2018.

The rep lines are from that form's Exhibit 99.4. The balance of A-2 and the original pool are inferred, not printed.
"""

import matplotlib.pyplot as plt

import structra as st

LINES = [  # Balance, APR in percent, months left, and age in months.
    (5616021.32, 0, 18, 42), (2616054.82, 0, 28, 35), (4635948.89, 0, 45, 27),
    (2205909.75, 0, 51, 21), (147440.15, 0.915, 14, 40), (216238.15, 0.992, 30, 41),
    (354043.75, 0.907, 46, 26), (342126.24, 0.905, 51, 21), (610459.31, 1.906, 17, 41),
    (1144291.74, 1.951, 31, 32), (699535.89, 1.949, 41, 23), (201897.47, 1.869, 51, 21),
    (13918351.08, 2.594, 17, 40), (26181002.53, 2.626, 31, 31), (28740527.64, 2.684, 41, 24),
    (9735143.46, 2.794, 51, 21), (14533243.98, 3.678, 17, 40), (26195374.46, 3.667, 31, 32),
    (37348352.52, 3.671, 42, 26), (19509631.08, 3.673, 52, 20), (12183065.19, 4.661, 17, 42),
    (20323443.61, 4.674, 31, 33), (32071657.98, 4.69, 42, 27), (20332473.43, 4.674, 52, 20),
    (6428613.14, 5.572, 17, 43), (16325861.98, 5.566, 32, 35), (34020451.15, 5.608, 43, 28),
    (22175932.04, 5.615, 52, 20), (4214767.90, 6.583, 18, 44), (10197295.25, 6.567, 32, 35),
    (28511150.24, 6.58, 43, 28), (21518975.29, 6.583, 52, 21), (210992.57, 6.671, 64, 9),
    (2314366.62, 7.537, 17, 45), (6049009.56, 7.527, 31, 35), (17752272.88, 7.538, 43, 28),
    (17560641.20, 7.526, 53, 20), (133227.13, 7.709, 64, 8), (4089106.53, 9.923, 17, 43),
    (9761650.69, 9.773, 31, 35), (26285138.49, 9.619, 44, 26), (29949234.04, 9.622, 53, 20),
    (279866.82, 9.836, 62, 11),
]  # fmt: skip
NOTES = {
    "A-2": (112_026_644, 0.0153), "A-3": (271_370_000, 0.0174), "A-4": (86_010_000, 0.0201),
    "B": (22_220_000, 0.0224), "C": (18_510_000, 0.0237), "D": (13_750_000, 0.0291),
}  # fmt: skip

# The form gives no borrower counts or default risk. These are invented, and the table does not use them.
terms = {"amortization": "level", "curve": st.CreditCurve.from_annual_default_rate(0.015), "recovery": 0.5}
lines = [
    st.Loan(balance=owed, borrowers=round(owed / 12e3), coupon=apr / 100, maturity=left / 12, age=age / 12, **terms)
    for owed, apr, left, age in LINES
]
pool = st.Pool(lines, prepayment=st.Prepayment.abs(1.3), servicing=0.01, cutoff="2018-08-31")
notes = [st.Tranche(name, balance=balance, coupon=coupon) for name, (balance, coupon) in NOTES.items()]
classes = [["A-2", "A-3", "A-4"], "B", "C", "D"]
priority = st.Priority.auto_abs(classes, oc_floor=0.013, fee=12 * 1_500, clean_up_call=0.1)
dates = st.PaymentDates(closing="2018-09-15", first_payment="2018-10-15")
deal = st.Deal("ally", pool, notes, frequency=12, waterfall=priority, payment_dates=dates, original_pool=1_058_011_074)

table = st.decrement_table(deal, [0, 0.5, 0.9, 1.1, 1.3, 1.5, 1.8], "abs")
print(table.to_text("A-4", decimals=2), table.lives.stack("tranche").round(2), sep="\n\n")

if __name__ == "__main__":
    figure, (notes_left, by_speed) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    flows = st.project(st.with_assumptions(deal, curve=st.CreditCurve.from_hazard(0)))
    st.plot_cash_flows(flows, ax=notes_left).set_title("The notes at 1.3% ABS, to the clean-up call")
    for speed, left in table["A-4"].items():
        by_speed.plot(left.index, 100 * left, label=f"{speed}% ABS")
    by_speed.set(title="Class A-4, by prepayment speed", ylabel="Balance left, %")
    by_speed.legend(loc="upper right", fontsize="small")
    figure.autofmt_xdate()
    figure.savefig("ally_2017_3.png", dpi=100)
