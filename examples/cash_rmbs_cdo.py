"""A CDO of the mezzanines of five invented cash RMBS. It lives on the cash that those tranches actually pay."""

import matplotlib.pyplot as plt

import structra as st
from structra import steps

mortgage = st.Loan(
    balance=0.2,
    maturity=20,
    coupon=0.065,
    amortization="level",
    curve=st.CreditCurve.from_cdr(0.025),
    recovery=0.5,
)
pool = st.Pool.repeat(mortgage, 500, prepayment=st.Prepayment.psa(200), servicing=0.005, recovery_lag=1)
priority = st.Priority(
    interest=[
        steps.Interest(),
        steps.Turbo(["senior", "mezzanine"], target=0.06),
        steps.Reimburse("mezzanine"),
        steps.Residual(),
    ],
    principal=[steps.CleanUpCall(0.1), steps.AllocateLosses(), steps.Sequential(), steps.Reimburse(), steps.Residual()],
)
tranches = [
    st.Tranche("senior", share=0.87, coupon=0.04),
    st.Tranche("mezzanine", share=0.08, coupon=0.06),
    st.Tranche("equity", share=0.05),
]
rmbs = [st.Deal(f"rmbs{i}", pool, tranches, frequency=12, waterfall=priority) for i in range(5)]
cdo = st.Deal(
    "cdo",
    st.Pool([deal["mezzanine"] for deal in rmbs]),
    [
        st.Tranche("senior", share=0.7, coupon=0.042),
        st.Tranche("mezzanine", share=0.2, coupon=0.065),
        st.Tranche("equity", share=0.1),
    ],
    waterfall=st.Priority.clo(oc=[1.3, 1.05]),
)

nodes = ["rmbs0/pool", "rmbs0/senior", "rmbs0/mezzanine", "cdo/senior", "cdo/mezzanine"]
print("At the expected default rate, no note loses anything:")
print(st.project(cdo).summary().loc[nodes].round(2), end="\n\n")

result = st.simulate(cdo, st.GaussianCopula(0.1), scenarios=1_000, seed=1, track=nodes)
print("With correlated defaults, the CDO's senior is far riskier than an RMBS's:")
print(result.summary()[["default_probability", "expected_loss", "expected_loss_error", "es"]].round(4).to_string())

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
for node in nodes[1:]:
    axes.plot(result.loss_rates["rmbs0/pool"], result.loss_rates[node], ".", markersize=4, label=node)
axes.set(xlabel="loss rate of one RMBS pool", ylabel="loss rate of the tranche", title="Each dot is a scenario")
axes.legend()
figure.savefig("cash_rmbs_cdo.png", dpi=100)
