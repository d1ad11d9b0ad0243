"""Aimed cases, and cases of prepayment and rates, against the same deals built with the changed terms."""

import dataclasses
import json
import math
import pickle
from concurrent.futures import Executor, Future

import attrs
import numpy as np
import pandas as pd
import pytest

import structra as st
from structra import steps
from tests.cases import assert_within_errors, loan, tranches, whole
from tests.rating_cases import MATRIX

GAUSSIAN, CYCLE = st.GaussianCopula(0.2), st.CreditCycle(st.GaussianCopula(0.2), persistence=0.6)
RUN = {"scenarios": 600, "seed": 1, "level": 0.9, "workers": 1}
VALUES = ["default_probability", "expected_loss", "var", "es"]
BETA, RATES = st.BetaRecovery(0.4, 0.2), st.HullWhite(0.04, 0.05, 0.01)
hazard, cpr = st.CreditCurve.from_hazard, st.Prepayment.cpr


def run(deal, case, model=GAUSSIAN, **options):
    return st.stress(deal, model, cases={"case": case}, **RUN | options).loc["case"]


def assert_is_rebuilt(deal, case, rebuilt, model=GAUSSIAN, **options):
    """On the same random numbers, the case gives just what the other deal gives unstressed."""
    stressed, direct = run(deal, case, model, **options), run(rebuilt, st.Stress(), model, **options)
    pd.testing.assert_frame_equal(stressed[VALUES], direct[VALUES], rtol=1e-8, atol=1e-12)
    assert stressed["expected_loss_change"].abs().max() > 1e-4


def two_pools(worse=lambda pool, sector, rating: False):
    def pool(name):
        kinds = [(sector, rating) for sector in ("oil", "food", None) for rating in ("B1", "Ba2 (sf)")]
        bad = {"curve": hazard(0.08), "recovery": 0.25}
        terms = [bad if worse(name, *kind) else {"curve": hazard(0.04)} for kind in kinds]
        return st.Pool([loan(sector=s, rating=r, **own) for (s, r), own in zip(kinds, terms, strict=True)] * 5)

    a, b = (st.Deal(name, pool(name), tranches(), frequency=1) for name in "ab")
    return st.Deal("cdo", st.Pool([a["mezzanine"], b["mezzanine"]]), tranches(0.3, 0.6, 0.1), frequency=1)


@pytest.mark.parametrize(
    ("aim", "worse", "model"),
    [
        ({"sector": "oil"}, lambda pool, sector, rating: sector == "oil", st.StudentTCopula(0.2, 5)),
        ({"sector": ["oil", "food"]}, lambda pool, sector, rating: sector is not None, CYCLE),
        ({"rating": "Ba2"}, lambda pool, sector, rating: rating != "B1", st.ClaytonCopula(0.3)),
        ({"pool": "b"}, lambda pool, sector, rating: pool == "b", GAUSSIAN),
        ({"pool": "a/pool", "sector": "oil", "rating": "B1"}, lambda *kind: kind == ("a", "oil", "B1"), GAUSSIAN),
    ],
)
def test_an_aim_changes_just_the_loans_that_match(aim, worse, model):
    case = st.Stress(hazard_multiplier=2, recovery_multiplier=0.5, **aim)
    assert_is_rebuilt(two_pools(), case, two_pools(worse), model)


def test_a_sectors_change_in_expected_loss_has_its_closed_form():
    row = run(two_pools(), st.Stress(sector="oil", curve=hazard(0.1)), scenarios=8000).loc["a/pool"]
    change = 0.5 * (math.exp(-0.2) - math.exp(-0.5)) / 3
    assert_within_errors(row["expected_loss_change"], change, row["expected_loss_change_error"])
    assert row["expected_loss_change_error"] < change / 50


def test_parts_act_in_order_and_the_model_changes_for_all():
    case = [st.Stress(curve=hazard(0.04)), st.Stress(pool="b", hazard_multiplier=2), st.Stress(pool="b", recovery=0.25)]
    stressed = run(two_pools(), [*case, st.Stress(correlation=0.4)])
    direct = run(two_pools(lambda pool, *_: pool == "b"), st.Stress(), st.GaussianCopula(0.4))
    pd.testing.assert_frame_equal(stressed[VALUES], direct[VALUES])


