"""Cash deals from end to end: a published CMO, tranches that feed other deals, and a real pool."""

import numpy as np
import pytest

import structra as st

NO_DEFAULTS = st.CreditCurve.from_hazard(0)


def textbook_cmo(waterfall):
    loan = st.Loan(
        balance=400e6,
        maturity=357 / 12,
        age=3 / 12,
        coupon=0.08125,
        amortization="level",
        curve=NO_DEFAULTS,
        recovery=0,
    )
    pool = st.Pool([loan], prepayment=st.Prepayment.psa(165), servicing=0.00625)
    sizes = {"A": 194.5e6, "B": 36e6, "C": 96.5e6, "D": 73e6}
    tranches = [st.Tranche(name, balance=balance, coupon=0.075) for name, balance in sizes.items()]
    return st.project(st.Deal("cmo", pool, tranches, frequency=12, waterfall=waterfall))


def test_the_textbook_sequential_cmo():
    flows = textbook_cmo(st.Priority.sequential())
    assert flows["cmo/A"].principal[1] == pytest.approx(709_923, abs=0.5)
    assert sum(flows[f"cmo/{name}"].interest[1] for name in "ABCD") == pytest.approx(2_500_000)
    assert [flows[f"cmo/{name}"].balance.idxmin() for name in "ABCD"] == [81, 100, 178, 357]
    np.testing.assert_allclose(flows.summary().wal, [8.778, 3.492, 7.499, 11.207, 20.283], atol=5e-4)
    assert not flows.summary().loss.any()
    assert not flows["cmo/D"].shortfall.any()
    assert set(flows.ledger.step) == {"collection", "Interest", "Sequential"}


def test_the_textbook_cmo_with_a_z_bond():
    flows = textbook_cmo(st.Priority.sequential(z_bond=True))
    np.testing.assert_allclose(flows.summary().wal[["cmo/A", "cmo/B", "cmo/C"]], [2.915, 5.871, 7.881], atol=5e-4)
    assert flows["cmo/D"].balance[12] == pytest.approx(73e6 * (1 + 0.075 / 12) ** 12)
    assert not flows.summary().loss.any()


def cash_deal(name, waterfall, coupons=(0.04, 0.07)):
    curve = st.CreditCurve.from_annual_default_rate(0.05)
    loan = st.Loan(balance=1, maturity=5, curve=curve, recovery=0.4, coupon=2 * coupons[0], amortization="bullet")
    tranches = [
        st.Tranche("senior", share=0.75, coupon=coupons[0]),
        st.Tranche("mezzanine", share=0.15, coupon=coupons[1]),
        st.Tranche("equity", share=0.1),
    ]
    return st.Deal(name, st.Pool.repeat(loan, 50), tranches, waterfall=waterfall)


def test_without_coupons_a_sequential_priority_loses_what_the_write_down_does():
    losses = [
        st.simulate(cash_deal("deal", waterfall, (0, 0)), st.GaussianCopula(0.3), scenarios=500, seed=1).loss_rates
        for waterfall in (st.Priority.sequential(), st.Priority.pro_rata(loss_trigger=0), st.WriteDown())
    ]
    assert losses[0]["deal/senior"].any()
    np.testing.assert_allclose(losses[0], losses[2], atol=1e-12)
    np.testing.assert_allclose(losses[1], losses[2], atol=1e-12)


@pytest.mark.parametrize("waterfall", [st.Priority.sequential(), st.WriteDown()], ids=["priority", "write-down"])
def test_a_cash_tranche_feeds_another_deal_its_actual_flows(waterfall):
    clo = cash_deal("clo", st.Priority.clo(oc=[1.25, 1.08], senior_fee=0.002))
    rmbs = cash_deal("rmbs", st.Priority.sequential())
    tranches = [st.Tranche("senior", share=0.7, coupon=0.03), st.Tranche("equity", share=0.3)]
    cdo = st.Deal("cdo", st.Pool([0.5 * clo["mezzanine"], rmbs["mezzanine"]]), tranches, waterfall=waterfall)
    result = st.simulate(cdo, st.GaussianCopula(0.3), scenarios=200, seed=1)
    number = int(result.loss_rates["clo/mezzanine"].sub(0.5).abs().argmin())
    flows = result.scenario(number)
    assert flows["clo/mezzanine"].accreted.any()
    for column in ("interest", "principal", "accreted", "loss", "balance"):
        held = 0.5 * flows["clo/mezzanine"][column] + flows["rmbs/mezzanine"][column]
        np.testing.assert_allclose(flows["cdo/pool"][column], held, atol=1e-12)
    cash = flows.summary()[["interest", "principal"]].sum(axis=1)
    assert cash["cdo/senior"] + cash["cdo/equity"] == pytest.approx(cash["cdo/pool"])


def test_the_freddie_mac_pool_runs_through_a_cash_rmbs(sample_data):
    pool = st.read_tape(
        sample_data / "freddie_mac_pool_U90133.txt",
        columns={
            "balance": "Current Investor Loan UPB",
            "coupon": "Current Interest Rate",
            "maturity": "Remaining Months to Maturity",
        },
        units={"coupon": "percent", "maturity": "months"},
        annual_default_rate=0.01,
        recovery=0.6,
        amortization="level",
        prepayment=st.Prepayment.cpr(0.08),
        servicing=0.0025,
        recovery_lag=1.0,
    )
    tranches = [
        st.Tranche("A", share=0.92, coupon=0.03),
        st.Tranche("M", share=0.05, coupon=0.045),
        st.Tranche("B", share=0.03),
    ]
    deal = st.Deal("rmbs", pool, tranches, frequency=12, waterfall=st.Priority.sequential())
    flows = st.project(deal)
    first_interest = 37_849_356.11 * (0.043859 - 0.0025) / 12 * 0.99 ** (1 / 12)
    assert sum(flows[f"rmbs/{name}"].interest[1] for name in "AMB") == pytest.approx(first_interest, rel=2e-5)
    result = st.simulate(deal, st.GaussianCopula(0.15), scenarios=500, seed=1)
    summary, means = result.summary(), result.flows.summary()
    for column in ("interest", "principal", "loss"):
        assert means[column].iloc[1:].sum() == pytest.approx(means[column]["rmbs/pool"])
    pool_row = summary.loc["rmbs/pool"]
    assert (
        abs(pool_row.expected_loss - flows.summary().loss["rmbs/pool"] / pool.balance)
        < 4 * pool_row.expected_loss_error
    )
    assert 0 < summary.expected_loss["rmbs/A"] < summary.expected_loss["rmbs/M"] < summary.expected_loss["rmbs/B"]
