from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pandas as pd
import pytest

import structra as st
from tests.cases import TwoMethodClayton, assert_within_errors, base_case, loan, tranches, unlike_deal, whole

GAUSSIAN = st.GaussianCopula(0.1)
STATISTICS = ["default_probability", "expected_loss", "var", "es"]
COLLATERAL = st.Collateral(value=1, fraction=0.7, drift=0.01, volatility=0.1, correlation=-0.5)
SECURED_MODEL = st.SecuredLoanModel(intensity_correlation=0.3, collateral_correlation=0.3)


def pool_of(count=50, **changes):
    return whole(st.Pool.repeat(loan(**changes), count), frequency=1)


def secured():
    curve = st.QuadraticGaussianIntensity(y0=-0.03, alpha=0.2, beta=0.0, kappa=1.0, sigma=0.1)
    return pool_of(10, maturity=1, curve=curve, recovery=COLLATERAL)


def one_case(deal, case, model=GAUSSIAN, **options):
    return st.stress(deal, model, cases={"case": case}, **{"scenarios": 4000, "seed": 1} | options)


@pytest.mark.parametrize(
    ("deal", "model", "measure"),
    [
        (base_case(3, 40), GAUSSIAN, None),
        (unlike_deal(60), TwoMethodClayton(0.3), None),
        (base_case(2, 40), GAUSSIAN, st.FactorShift(target="cdo/senior")),
        (pool_of(recovery=st.BetaRecovery(0.4, 0.2)), st.StudentTCopula(0.2, 5), st.RiskPremium(intensity=0.01)),
        (secured(), SECURED_MODEL, None),
    ],
)
def test_no_change_gives_exactly_zero(deal, model, measure):
    table = one_case(deal, st.Stress(), model, measure=measure)
    assert (table.filter(like="_change") == 0).all(axis=None)
    assert table["expected_loss"].max() > 0


@pytest.mark.parametrize("measure", [None, st.FactorShift(-0.5)])
def test_changes_in_a_pools_expected_loss_match_closed_forms(measure):
    cases = {
        "hazard": (st.Stress(hazard_multiplier=2), 0.5 * (1 - 0.97**10)),
        "curve": (st.Stress(curve=st.CreditCurve.from_annual_default_rate(0.045)), 0.5 * (1 - 0.955**5)),
        "recovery": (st.Stress(recovery=0.2), 0.8 * (1 - 0.97**5)),
        "random": (st.Stress(recovery=st.BetaRecovery(0.4, 0.2), recovery_multiplier=0.5), 0.8 * (1 - 0.97**5)),
        "correlation": (st.Stress(correlation=0.5), 0.5 * (1 - 0.97**5)),
        "model": (st.Stress(model=st.StudentTCopula(0.1, 4)), 0.5 * (1 - 0.97**5)),
    }
    stresses = {name: case for name, (case, _) in cases.items()}
    table = st.stress(pool_of(), GAUSSIAN, cases=stresses, scenarios=8000, seed=1, measure=measure, track="deal/pool")
    assert list(table.index.get_level_values("case")) == ["base", *cases]
    expected = np.array([value for _, value in cases.values()]) - 0.5 * (1 - 0.97**5)
    assert_within_errors(table["expected_loss_change"][1:], expected, table["expected_loss_change_error"][1:])


def test_every_layer_is_stressed_as_a_rebuilt_graph_would_be():
    table = one_case(base_case(3, 40), st.Stress(correlation=0.5), scenarios=8000).loc["case"]
    other = st.simulate(base_case(3, 40), st.GaussianCopula(0.5), scenarios=8000, seed=2).summary()
    for name in ("default_probability", "expected_loss", "es"):
        assert_within_errors(table[name], other[name], np.hypot(table[f"{name}_error"], other[f"{name}_error"]))


def test_the_same_borrowers_default_in_every_case():
    table = one_case(unlike_deal(60), st.Stress(recovery_multiplier=0.5), track="unlike/pool")
    base, case = table.iloc[0], table.iloc[1]
    # Each scenario loses 1.5 times as much, so the change is half the base case, and so is its paired error.
    for name in ("expected_loss", "var", "es"):
        assert case[f"{name}_change"] == pytest.approx(base[name] / 2, rel=1e-9)
        assert case[f"{name}_change_error"] == pytest.approx(base[f"{name}_error"] / 2, rel=1e-6)


def test_a_slightly_higher_hazard_only_adds_defaults():
    row = one_case(unlike_deal(60), st.Stress(hazard_multiplier=1.02)).loc["case", "unlike/mezzanine"]
    # The paired differences are then 0 or 1, and their error is a binomial's.
    change = row["default_probability_change"]
    assert row["default_probability_change_error"] == pytest.approx(np.sqrt(change * (1 - change) / 3999))
    assert 0 < row["expected_loss_change_error"] < row["expected_loss_error"] / 3