def mixed_pool(sector, **terms):
    """Loans that are drawn in every way: one by one, as lines, written out, and with random recoveries."""
    own = {"sector": sector, "coupon": 0.06, "amortization": "level"}
    loans = [loan(balance=20, borrowers=count, **own) for count in (3, 40, 500, math.inf)]
    loans += [loan(**own | {"coupon": 0.04 + i % 3 / 50}, recovery=BETA) for i in range(12)]
    return st.Pool([*loans, loan(balance=20, borrowers=30, recovery=st.StateRecovery(0.5), **own)], **terms)


@pytest.mark.parametrize("model", [st.SectorCopula(0.1, {"a": 0.3, "b": 0.2}), CYCLE])
@pytest.mark.parametrize(
    "change", [{"hazard_multiplier": 3}, {"recovery": st.BetaRecovery(0.2, 0.1)}, {"prepayment": st.Refinancing(RATES)}]
)
def test_loans_outside_the_aim_lose_exactly_what_they_did(model, change):
    deals = [whole(mixed_pool(name), name, frequency=1) for name in "ab"]
    table = run(deals, st.Stress(pool="a", **change), model)
    assert table.loc["b/pool"].filter(like="_change").abs().max() < 1e-14
    assert abs(table.loc["a/pool", "expected_loss_change"]) > 1e-3


def test_so_do_those_in_the_same_pool():
    def deal(*sectors):
        return whole(st.Pool([mixed_pool(sector) for sector in sectors]), frequency=1)

    # If the first sector stops defaulting, or recovers in full, the same losses of the second are left.
    cases = {"safe": st.Stress(sector="x", hazard_multiplier=0), "paid": st.Stress(sector="x", recovery=1.0)}
    table = st.stress(deal("x", "y"), GAUSSIAN, cases=cases, **RUN)
    pd.testing.assert_frame_equal(table.loc["safe"], table.loc["paid"], rtol=1e-9)


def test_a_loan_keeps_its_defaults_when_a_model_sorts_it_into_a_bucket():
    still = st.Refinancing(RATES, curve=(0, 0, 1, 1))
    table = run(whole(mixed_pool("x"), frequency=1), st.Stress(prepayment=still))
    assert table.filter(like="expected_loss_change").abs().max(axis=None) < 1e-14


@pytest.mark.parametrize("scenarios", [20, 4000])
def test_paired_random_recoveries_have_their_mean_and_spread(scenarios):
    sure = st.Pool.repeat(loan(curve=hazard(100), recovery=BETA), 16)
    rows = [run(whole(sure, frequency=1), st.Stress(), scenarios=scenarios, seed=seed).iloc[0] for seed in range(10)]
    means, errors = pd.DataFrame(rows)[["expected_loss", "expected_loss_error"]].to_numpy().T
    error = 0.2 / math.sqrt(16 * scenarios)
    assert_within_errors(means.mean(), 0.6, error / math.sqrt(10))
    assert_within_errors(np.mean(errors**2) / error**2, 1, math.sqrt(2 / (10 * (scenarios - 1))))


def test_secured_loans_outside_the_aim_keep_their_collateral():
    curve = st.QuadraticGaussianIntensity(y0=0.0, alpha=0.3, beta=0.0, kappa=1.0, sigma=0.1)
    asset = st.Collateral(value=1, fraction=0.7, drift=0.0, volatility=0.2, correlation=-0.5)
    deals = [whole(st.Pool.repeat(loan(maturity=1, curve=curve, recovery=asset), 5), name) for name in "ab"]
    model = st.SecuredLoanModel(intensity_correlation=0.3, collateral_correlation=0.3)
    change = run(deals, st.Stress(pool="a", hazard_multiplier=2), model)["expected_loss_change"]
    assert change["b/pool"] == 0 < change["a/pool"]


