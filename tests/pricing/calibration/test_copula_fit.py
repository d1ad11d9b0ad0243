import dataclasses
import warnings

import attrs
import numpy as np
import pytest
from scipy import special

import structra as st
from tests import cases
from tests.pricing.markets import ITRAXX_QUOTES, POINTS, itraxx, name, quotes_from

INDEX = itraxx()
POOL = st.Pool.repeat(name(st.CreditCurve.from_hazard(0.01), sector="banks"), 40)
DEAL = st.Deal.synthetic("small", POOL, points=POINTS, frequency=1)
GAUSSIAN, CORRELATION = st.GaussianCopula(0.3), {"correlation": (0, 0.95)}


def fit(model, quotes, parameters, deal=DEAL, **terms):
    return st.fit_copula(model, deal, quotes, parameters=parameters, discount=0.03, **terms)


@dataclasses.dataclass
class Loading(st.CopulaModel):
    """A Gaussian copula whose loading is the product of two fields."""

    a: float
    b: float = 1.0
    unused: float = 0.0

    def sample_factors(self, rng, size):
        return rng.standard_normal((size, 1))

    def conditional_probability(self, p, factors):
        return special.ndtr((special.ndtri(p) - self.a * self.b * factors) / np.sqrt(1 - (self.a * self.b) ** 2))

    def quadrature(self, size):
        return GAUSSIAN.quadrature(size)


@pytest.mark.parametrize(
    ("start", "truth", "parameters", "terms"),
    [
        (GAUSSIAN, st.GaussianCopula(0.71), CORRELATION, {"settlement": "period_end"}),
        (GAUSSIAN, st.GaussianCopula(0.04), CORRELATION, {"method": "large_pool"}),
        (GAUSSIAN, st.GaussianCopula(0.2), CORRELATION, {"measure": st.RiskPremium(intensity=0.01)}),
        (st.ClaytonCopula(9), st.ClaytonCopula(0.13), {"theta": (0.001, 5)}, {}),
        (st.GaussianCopula({"banks": 0.1}), st.GaussianCopula({"banks": 0.4}), {"correlation.banks": (0, 0.9)}, {}),
        (st.StudentTCopula(0.5, 20), st.StudentTCopula(0.15, 6), {"correlation": (0, 0.6), "df": (3, 30)}, {}),
        (Loading(0.1), Loading(0.55), {"a": (0, 0.9)}, {}),
    ],
)
def test_known_parameters_are_recovered(start, truth, parameters, terms):
    found = fit(start, quotes_from(DEAL, truth, **terms), parameters, **terms)
    assert type(found.model) is type(truth)
    for path in parameters:
        field, _, key = path.partition(".")
        value, meant = (getattr(it, field)[key] if key else getattr(it, field) for it in (found.model, truth))
        assert found.parameters.loc[path, "value"] == value == pytest.approx(meant, rel=1e-4)
    assert found.residuals.abs().max() < 1e-6


def test_two_methods_are_enough_and_the_error_is_stated():
    quotes = quotes_from(DEAL, st.ClaytonCopula(0.2))
    for seed in (None, 1):
        found = fit(cases.TwoMethodClayton(0.4), quotes, {"theta": (0.01, 2)}, scenarios=20_000, seed=seed)
        error = found.parameters.loc["theta", "value_error"]
        assert error < 0.02
        cases.assert_within_errors(found.model.theta, 0.2, error)


def test_a_simulated_model_is_fitted_on_one_seed():
    terms = {"method": "simulation", "scenarios": 5_000}
    quotes = quotes_from(DEAL, st.CreditCycle(st.GaussianCopula(0.25)), seed=5, **terms)
    found = fit(st.CreditCycle(GAUSSIAN), quotes, {"copula.correlation": (0.02, 0.8)}, **terms)
    cases.assert_within_errors(found.model.copula.correlation, 0.25, 2**0.5 * found.parameters["value_error"])
    again = st.price(DEAL, found.model, discount=0.03, running=0.01, seed=0, **terms)["upfront"].iloc[:-1]
    np.testing.assert_allclose(found.residuals, again - [quote.upfront for quote in quotes], atol=1e-12)


