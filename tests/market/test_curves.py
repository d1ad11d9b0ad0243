import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some

import structra as st
from tests import cases

Curve = st.CreditCurve


@pytest.mark.parametrize(
    ("curve", "time", "probability"),
    [
        (Curve.from_hazard(0.02), 3, 1 - math.exp(-0.06)),
        (Curve.from_hazard({3: 0.05, 1: 0.02}), 4.5, 1 - math.exp(-0.02 - 3.5 * 0.05)),
        (Curve.from_annual_default_rate(0.03), 2.5, 1 - 0.97**2.5),
        (Curve.from_annual_default_rate(1), 0, 0),
        (Curve.from_annual_default_rate(1), 0.01, 1),
        (Curve.from_cumulative({1: 0.1, 3: 0.4}), 2, 1 - (0.9 * 0.6) ** 0.5),
        (Curve.from_rating("Baa"), 5, 0.011),
        (Curve.from_rating("B", st.RatingScale({"B": {1: 0.05, 5: 0.2}})), 5, 0.2),
        (Curve.from_bond_spread(0.005, recovery=0.4), 5, (1 - math.exp(-0.025)) / 0.6),
        (Curve.from_bond_spread(0.5, recovery=0.4), 5, 1),
        (Curve.from_cdr(0.02), 2, 1 - 0.98**2),
        (Curve.from_mdr([0.01, 0.02]), 0.25, 1 - 0.99 * 0.98**2),
        (Curve.from_sda(200).at_age(3), 1, 0.012),
        (Curve.from_sda(100).at_age(15), 1, 0.0003),
    ],
)
def test_default_probability(curve, time, probability):
    assert curve.default_probability(time) == pytest.approx(probability, abs=1e-14)
    assert curve.survival([time]) == pytest.approx([1 - probability], abs=1e-14)


@given(some.lists(some.floats(0, 1), min_size=1, max_size=6))
def test_a_cumulative_curve_passes_through_its_points_and_never_falls(values):
    points = dict(enumerate(sorted(values), start=1))
    curve = Curve.from_cumulative(points)
    assert curve.default_probability(list(points)) == pytest.approx(list(points.values()), abs=1e-12)
    assert np.diff(curve.default_probability(np.linspace(0, 9, 91))).min() >= 0


def test_discount_factors_and_forward_rates():
    curve = st.DiscountCurve.from_zero_rates({5: 0.04, 1: 0.02})
    np.testing.assert_allclose(curve.factor([0, 1, 3, 5, 6]), np.exp([0, -0.02, -0.11, -0.2, -0.245]))
    np.testing.assert_allclose(
        curve.forward_rates(np.array([0, 0.5, 2])), [2 * math.expm1(0.01), math.expm1(0.055) / 1.5]
    )


def test_prepayment_speeds():
    yearly = st.Prepayment.cpr(0.06).period_rates(np.array([0.0, 7.3]), np.array([0.0, 1.0]))
    np.testing.assert_allclose(yearly, 0.06)
    by_month = st.Prepayment.psa(200).period_rates(np.array([0.25]), np.arange(41) / 12)[0]
    np.testing.assert_allclose(1 - (1 - by_month) ** 12, np.minimum(0.004 * np.arange(4, 44), 0.12))
    np.testing.assert_allclose(st.Prepayment.smm(1).period_rates(np.zeros(1), np.arange(3) / 12), 1)


class Falling(Curve):
    def cumulative_hazard(self, times):
        return np.sin(times) ** 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Curve.from_annual_default_rate(3), "annual_default_rate is 3.*write 3% as 0.03"),
        (lambda: Curve.from_hazard(-0.1), "hazard is -0.1"),
        (lambda: Curve.from_hazard({1: math.nan}), "hazard at 1 years is nan"),
        (lambda: Curve.from_cumulative({1: 0.05, 2: 0.04}), "falls from 0.05 at 1 years to 0.04 at 2 years"),
        (lambda: Curve.from_cumulative([0.01]), "mapping from years"),
        (lambda: Curve.from_rating("BBB"), "not on the scale"),
        (lambda: Curve.from_bond_spread(50, recovery=0.4), "spread is 50"),
        (lambda: Curve.from_sda(1.5), "write 150% SDA as 150"),
        (lambda: Curve.from_hazard(0.1).survival(-1), "times is -1"),
        (lambda: st.Prepayment.psa(-100), "speed is -100"),
        (lambda: st.Prepayment.cpr([0.05, 6]), "cpr at position 1 is 6"),
        (lambda: st.Floating(0.03, cap=0.01, floor=0.02), "below the floor"),
        (lambda: st.Floating(0.03, 150), "margin is 150"),
        (lambda: st.DiscountCurve.from_zero_rates({1: 3.5}), "is 3.5"),
        (lambda: st.BetaRecovery(0.4, 0.6), "must be below 0.4899"),
        (lambda: st.project(cases.whole(st.Pool([cases.loan(curve=Falling())]))), "Falling: cumulative_hazard"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(st.StructraError, match=message):
        build()