def test_a_borrower_in_two_pools_takes_the_curve_in_both_and_the_recovery_in_one():
    def deals(rate=0.04, recovery=0.5):
        a = st.Pool([loan(obligor=name, curve=hazard(rate), recovery=recovery) for name in ("x", "y")])
        b = st.Pool([loan(obligor="y", curve=hazard(rate)), loan(obligor="z", curve=hazard(0.04))])
        return [whole(a, "a"), whole(b, "b")]

    with pytest.warns(st.StructraWarning, match='only some of the loans of the obligor "y". A borrower'):
        assert_is_rebuilt(deals(), st.Stress(pool="a", hazard_multiplier=2, recovery=0.1), deals(0.08, 0.1))
    assert_is_rebuilt(deals(), st.Stress(pool="a", recovery=0.1), deals(recovery=0.1))


def test_an_aim_keeps_the_weights_of_a_factor_shift():
    case, rebuilt = st.Stress(pool="b", curve=hazard(0.08), recovery=0.25), two_pools(lambda pool, *_: pool == "b")
    assert_is_rebuilt(two_pools(), case, rebuilt, measure=st.FactorShift(-1))


def test_an_aim_acts_after_a_measure_that_replaces_curves():
    before, after = (st.RiskPremium(curves={"B1": hazard(rate), "Ba2": hazard(0.02)}) for rate in (0.05, 0.15))
    stressed = run(two_pools(), st.Stress(rating="B1", hazard_multiplier=3), measure=before)
    pd.testing.assert_frame_equal(stressed[VALUES], run(two_pools(), st.Stress(), measure=after)[VALUES], rtol=1e-9)


def clo(name="clo", oil=0.04, bought=0.04, index=None, speed=None):
    """Every place that has a rate: loans, purchases, notes, a step-up, a swap and an account."""
    index = index or st.FlatIndex(0.03)

    def floater(sector, rate, **terms):
        return loan(sector=sector, curve=hazard(rate), rating="B", coupon=st.Floating(index, 0.03), **terms)

    pool = st.Pool([floater("oil", oil, maturity=3), floater("food", 0.04, maturity=2)] * 10, prepayment=speed)
    notes = [
        st.Tranche(
            "A", share=0.7, coupon=st.Floating(index, 0.01), step_up=st.StepUp(st.Floating(index, 0.02), after=2)
        ),
        st.Tranche("B", share=0.2, coupon=0.06),
        st.Tranche("equity", share=0.1),
    ]
    interest = [
        steps.AccountInterest(st.Floating(index)),
        steps.Swap("swap", notional="B", pay=st.Floating(index), receive=0.03),
        steps.Interest(),
        steps.Trigger(steps.CoverageBelow("B", 1.08, haircut=steps.CaaHaircut(MATRIX)), then=steps.Sequential()),
        steps.Reserve(0.02),
        steps.Residual(),
    ]
    principal = [steps.Reinvest(floater("tech", bought, maturity=2), until=2), steps.Sequential(), steps.Residual()]
    waterfall = st.Priority(interest=interest, principal=principal)
    return st.Deal(name, pool, notes, frequency=2, maturity=5, waterfall=waterfall)


@pytest.mark.parametrize("model", [GAUSSIAN, CYCLE])
@pytest.mark.parametrize(("sector", "terms"), [("oil", {"oil": 0.12}), ("tech", {"bought": 0.12})])
def test_bought_loans_and_the_haircut_follow_the_aim(model, sector, terms):
    case = st.Stress(sector=sector, pool="two", hazard_multiplier=3)
    assert_is_rebuilt([clo("one"), clo("two")], case, [clo("one"), clo("two", **terms)], model, scenarios=200)