def test_one_quote_gives_its_compound_correlation():
    implied = st.implied_correlations(INDEX, ITRAXX_QUOTES, discount=0.03)["compound"]
    for i in (0, 1, 4):
        found = fit(GAUSSIAN, [ITRAXX_QUOTES[i]], CORRELATION, INDEX)
        assert found.model.correlation == pytest.approx(implied.iloc[i], abs=1e-5)


@pytest.mark.parametrize("truth", [0.1, 0.42])
def test_both_correlations_of_a_mezzanine_are_found(truth):
    deal = attrs.evolve(DEAL, pool=st.Pool.repeat(name(st.CreditCurve.from_hazard(0.012)), 100))
    quote = st.Quote("6-9", spread=st.price(deal, st.GaussianCopula(truth), discount=0.03)["spread"].iloc[2])
    with warnings.catch_warnings(action="ignore"):
        roots = st.implied_correlations(deal, [quote], discount=0.03).iloc[0, :2]
    for start, root, other in zip((0, 1), roots, roots[::-1], strict=True):
        with pytest.warns(st.StructraWarning, match=f"not the only one.* at correlation = {other:.4g}"):
            found = fit(st.GaussianCopula(start), [quote], {"correlation": (0, 1)}, deal)
        assert found.model.correlation == pytest.approx(root, abs=1e-5)


def residuals_and_sizes(model):
    table = st.price(INDEX, model, discount=0.03, running=0.05)
    spreads = [quote.spread for quote in ITRAXX_QUOTES[1:]]
    residuals = np.append(table["upfront"].iloc[0] - 0.1034, table["spread"].iloc[1:5] - spreads)
    return residuals, [0.1034 + 0.05 * table["annuity"].iloc[0], *spreads]


def test_no_point_of_a_grid_fits_real_quotes_better():
    widths = {"0-3": 0.0002, "itraxx/3-6": 0.0003, "6-9": 0.0002, "12-22": 0.0001, "9-12": 0.0002}
    thetas = np.concatenate([np.arange(0.03, 0.12, 0.001), np.geomspace(0.01, 2, 30)])
    grid, sizes = np.stack([residuals_and_sizes(st.ClaytonCopula(theta)) for theta in thetas], axis=1)
    for bid_ask, scales in ((None, None), (widths, [0.0002, 0.0003, 0.0002, 0.0002, 0.0001])):
        found = fit(st.ClaytonCopula(1.5), ITRAXX_QUOTES[::-1], {"theta": (0.01, 2)}, INDEX, bid_ask=bid_ask)
        residuals, size = residuals_and_sizes(found.model)
        np.testing.assert_allclose(found.residuals, residuals, atol=1e-12)
        squares = np.square(grid / (scales or sizes)).sum(axis=1)
        assert np.square(found.residuals / (scales or size)).sum() <= squares.min()
        assert found.model.theta == pytest.approx(thetas[squares.argmin()], abs=0.001)
    assert found.residuals.name == "residual"
    assert list(found.residuals.index) == [f"itraxx/{quote.tranche}" for quote in ITRAXX_QUOTES]


def test_a_tranche_that_repays_early_weighs_the_same_however_it_is_quoted():
    loan = name(st.CreditCurve.from_hazard(0.02), maturity=3, amortization="linear")
    deal = st.Deal.synthetic("repaying", st.Pool.repeat(loan, 10), points=[0.1, 1], frequency=1)
    # No one correlation meets both prices, so the fit lies where their weights put it.
    junior, senior = (st.price(deal, st.GaussianCopula(it), discount=0.03, running=0.01) for it in (0.2, 0.5))
    first, last = st.Quote("0-10", spread=junior["spread"].iloc[0]), senior.iloc[1]
    in_spread, in_upfront = (
        fit(GAUSSIAN, [first, quote], {"correlation": (0.2, 0.5)}, deal).model.correlation
        for quote in (
            st.Quote("10-100", spread=last["spread"]),
            st.Quote("10-100", spread=0.01, upfront=last["upfront"]),
        )
    )
    assert last["upfront"] < 0
    assert in_upfront == pytest.approx(in_spread, abs=0.001)


