"""What the report says of unusual deals, against what those deals do."""

import attrs
import numpy as np
import pytest

import structra as st
from structra import steps
from structra.report.ranks import loss_layers
from structra.report.words.waterfalls import waterfall_words
from tests.cases import loan
from tests.report.pages import MODEL, report, shows, small_clo

POOL = st.Pool.repeat(loan(balance=5, coupon=0.08), 20)
NOTES = [st.Tranche("A", share=0.5, coupon=0.04), st.Tranche("B", share=0.3, coupon=0.05), st.Tranche("E", share=0.2)]
KEPT = [steps.Interest(), steps.Residual(retained=True)]
BAD = steps.LossAbove(0.01)


def deal_of(waterfall, notes=NOTES, pool=POOL):
    return st.Deal("d", pool, notes, frequency=1, waterfall=waterfall)


def simulated(deal, **options):
    return st.simulate(deal, MODEL, scenarios=400, seed=1, **options)


@pytest.mark.parametrize(
    ("repay", "expected"),
    [
        ([steps.Sequential(["B", "A"])], "B | A | E"),
        ([steps.Scheduled("B", [30, 30, 30, 30])], "B | A | E"),
        ([steps.Sequential("A"), steps.ProRata(["A", "B"])], "A | B | E"),
        ([steps.ProRata(["A", "E"])], "A E | B"),
        ([steps.TargetOC(0.1, tranches=["A", "B"], then=steps.ProRata(["A", "B"]))], "A B | E"),
        ([steps.Split([(5 / 8, steps.Sequential("A")), (3 / 8, steps.Sequential("B"))])], "A B | E"),
        ([steps.Trigger(BAD, otherwise=steps.Sequential("B"))], "A | B | E"),
        ([steps.Trigger(BAD, then=steps.ProRata(["A", "B"]), otherwise=steps.ProRata(["A", "B"]))], "A B | E"),
    ],
)
def test_enhancement_is_the_pool_loss_that_a_tranche_bears_without_excess_interest(repay, expected):
    waterfall = st.Priority(interest=KEPT, principal=[*repay, steps.Sequential(), steps.Residual()])
    at_maturity = loan(balance=100, coupon=0.08, recovery=0, curve=st.CreditCurve.from_hazard(0))
    deal = deal_of(waterfall, pool=st.Pool([at_maturity]))
    layers, borne = loss_layers(deal), st.break_even(deal)["pool_loss"]
    assert " | ".join(" ".join(layer.names) for layer in layers) == expected
    for layer in layers:
        np.testing.assert_allclose(borne[list(map(deal.node, layer.names))], layer.enhancement, atol=1e-4)


@pytest.mark.parametrize(
    "deal",
    [
        *(
            deal_of(st.Priority.sequential(), [st.Tranche("E", share=1), st.Tranche("IO", notional="pool", coupon=it)])
            for it in (st.NetWAC(), 0.08)
        ),
        deal_of(st.Priority(interest=KEPT, principal=[steps.Sequential(), steps.Residual()])),
        deal_of(st.WriteDown(), [attrs.evolve(it, coupon=0) for it in NOTES], st.Pool.repeat(loan(), 20)),
    ],
    ids=["stripped", "stripped at a fixed rate", "retained", "earns nothing"],
)
def test_a_tranche_that_gets_no_excess_interest_is_judged_by_its_losses(deal, tmp_path):
    result = simulated(deal)
    assert result.flows.summary()["interest"]["d/E"] == pytest.approx(0, abs=1e-9)
    page = report(result, tmp_path, price_paid=0.8)
    assert "The equity's return" not in page.sections
    assert shows(page.table("Capital structure")["E"]["Expected loss"], result.summary()["expected_loss"]["d/E"])


def test_a_coupon_with_the_excess_interest_has_its_yield_beside_its_loss(tmp_path):
    result = simulated(deal_of(st.Priority.clo(oc=[1.2]), [*NOTES[:2], st.Tranche("E", share=0.2, coupon=0.01)]))
    page, earned = report(result, tmp_path), st.bond_analytics(result.flows)["bond_yield"]["d/E"][0]
    assert page.table("Capital structure")["E"]["Coupon"] == "1% | plus any excess interest"
    assert f"is not set against that loss: its yield is {earned:.2%} at par" in page.sections["Conclusion"]