@pytest.mark.parametrize(
    "index",
    [
        st.FlatIndex,
        lambda rate: st.DiscountCurve.from_zero_rates({1: rate, 4: rate + 0.01}),
        lambda rate: st.HullWhite(rate, 0.05, 0.01),
    ],
)
def test_a_rate_shift_moves_every_index_of_a_nested_deal(index):
    def cdo(rate):
        held = clo(index=index(rate))
        notes = [st.Tranche("A", share=0.5, coupon=st.Floating(index(rate), 0.01)), st.Tranche("B", share=0.5)]
        pool = st.Pool([held["B"], held["equity"]])
        return st.Deal("cdo", pool, notes, frequency=2, waterfall=st.Priority.sequential())

    assert_is_rebuilt(cdo(0.03), [st.Stress(rate_shift=0.05), st.Stress(rate_shift=-0.01)], cdo(0.07), scenarios=200)


def mortgages(speed, other=None, **terms):
    def group(name, speed):
        own = loan(sector=name, coupon=0.06, amortization="level", balance=50, borrowers=50)
        return st.Pool([own], prepayment=speed, name=name)

    return st.Deal("d", st.Pool([group("x", speed), group("y", other)]), tranches(), frequency=4, **terms)


class ByRates(st.PrepaymentModel):
    """A plain class, which reads today's curve from its own `rates`."""

    def __init__(self, rates, level=0.1):
        self.rates, self.level = rates, level

    def smm(self, state):
        yearly = self.level * np.exp(-10 * state.zero_rate(5)) * self.rates.discount.factor(10) * state.factor
        return 1 - (1 - yearly) ** (1 / 12)


HIGHER = st.HullWhite(0.06, 0.05, 0.01)


@pytest.mark.parametrize(
    ("before", "case", "after"),
    [
        (None, st.Stress(sector="x", prepayment=cpr(0.1), prepayment_multiplier=2), cpr(0.2)),
        (cpr(0.3), st.Stress(prepayment={"x": cpr(0.1)}), cpr(0.1)),
        (cpr(0.3), st.Stress(prepayment_multiplier=0), None),
        (st.Prepayment.psa(150), st.Stress(prepayment_multiplier=2), st.Prepayment.psa(300)),
        (st.Prepayment.abs(1.5), st.Stress(prepayment_multiplier=0.5), st.Prepayment.abs(0.75)),
        (
            st.Refinancing(RATES),
            st.Stress(prepayment_multiplier=0.5),
            st.Refinancing(RATES, curve=(0.1203, 0.06945, 5.952, 1.089)),
        ),
        (st.Refinancing(RATES), st.Stress(rate_shift=0.02), st.Refinancing(HIGHER)),
        (
            None,
            [st.Stress(rate_shift=0.02), st.Stress(prepayment={"x": st.Refinancing(RATES)})],
            st.Refinancing(HIGHER),
        ),
        (ByRates(RATES), st.Stress(rate_shift=0.02, prepayment_multiplier=4), ByRates(HIGHER, 0.4)),
    ],
)
def test_prepayment_is_replaced_scaled_or_moved_by_rates(before, case, after):
    assert_is_rebuilt(mortgages(before), case, mortgages(after))


def test_bought_loans_take_the_stressed_speed():
    assert_is_rebuilt(clo(), st.Stress(pool="clo", prepayment=cpr(0.3)), clo(speed=cpr(0.3)), scenarios=200)


def test_faster_prepayment_lowers_the_loss_by_its_closed_form():
    deal = whole(st.Pool.repeat(loan(), 50, prepayment=cpr(0.1)), frequency=1)
    row = run(deal, st.Stress(prepayment_multiplier=3), scenarios=8000).loc["deal/pool"]
    slow, fast = (0.5 * 0.03 * sum((0.97 * kept) ** year for year in range(5)) for kept in (0.9, 0.7))
    assert_within_errors(row["expected_loss_change"], fast - slow, row["expected_loss_change_error"])


def test_rates_keep_their_paths_when_a_group_on_other_dates_starts_to_follow_them():
    def deal(name, cutoff, speed):
        pool = st.Pool.repeat(loan(coupon=0.06, maturity=2), 20, prepayment=speed, cutoff=cutoff)
        dates = st.PaymentDates(closing="2027-02-23", first_payment="2027-03-18")
        return whole(pool, name, frequency=12, payment_dates=dates)

    deals = [deal("a", "2027-01-11", None), deal("b", "2027-02-01", st.Refinancing(RATES))]
    change = run(deals, st.Stress(pool="a", prepayment=st.Refinancing(RATES)))["expected_loss_change"]
    assert change["a/pool"] < change["b/pool"] == 0


