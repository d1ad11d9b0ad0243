import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import structra as st
from tests.cases import TwoMethodClayton, TwoMethods, assert_within_errors, loan, tranches

P, COUNT, NODE = 1 - 0.97**5, 200, "deal/mezzanine"
GAUSSIAN = st.GaussianCopula(0.2)
DEAL = st.Deal("deal", st.Pool.repeat(loan(), COUNT), tranches(), frequency=1)


def gaussian_chance(risk):
    return special.ndtr((special.ndtri(P) + 0.2**0.5 * special.ndtri(risk)) / 0.8**0.5)


def clayton_chance(risk):
    return np.exp(stats.gamma.isf(risk, 1 / 0.3) * (1 - P**-0.3))


def mezzanine(defaults):
    return np.clip((0.5 * defaults / COUNT - 0.1) / 0.1, 0, 1)


def mean_loss(chance):
    defaults = np.arange(COUNT + 1)
    return stats.binom.pmf(defaults, COUNT, np.asarray(chance)[..., None]) @ mezzanine(defaults)


def run(model=GAUSSIAN, **options):
    return st.simulate(DEAL, model, **{"scenarios": 60_000, "seed": 1} | options)


@pytest.mark.parametrize("measure", [None, st.FactorShift(-1.5)])
def test_the_curve_and_band_are_a_binomials_given_the_factor(measure):
    curve = st.cliff(run(measure=measure)).curves.loc[NODE]
    assert_within_errors(curve["probability"].sum(), 1, 0.012 if measure else 0)
    curve = curve[(curve["expected_loss"] > 0.05) & (curve["expected_loss"] < 0.9)]
    chance = gaussian_chance(curve.index.to_numpy())
    assert len(curve) > 25
    assert_within_errors(curve["expected_loss"], mean_loss(chance), curve["expected_loss_error"])
    for end, level in (("low", 0.05), ("high", 0.95)):
        # On average within half a default, which costs the tranche 2.5%.
        assert abs((curve[end] - mezzanine(stats.binom.ppf(level, COUNT, chance))).mean()) < 0.0125


@pytest.mark.parametrize(
    ("model", "measure", "chance"),
    [
        (GAUSSIAN, None, gaussian_chance),
        (GAUSSIAN, st.FactorShift(-2.0), gaussian_chance),
        (TwoMethods(GAUSSIAN), None, gaussian_chance),
        (st.StudentTCopula(0.2, np.inf), st.FactorShift(-2.5), gaussian_chance),
        (st.ClaytonCopula(0.3), None, clayton_chance),
        (TwoMethodClayton(0.3), None, clayton_chance),
    ],
)
def test_start_end_and_steepness_match_the_exact_curve(model, measure, chance):
    row = st.cliff(run(model, measure=measure)).summary().loc[NODE]
    ends = [optimize.brentq(lambda risk, at=at: mean_loss(chance(risk)) - at, 0.01, 1 - 1e-9) for at in (0.05, 0.95)]
    exact = [*ends, 0.9 / np.diff(special.ndtri(ends))[0]]
    errors = row[["start_error", "end_error", "steepness_error"]]
    assert_within_errors(row[["start", "end", "steepness"]], exact, errors)
    assert (errors < 0.03 * np.array(exact)).all()


@pytest.mark.parametrize("model", [GAUSSIAN, st.ClaytonCopula(0.3)])
def test_errors_match_the_spread_over_seeds(model):
    runs = (run(model, scenarios=8000, seed=seed, track=NODE) for seed in range(40))
    rows = pd.concat(st.cliff(result, between=(0.1, 0.8)).summary() for result in runs)
    for name in ("start", "end", "steepness"):
        assert abs(np.log(rows[name].std() / rows[f"{name}_error"].mean())) < 4 / np.sqrt(2 * 39), name


def test_two_factors_are_ranked_by_the_defaults_that_they_bring():
    model = st.StudentTCopula(0.1, 4)
    curve = st.cliff(run(model), "deal/pool").curves.loc["deal/pool"]
    chances = model.conditional_probability(np.array([P]), model.sample_factors(np.random.default_rng(5), 400_000))
    levels = np.array([0.1, 0.5, 0.9])
    found = np.interp(levels, curve.index, curve["expected_loss"])
    error = np.interp(levels, curve.index, curve["expected_loss_error"])
    assert_within_errors(found, 0.5 * np.quantile(chances, levels), error)


def test_discrete_states_give_steps_as_wide_as_their_probabilities():
    curve = st.cliff(run(st.ImpliedCopula([3, 0.5], [0.2, 0.8])), "deal/pool").curves.loc["deal/pool"]
    curve = curve[np.abs(curve.index - 0.8) > 0.02]
    assert_within_errors(curve["expected_loss"], 0.5 * P * np.where(curve.index > 0.8, 3, 0.5), curve.iloc[:, 2])


def test_a_curve_that_does_not_cross_has_no_start_or_end():
    table = st.cliff(run(st.GaussianCopula(0.0), scenarios=5000)).summary()
    assert table.loc[["deal/senior", "deal/equity"], ["start", "end", "start_error"]].isna().all(axis=None)
    assert np.isnan(table.loc["deal/senior", "steepness"])


def test_a_falling_curve_is_no_cliff():
    result = run(scenarios=5000)
    assert (
        st.cliff(result, NODE, rank_by=result.factors[0]).summary()[["start", "end", "steepness"]].isna().all(axis=None)
    )


class Shock(st.DefaultModel):
    def sample_defaults(self, rng, obligors, size):
        shock = rng.random((size, 1))
        return st.DefaultSample(np.where(rng.random((size, len(obligors))) < shock, 1.0, np.inf), factors=shock)


def test_a_model_that_is_no_copula_needs_a_ranking():
    result = run(Shock(), scenarios=10_000)
    with pytest.raises(st.StructraError, match="Shock is no CopulaModel.*rank_by="):
        st.cliff(result)
    row = st.cliff(result, "deal/pool", rank_by=result.factors[0], between=(0.1, 0.4)).summary().iloc[0]
    assert_within_errors(row[["start", "end"]], [0.2, 0.8], row[["start_error", "end_error"]])


def test_bad_arguments_are_refused():
    result = run(scenarios=500, track=NODE)
    for options, message in [
        ({"nodes": "deal/mezanine"}, "Did you mean"),
        ({"nodes": "deal/pool"}, "did not track"),
        ({"band": 90}, "band is 90"),
        ({"between": (0.9, 0.1)}, "two rising"),
        ({"rank_by": [1, 2]}, "each of the 500"),
    ]:
        with pytest.raises(st.StructraError, match=message):
            st.cliff(result, **options)
    for subject, message in [
        (DEAL, "what simulate returns"),
        (run(scenarios=50), "Draw many more"),
        (run(scenarios=500, summary_only=True), "summary_only"),
    ]:
        with pytest.raises(st.StructraError, match=message):
            st.cliff(subject)