def test_a_z_bond_is_not_late_for_accruing(tmp_path):
    page = report(st.project(deal_of(st.Priority.sequential(z_bond=True), NOTES[:2])), tmp_path)
    assert "paid late" not in page.sections["Conclusion"]
    assert page.table("Capital structure")["B"]["Coupon"] == "5% | added to its balance at first"


def test_a_total_loss_has_no_yield(tmp_path):
    pool = st.Pool([loan(coupon=0.08, recovery=0, curve=st.CreditCurve.from_annual_default_rate(1))])
    page = report(st.project(deal_of(st.Priority.sequential(), pool=pool)), tmp_path)
    assert page.table("Capital structure")["A"]["Yield"].startswith("nothing is paid")


def test_a_missed_legal_final_is_a_finding(tmp_path):
    """The half of the pool that matures in year 2 repays A only if none of it has been lost."""
    pool = st.Pool([loan(balance=10, maturity=years, coupon=0.08, recovery=0) for years in (2, 5)] * 5)
    deal = deal_of(st.Priority.sequential(), [attrs.evolve(NOTES[0], legal_final=2), *NOTES[1:]], pool)
    result = st.simulate(deal, MODEL, scenarios=40, seed=1)
    chance = np.mean([result.scenario(at).columns["d/A"]["balance"][1] > 1e-6 for at in range(40)])
    assert 0 < chance < 1 and f"after its legal final is {chance:.2%}" in report(result, tmp_path).text
    assert "A balance is still owed after its legal final on A." in report(st.project(deal), tmp_path).text


def test_a_comparison_says_what_it_leaves_out(tmp_path):
    said = report(simulated(small_clo(), track=["clo/B"]), tmp_path).sections["Conclusion"]
    assert "Of those tracked, apart from the equity, the one tranche that loses in any scenario is B" in said
    step_down = steps.Trigger(steps.PoolBelow(0.99), then=steps.ProRata())
    waterfall = st.Priority(
        interest=[steps.OCTest("A", 1.01), *KEPT], principal=[step_down, steps.Sequential(), KEPT[1]]
    )
    inner = deal_of(waterfall)
    assert "fails on any date. That leaves out triggers on the pool factor" in report(st.project(inner), tmp_path).text
    outer = attrs.evolve(inner, name="cdo", pool=st.Pool([small_clo()["A"]]))
    assert "No test or trigger in cdo fails" in report(st.project(outer), tmp_path).text


def test_a_stress_of_other_terms_is_pointed_out(tmp_path):
    result, cases = simulated(small_clo()), {"worse": st.Stress(hazard_multiplier=2)}
    for measure in (None, st.FactorShift(-1), st.RiskPremium(intensity=0.05)):
        stress = st.stress(small_clo(), MODEL, cases=cases, scenarios=300, seed=2, measure=measure)
        said = report(result, tmp_path, stress=stress).sections["Conclusion"]
        assert ("base case is not this run" in said) == isinstance(measure, st.RiskPremium)


def test_assumptions_tell_indexes_apart_and_keep_users_text(tmp_path):
    loans = [
        loan(coupon=st.Floating(st.FlatIndex(0.03), 0.04), amortization="level", amortization_term=30, interest_only=1),
        *(loan(curve=st.CreditCurve.from_cumulative({1: 0.01 * at, 2: 0.5})) for at in range(1, 4)),
    ]
    notes = [attrs.evolve(NOTES[0], coupon=st.Floating(st.FlatIndex(0.05))), *NOTES[1:]]
    note = "see Floating(0.03) and LTV(max=80)"
    page = report(deal_of(st.Priority.sequential(), notes, st.Pool(loans)), tmp_path, assumptions={"Note": note})
    said, chance = page.sections["Assumptions"], np.mean([it.curve.default_probability(1) for it in loans])
    assert note in said and "5% in every period, for A; 3% in every period, for loans held" in said
    assert "25.0% of the pool pays only interest at first; 25.0% of the pool ends in a balloon" in said
    assert f"in all, {chance:.2%} default within a year" in said


@pytest.mark.parametrize("step", [steps.Parity("B"), steps.TargetOC(0.1, tranches=["A", "B"])])
def test_a_target_paid_from_interest_says_that_principal_cash_counts(step):
    repay = [steps.Sequential(), steps.Residual()]
    from_interest = st.Priority(interest=[step, *KEPT], principal=repay)
    from_principal = st.Priority(interest=KEPT, principal=[step, *repay])
    assert "principal cash counts" in str(waterfall_words(deal_of(from_interest)))
    assert "principal cash counts" not in str(waterfall_words(deal_of(from_principal)))