class Pickling(Executor):
    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*pickle.loads(pickle.dumps(arguments))))
        return future


def test_a_case_can_be_sent_to_another_process():
    deal, case = mortgages(st.Refinancing(RATES)), st.Stress(sector="x", prepayment_multiplier=2, recovery=BETA)
    pd.testing.assert_frame_equal(run(deal, case), run(deal, case, executor=Pickling()), check_exact=True)


def test_the_table_records_its_settings_and_cases_in_plain_words():
    cases = {
        "oil": [st.Stress(sector=["x", "y"], pool="d", hazard_multiplier=2, recovery=0.3), st.Stress(rate_shift=0.02)],
        "same": st.Stress(),
    }
    table = st.stress(mortgages(st.Refinancing(RATES)), GAUSSIAN, cases=cases, scenarios=np.int64(10), seed=np.int64(3))
    words = "default intensity × 2, recovery 30% for loans in sector x or y, in pool d; then interest rates +200 bp"
    settings = {"seed": 3, "scenarios": 10, "level": 0.99, "model": repr(GAUSSIAN)}
    assert json.loads(json.dumps(table.attrs)) == settings | {"cases": {"oil": words, "same": "no change"}}


def test_the_table_records_its_measure():
    measure = st.RiskPremium(intensity=0.01)
    table = st.stress(mortgages(None), GAUSSIAN, cases={"same": st.Stress()}, measure=measure, **RUN)
    assert table.attrs["measure"] == repr(measure)


def test_a_sure_loss_does_not_change_by_the_rounding_of_weights():
    deal = whole(st.Pool([loan(borrowers=math.inf), *[loan()] * 20]), frequency=1)
    cases = {f"times {it}": st.Stress(hazard_multiplier=it) for it in range(2, 8)}
    table = st.stress(deal, GAUSSIAN, cases=cases, measure=st.FactorShift(-3), **RUN)
    assert not table.filter(like="default_probability_change").to_numpy().any()


@pytest.mark.parametrize(
    ("case", "terms"),
    [
        (st.Stress(hazard_multiplier=2), {"curve": hazard(0.04), "balloon_default": 0.19}),
        (st.Stress(curve=hazard(0.01)), {"curve": hazard(0.01)}),
    ],
)
def test_a_balloon_is_part_of_the_risk_that_a_case_changes(case, terms):
    before, after = (
        whole(st.Pool.repeat(loan(**own), 20), frequency=1)
        for own in ({"curve": hazard(0.02), "balloon_default": 0.1}, terms)
    )
    assert_is_rebuilt(before, case, after)


@pytest.mark.parametrize(
    ("deal", "case", "message"),
    [
        (two_pools(), {"sector": ["oil", "fod"]}, 'sector names "fod", which no loan has. Did you mean "food"'),
        (two_pools(), {"rating": "B"}, 'rating names "B", which no loan has'),
        (two_pools(), {"pool": "c"}, 'pool names "c", which is no deal'),
        (two_pools(), {"pool": "cdo"}, r"holds only tranches. Aim beneath it: \['a', 'b'\]"),
        ([mortgages(None), clo()], {"pool": "d", "sector": "oil"}, "No loan matches its sector and its pool"),
        (two_pools(), {"sector": "oil", "prepayment": cpr(0.1)}, "a group has one speed"),
        (clo(), {"sector": ["oil", "food"], "prepayment": cpr(0.1)}, "holds or buys"),
        (mortgages(None), {"prepayment": {"z": cpr(0.1)}}, 'names "z", which is no loan group'),
        (mortgages(cpr(0.4)), {"prepayment_multiplier": 3}, "CPR of 0.4, and 3 times that passes 1"),
        (clo(), {"prepayment": st.Refinancing(RATES)}, "floating loans"),
    ],
)
def test_an_aim_that_misses_or_cannot_be_honoured_is_refused(deal, case, message):
    with pytest.raises(st.StructraError, match=f'the case "case".*{message}'):
        run(deal, st.Stress(hazard_multiplier=2, **case))