def test_residuals_on_standard_dates_are_clean():
    deal = st.Deal.synthetic("dated", POOL, points=POINTS, trade_date="2009-06-15", maturity=1)
    quotes = quotes_from(deal, st.ClaytonCopula(0.2))
    found = fit(st.ClaytonCopula(1), quotes, {"theta": (0.01, 2)}, deal)
    assert found.model.theta == pytest.approx(0.2, rel=1e-4)
    assert found.residuals.abs().max() < 1e-6


@dataclasses.dataclass
class Wavy(Loading):
    """Its loading swings with `a`, and only the fourth swing rises to 0.6."""

    def conditional_probability(self, p, factors):
        loading = 0.3 + 0.3 * np.sin(self.a) * np.exp(-(((self.a - 6.5 * np.pi) / 20) ** 2))
        return Loading(loading).conditional_probability(p, factors)


def test_the_lowest_of_many_minima_is_found():
    with warnings.catch_warnings(action="ignore", category=st.StructraWarning):
        found = fit(Wavy(1.5), quotes_from(DEAL, st.GaussianCopula(0.36)), {"a": (0, 30)})
    assert found.model.a == pytest.approx(6.5 * np.pi, abs=0.05)


@pytest.mark.parametrize(("bounds", "side", "value"), [((0.3, 0.8), "lower", 0.3), ((0, 0.1), "upper", 0.1)])
def test_a_fit_on_a_bound_draws_a_warning(bounds, side, value):
    with pytest.warns(st.StructraWarning, match=f"correlation is on its {side} bound, {value}"):
        found = fit(GAUSSIAN, quotes_from(DEAL, st.GaussianCopula(0.2)), {"correlation": bounds})
    assert found.model.correlation == value


@pytest.mark.parametrize(
    ("parameters", "loose"),
    [({"a": (0.4, 0.9), "b": (0.4, 1)}, ["a", "b"]), ({"a": (0, 0.9), "unused": (-1, 1)}, ["unused"])],
)
def test_parameters_that_the_quotes_leave_open_are_named(parameters, loose):
    with pytest.warns(st.StructraWarning, match=f"do not determine {', '.join(loose)}:"):
        found = fit(Loading(0.7, 0.7), quotes_from(DEAL, st.GaussianCopula(0.25)), parameters)
    assert found.model.a * found.model.b == pytest.approx(0.5, abs=1e-4)
    assert list(found.parameters.index[np.isinf(found.parameters["value_error"])]) == loose


def test_the_whole_pool_says_nothing_of_correlation():
    deal = st.Deal.synthetic("whole", POOL, points=[1], frequency=1)
    quote = st.Quote("0-100", spread=st.price(deal, GAUSSIAN, discount=0.03)["spread"].iloc[0])
    with pytest.warns(st.StructraWarning, match="do not determine correlation"):
        assert fit(GAUSSIAN, [quote], CORRELATION, deal).model.correlation == pytest.approx(0.3, abs=1e-3)


def test_missed_quotes_draw_a_warning_where_they_should_be_met():
    with pytest.warns(st.StructraWarning) as heard:
        fit(GAUSSIAN, [st.Quote("3-6", spread=0.03)], CORRELATION, INDEX)
    assert 'misses "itraxx/3-6" by -152.' in str(heard[-1].message)
    with pytest.warns(st.StructraWarning, match=r'closest fit misses "itraxx/0-3" by \S+ bp, "itraxx/3-6" by \S+ bp\.'):
        fit(GAUSSIAN, ITRAXX_QUOTES, CORRELATION, INDEX, allowed_miss=0.001)


def test_a_fit_that_meets_no_quote_draws_a_warning():
    in_percent = [st.Quote(quote.tranche, spread=100 * quote.spread) for quote in ITRAXX_QUOTES[1:]]
    with pytest.warns(st.StructraWarning, match="meets none of the quotes") as heard:
        found = fit(st.ClaytonCopula(1), in_percent, {"theta": (0.01, 9)})
    nearest = min(found.residuals.abs() / [quote.spread for quote in in_percent])
    assert f"nearest by {nearest:.0%} of its size" in str(heard[0].message)