@pytest.mark.parametrize("measure", [None, st.FactorShift(-1.0)])
def test_errors_of_changes_match_their_spread_over_seeds(measure):
    deal, options = unlike_deal(40), {"scenarios": 1500, "level": 0.95, "measure": measure}
    runs = [one_case(deal, st.Stress(hazard_multiplier=1.2), seed=seed, **options) for seed in range(40)]
    for name in STATISTICS:
        node = "unlike/mezzanine" if name == "default_probability" else "unlike/pool"
        rows = pd.DataFrame([run.loc["case", node] for run in runs])
        ratio = rows[f"{name}_change"].std() / rows[f"{name}_change_error"].mean()
        assert abs(np.log(ratio)) < 4 / np.sqrt(2 * 39), name


def test_a_measure_that_replaces_curves_does_not_undo_the_stress():
    measure = st.RiskPremium(curves={"A": st.CreditCurve.from_hazard(0.05)})
    row = one_case(pool_of(rating="A"), st.Stress(hazard_multiplier=2), measure=measure).loc["case", "deal/pool"]
    assert_within_errors(row["expected_loss"], 0.5 * (1 - np.exp(-0.5)), row["expected_loss_error"])


def test_a_random_intensity_can_be_scaled():
    deal = secured()
    row = one_case(deal, st.Stress(hazard_multiplier=2, recovery=0.0), SECURED_MODEL).loc["case", "deal/pool"]
    expected = 1 - deal.pool.loans[0].curve.survival(1) ** 2
    assert_within_errors(row["expected_loss"], expected, row["expected_loss_error"])


def test_a_curve_by_age_starts_from_each_loans_age():
    curve = st.CreditCurve.from_sda(1000)
    row = one_case(pool_of(age=4), st.Stress(curve=curve, hazard_multiplier=2)).loc["case", "deal/pool"]
    assert_within_errors(row["expected_loss"], 0.5 * (1 - curve.at_age(4).survival(5) ** 2), row["expected_loss_error"])


@pytest.mark.parametrize(
    ("deal", "model"), [(pool_of(recovery=st.StateRecovery(0.5)), GAUSSIAN), (secured(), SECURED_MODEL)]
)
def test_a_multiplier_near_zero_leaves_any_recovery_nothing(deal, model):
    cases = {"scaled": st.Stress(recovery_multiplier=1e-12), "replaced": st.Stress(recovery=0.0)}
    losses = st.stress(deal, model, cases=cases, scenarios=1000, seed=1, track="deal/pool")["expected_loss"]
    assert losses.iloc[0] < losses.iloc[1] == pytest.approx(losses.iloc[2])


def test_the_recorded_seed_repeats_the_table_on_any_workers():
    first = one_case(base_case(2, 30), st.Stress(correlation=0.3), seed=None, workers=1)
    with ThreadPoolExecutor(2) as executor:
        again = one_case(base_case(2, 30), st.Stress(correlation=0.3), seed=first.attrs["seed"], executor=executor)
    pd.testing.assert_frame_equal(first, again, check_exact=True)


@pytest.mark.parametrize(
    ("deal", "model", "case", "message"),
    [
        (pool_of(), st.ClaytonCopula(0.2), st.Stress(correlation=0.3), "ClaytonCopula has no field correlation"),
        (pool_of(), GAUSSIAN, st.Stress(recovery_multiplier=2.5), "0.5 would pass 1"),
        (pool_of(recovery=st.BetaRecovery(0.4, 0.2)), GAUSSIAN, st.Stress(recovery_multiplier=1.1), "could then pass"),
        (secured(), SECURED_MODEL, st.Stress(curve=loan().curve), "no intensity to follow"),
        (secured(), SECURED_MODEL, st.Stress(model=GAUSSIAN), "does not simulate collateral"),
        (pool_of(sector="a"), st.SectorCopula(0.1, {"a": 0.2}), st.Stress(correlation=0.3), "below the 0.3"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(deal, model, case, message):
    with pytest.raises(st.StructraError, match=f'the case "case".*{message}'):
        one_case(deal, case, model)


def test_bad_arguments_are_refused():
    deal = attrs.evolve(pool_of(), tranches=tranches())
    for cases, message in [({}, "give a mapping"), ({"base": st.Stress()}, "Rename"), ({"a": 2}, "must be a Stress")]:
        with pytest.raises(st.StructraError, match=message):
            st.stress(deal, GAUSSIAN, cases=cases)
    with pytest.raises(st.StructraError, match='the case "case".*no standard normal factor'):
        one_case(deal, st.Stress(model=st.ClaytonCopula(0.2)), measure=st.FactorShift(-1))
    for field, value in {"hazard_multiplier": -1, "recovery": 40, "correlation": np.nan, "curve": 0.03}.items():
        with pytest.raises(st.StructraError, match=f"Stress: {field}"):
            st.Stress(**{field: value})