def test_a_model_whose_scaled_speed_passes_one_is_refused():
    with pytest.raises(st.StructraError, match="Refinancing.*Lower prepayment_multiplier"):
        run(mortgages(st.Refinancing(RATES)), st.Stress(prepayment_multiplier=50))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"sector": "oil", "correlation": 0.5}, "correlation is 0.5, which holds for all loans"),
        ({"rating": "B", "model": GAUSSIAN}, "holds for all loans"),
        ({"pool": "a", "rate_shift": 0.01}, "holds for all loans"),
        ({"sector": []}, "aims at no loan"),
        ({"rating": 3}, "rating is 3"),
        ({"rate_shift": 200}, "50 bp as 0.005"),
        ({"prepayment": 0.1}, "a Prepayment"),
        ({"prepayment": {}}, "a Prepayment"),
        ({"prepayment": {"x": None}}, "a Prepayment"),
        ({"prepayment_multiplier": math.nan}, "prepayment_multiplier is nan"),
    ],
)
def test_a_bad_stress_is_refused(terms, message):
    with pytest.raises(st.StructraError, match=f"Stress: .*{message}"):
        st.Stress(**terms)


def one_pool(*loans):
    return whole(st.Pool(loans), frequency=1)


@pytest.mark.parametrize(
    ("deal", "case", "message"),
    [
        (two_pools(), st.Stress(sector="oil"), "changes nothing"),
        (two_pools(), st.Stress(rate_shift=0.01), "no coupon floats"),
        (mortgages(cpr(0.1)), st.Stress(sector="y", prepayment_multiplier=2), "do not prepay"),
        (one_pool(loan(curve=hazard(0))), st.Stress(hazard_multiplier=2), "never default"),
        (one_pool(loan(curve=hazard(0), sector="x"), loan()), st.Stress(sector="x", recovery=0.1), "never default"),
        (one_pool(loan(recovery=0.0)), st.Stress(recovery_multiplier=0.5), "recover nothing"),
        (one_pool(loan(rating="Ba1"), loan(rating="BB+")), st.Stress(rating="Ba1", recovery=0.1), "same notch"),
        (two_pools(), [st.Stress(pool="a", hazard_multiplier=2), st.Stress(curve=hazard(0.1))], "later part replaces"),
        (two_pools(), [st.Stress(correlation=0.5), st.Stress(model=GAUSSIAN)], "later part replaces"),
        (
            mortgages(cpr(0.1)),
            [st.Stress(prepayment_multiplier=2), st.Stress(prepayment=cpr(0))],
            "later part replaces",
        ),
    ],
)
def test_a_change_that_can_have_no_effect_is_warned_of(deal, case, message):
    with pytest.warns(st.StructraWarning, match=f'the case "case".*{message}'):
        run(deal, case, scenarios=10)


class Earn(steps.Step):
    def __init__(self, rate):
        self.rate = rate

    def apply(self, ledger):
        ledger.receive("earned", 10 * ledger.rate(self.rate))


def test_a_rate_in_a_users_step_is_shifted_if_it_is_a_field_and_warned_of_if_not():
    def deal(kind, level):
        interest = [kind(st.Floating(st.FlatIndex(level))), steps.Interest(), steps.Sequential(), steps.Residual()]
        waterfall = st.Priority(interest=interest, principal=[steps.Sequential(), steps.Residual()])
        return attrs.evolve(mortgages(st.Refinancing(st.HullWhite(level, 0.05, 0.01))), waterfall=waterfall)

    with_field = dataclasses.make_dataclass("WithField", ["rate"], bases=(Earn,), frozen=True)
    assert_is_rebuilt(deal(with_field, 0.03), st.Stress(rate_shift=-0.02), deal(with_field, 0.01))
    with pytest.warns(st.StructraWarning, match="Earn keeps a rate that cannot be reached"):
        run(deal(Earn, 0.03), st.Stress(rate_shift=0.01), scenarios=10)