def test_an_upfront_that_makes_protection_cost_less_than_nothing_draws_a_warning():
    riskless = sum(np.exp(-0.03 * year) for year in range(1, 6))
    quotes = [*quotes_from(DEAL, st.ClaytonCopula(0.05)), st.Quote("22-100", spread=0.01, upfront=-0.05)]
    with pytest.warns(st.StructraWarning, match=f'"small/22-100" is -0.05, .* can earn, {0.01 * riskless:.4g}'):
        fit(st.ClaytonCopula(1), quotes, {"theta": (0.01, 2)})


@attrs.frozen
class Rounded(Loading):
    a: float = attrs.field(converter=lambda value: round(value, 1))


@dataclasses.dataclass
class Counted(Loading):
    terms: int = 2

    def conditional_probability(self, p, factors):
        return Loading(sum(self.a for _ in range(self.terms))).conditional_probability(p, factors)


class Forgetful(Loading):
    """`dataclasses.replace` knows nothing of `scale`."""

    def __init__(self, a, scale=1.0, **_):
        self.a, self.scale = a, scale

    def conditional_probability(self, p, factors):
        return Loading(self.a, self.scale).conditional_probability(p, factors)


class Plain(st.CopulaModel):
    theta = 0.2
    sample_factors = cases.TwoMethodClayton.sample_factors
    conditional_probability = cases.TwoMethodClayton.conditional_probability


REFUSED = {
    "Plain is neither an attrs class nor a dataclass": (Plain(), {"theta": (0.1, 1)}, {}),
    'no field "corelation" .* Did you mean "correlation"': (GAUSSIAN, {"corelation": (0, 1)}, {}),
    'Choose from "correlation.banks"': (st.GaussianCopula({"banks": 0.1}), CORRELATION, {}),
    "parameters is {}": (GAUSSIAN, {}, {}),
    "give the bounds of 1 to 8": (GAUSSIAN, ["correlation"], {}),
    "with low below high": (GAUSSIAN, {"correlation": (0.5, 0.5)}, {}),
    "are 0.5; give": (GAUSSIAN, {"correlation": 0.5}, {}),
    "is nan; fill in": (GAUSSIAN, {"correlation": (0, np.nan)}, {}),
    "is inf; it must be a finite": (GAUSSIAN, {"correlation": (0, np.inf)}, {}),
    "Loading's unused is nan": (Loading(0.5, unused=np.nan), {"unused": (0, 1)}, {}),
    r"cannot be priced at correlation = 1\.\d+.*Narrow the bounds": (GAUSSIAN, {"correlation": (0, 2)}, {}),
    "at theta = 0. It raised ZeroDivisionError": (cases.TwoMethodClayton(1), {"theta": (0, 2)}, {"scenarios": 2_000}),
    r"given a = 0\.\d+ and holds 0\.\d\. ": (Rounded(0.5), {"a": (0, 0.9)}, {}),
    "at terms = 2. It raised TypeError.*whole number": (Counted(0.1), {"terms": (1, 5)}, {}),
    "other prices when it is built again": (Forgetful(0.5, 0.5), {"a": (0, 0.9)}, {}),
    "one width for each quote": (GAUSSIAN, CORRELATION, {"bid_ask": {"0-3": 0.01}}),
    "bid_ask is 0.01": (GAUSSIAN, CORRELATION, {"bid_ask": 0.01}),
    'bid_ask of "small/0-3" is 0': (GAUSSIAN, CORRELATION, {"bid_ask": {q.tranche: 0 for q in ITRAXX_QUOTES}}),
    "allowed_miss is 5": (GAUSSIAN, CORRELATION, {"allowed_miss": 5}),
    '^price: method is "fast"': (GAUSSIAN, CORRELATION, {"method": "fast"}),
    'Use method="simulation".$': (st.CreditCycle(GAUSSIAN), {"persistence": (0, 1)}, {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    model, parameters, terms = REFUSED[message]
    with pytest.raises(st.StructraError, match=message):
        fit(model, ITRAXX_QUOTES, parameters, **terms)
