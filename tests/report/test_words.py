import dataclasses
import inspect

import attrs
import numpy as np
import pytest

import structra as st
from structra import steps
from structra.report.words import terms
from structra.report.words.conditions import CONDITIONS, condition_words
from structra.report.words.labels import spelled
from structra.report.words.waterfalls import STEPS, waterfall_words
from tests.cases import TwoMethodClayton, loan
from tests.report.pages import PYTHON

NOTES = [
    st.Tranche("A", share=0.6, coupon=0.04, cap=st.NetWAC()),
    st.Tranche("B", share=0.3, coupon=0.06),
    st.Tranche("E", share=0.1),
]
DEAL = st.Deal("d", st.Pool([loan(balance=100, coupon=0.08)]), NOTES, waterfall=st.Priority.sequential())
INDEX = st.FlatIndex(0.03)
REPAY = [steps.ProRata(["A", "B"])]

SAID = [
    (
        steps.Fee("trustee fee", rate=0.001, amount=5, source="reserve"),
        "From the reserve account, pay what is owed of the trustee fee: 0.1% a year of the pool plus 5 a year.",
    ),
    (steps.Interest(above=-1, pro_rata=True), "Pay the interest owed on A and B, pro rata."),
    (steps.Interest(below="A", pik=np.True_), "Pay the interest owed on B. Add any that is not paid to the balance."),
    (steps.CarryForward(), "that a cap has withheld from A."),
    (steps.RepayDeferred(1), "added to the balance of B."),
    (steps.ZBond("B"), "interest of B to its balance, and use that cash to repay A."),
    (steps.Residual(share=0.2), "Pay 20% of what is left to E."),
    (steps.Residual(retained=True), "Pay what is left to the issuer."),
    (steps.Sequential(debt_only=True), "Repay A and B, in that order."),
    (steps.ProRata(), "Repay A, B and E, pro rata."),
    (steps.AllocateLosses(), "write the excess off E, B and A, in that order."),
    (steps.Reimburse("B"), "Make good past write-downs of B."),
    (
        steps.OCTest("B", 1.2, defaulted_value=0.5),
        "120% of the balance of A and B (principal cash counts, defaulted loans count at 50%)",
    ),
    (steps.ICTest(0, 1.1, net_of=["senior fee"]), "less the senior fee, is less than 110% of the interest on A,"),
    (steps.Turbo(["A"], share=0.5, target=0.02), "Use 50% of the interest that is left to repay A, until"),
    (
        steps.Reserve(0.01, current_share=0.02, cap=0.03),
        "of 1% of the original pool and 2% of the pool at the period's start, but no more than 3%",
    ),
    (steps.Transfer("principal", share=0.5), "Move 50% of the cash that is left to the principal account."),
    (steps.CleanUpCall(0.05, price=0.99), "down to 5% of its original size, sell the pool at 99% of par, if"),
    (
        steps.Call("2030-01-25", redeems=["A"]),
        "From 25 January 2030, sell the pool at 100% of par, if that and the cash held can pay off A with",
    ),
    (
        steps.TargetOC(0.05, floor=0.01, hold_while=steps.After(2)),
        "5% of the current pool, but at least 1% of the original pool (when this is paid from interest, principal "
        "cash counts with the pool). The target does not change while",
    ),
    (
        steps.Parity("B", then=REPAY),
        "balance of A and B exceeds the performing pool (when this is paid from interest, principal cash counts with "
        "the pool). Pay it out as follows: Repay A and B, pro rata.",
    ),
    (steps.Scheduled("A", [50, 20]), "(50 after the first payment, 20 after payment 2, then 0)"),
    (
        steps.Split([(0.7, REPAY), (0.3, steps.Residual())]),
        "With 70% of it: Repay A and B, pro rata. With 30% of it: Pay",
    ),
    (steps.ShiftingInterest(["A"], shift={3: 1, 4: 0.5}), "100% up to year 3 and 50% up to year 4, and then none"),
    (
        steps.Trigger(steps.After(1), otherwise=REPAY, permanent=True),
        "it counts for good. If not: Repay A and B, pro rata.",
    ),
    (
        steps.Reinvest(loan(), 4, price=0.995, share=0.5),
        "Until year 4, spend up to 50% of the cash that is left on new loans at 99.5% of par",
    ),
    (steps.IncentiveFee(0.2, 0.12), "20% of the cash beyond what E needs to have earned 12% a year."),
    (steps.AccountInterest(st.Floating(INDEX, -0.001)), "Collect interest at index − 0.1%, floor 0% on the reserves."),
    (
        steps.Swap("swap", notional=["A"], pay=0.03, receive=st.Floating(INDEX)),
        "on the balance of A, the deal pays 3% and receives index.",
    ),
    (steps.Premium("B"), "The protection buyer pays the interest owed on B"),
]
HELD = [
    (steps.LossAbove(0.02), "losses to date exceed 2% of the original pool"),
    (steps.DefaultsAbove({1: 0.02, 2: 0.04}), "2% up to year 1 and 4% up to year 2; the last limit then stays"),
    (steps.DelinquencyAbove(0.5, of=["B"]), "exceed 50% of the balance of B"),
    (steps.ExcessSpreadBelow(0.01), "less than 1% a year over the last 3 periods"),
    (steps.PoolBelow(0.5), "below 50% of its original balance"),
    (steps.CoverageBelow("A", 1.1), "less than 110% of the balance of A"),
    (
        steps.EnhancementBelow("B", 0.2, measured="opening"),
        "A and B by less than 20% of its own balance, as the period",
    ),
    (steps.After("2029-06-01"), "after 1 June 2029"),
    (steps.EventOfDefault(["A", "B"]), "A or B missed interest"),
    (steps.FundsCover(["A"]), "could pay off A"),
    (steps.AllOf([steps.After(3)], unless=steps.After(5)), "after year 3, unless the payment is after year 5"),
]


def flat(clauses):
    return " ".join(f"{clause.text} {flat(clause.beneath)}".strip() for clause in clauses)


def words_of(*listed):
    """A deal would refuse most lists of one step, so these are set on it unchecked."""
    deal = attrs.evolve(DEAL)
    object.__setattr__(deal, "waterfall", st.Priority(interest=listed, principal=listed))
    return flat(waterfall_words(deal)[0].beneath)


def built_in(module, base):
    classes = (getattr(module, name) for name in module.__all__)
    return {
        kind for kind in classes if inspect.isclass(kind) and issubclass(kind, base) and not inspect.isabstract(kind)
    }


def test_every_built_in_step_condition_and_assumption_has_words():
    assert built_in(steps, steps.Step) == set(STEPS) == {type(step) for step, _ in SAID}
    assert built_in(steps, steps.Condition) == set(CONDITIONS) == {type(condition) for condition, _ in HELD}
    bases = (st.DefaultModel, st.MeasureChange, st.Recovery, st.CreditCurve, st.PrepaymentModel)
    assert built_in(st, bases) - set(bases) <= set(terms.WORDS)


@pytest.mark.parametrize(("step", "expected"), SAID, ids=[type(step).__name__ for step, _ in SAID])
def test_a_step_in_words(step, expected):
    assert expected in words_of(step) and not PYTHON.search(words_of(step))


@pytest.mark.parametrize(("condition", "expected"), HELD, ids=[type(condition).__name__ for condition, _ in HELD])
def test_a_condition_in_words(condition, expected):
    assert expected in condition_words(DEAL, condition)


@pytest.mark.parametrize(
    ("waterfall", "expected"),
    [
        (
            st.WriteDown(),
            "Pay the coupons of A and B. Add any interest that the pool earns beyond that to the balance of E.",
        ),
        (
            st.WriteDown(excess_spread=False, hold_recoveries=True),
            "off E, B and A, in that order. Use the pool's principal to",
        ),
        (st.Priority.sequential(z_bond=True), "Interest collected Pay the interest owed on A and B, in that order."),
        (
            st.Priority.pro_rata(loss_trigger=0.02),
            "If so: Repay A, B and E, in that order. If not: Repay A, B and E, pro",
        ),
        (st.Priority.clo(oc=[1.2], incentive_fee=0.2), "Repay A and B, in that order. Pay the incentive fee"),
        (
            st.Priority.auto_abs([["A", "B"], "E"], reserve=0.01),
            "At the start The issuer pays 1 into the reserve account.",
        ),
        (st.Priority.shifting_interest(["A"], ["B", "E"]), "100% up to year 5, 70% up to year 6"),
    ],
)
def test_a_template_in_words(waterfall, expected):
    words = flat(waterfall_words(attrs.evolve(DEAL, waterfall=waterfall)))
    assert expected in words and not PYTHON.search(words)


def test_a_cap_never_pays_and_a_bought_loan_has_all_its_terms():
    cap = steps.Swap("cap", notional=5, receive=st.Floating(INDEX, -0.05))
    assert "receives index − 5%, floor 0%" in words_of(cap)
    bought = loan(amortization="level", amortization_term=30, age=2, recovery=st.BetaRecovery(0.4, 0.2))
    said = words_of(steps.Reinvest(bought, 4))
    assert "schedule of 30 years, with a balloon at maturity; age 2 years" in said and "taken at its mean" in said


@attrs.frozen
class CashTrap(steps.Step):
    """Hold back `kept_share` of the cash.

    This line is for programmers.
    """

    kept_share: float
    on: object = None

    def apply(self, ledger): ...


@dataclasses.dataclass
class Late(steps.Condition):
    days: tuple

    def holds(self, ledger): ...


class Plain:
    def __init__(self):
        self.rule, self.itself, self._cache = np.tanh, self, {}


def test_users_classes_are_told_by_name_docstring_and_fields():
    said = "Apply the deal's own step CashTrap, “Hold back kept_share of the cash” "
    said += "(kept share: 0.25; on: Late (days: 30 and 60))."
    assert words_of(CashTrap(0.25, Late((30, 60)))) == said
    assert "own condition holds: Late (days: 30)" in words_of(steps.Trigger(Late((30,)), then=REPAY))
    assert terms.in_words(st.CreditCycle(TwoMethodClayton(0.4))).endswith("follow TwoMethodClayton (theta: 0.4)")
    assert terms.in_words(Plain()).startswith("Plain (rule: the function tanh; itself: Plain (")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (st.GaussianCopula({"oil": 0.3, "retail": 0.1}), "30% in oil and 10% in retail"),
        (st.SectorCopula(0.1, {"oil": 0.3}), "10% between sectors, and within them 30% in oil"),
        (st.StudentTCopula(0.2, 4), "20% and 4 degrees of freedom"),
        (st.DoubleTCopula(0.2, 4, 5), "4 degrees of freedom for the common factor and 5 for"),
        (st.ClaytonCopula(0.5), "theta 0.5"),
        (st.ImpliedCopula([0.5, 3], [0.8, 0.2]), "is 0.5 (chance 80.00%) or 3 (chance 20.00%)"),
        (st.HazardMixtureCopula(np.arange(1, 11) / 100, [0.1] * 10), "one of 10 values, from 1.00% to 10.00%"),
        (st.CreditCycle(st.GaussianCopula(0.2), 0.6, path=[-2]), "first steps are set at -2"),
        (st.SecuredLoanModel(intensity_correlation=0.3, collateral_correlation=0.2), "correlated 30% between"),
        (st.RiskPremium(intensity=0.01), "1% a year is added"),
        (st.CollateralMeasure(2), "to the power 2"),
        (st.CreditCurve.from_cumulative({1: 0.01, 5: 0.2}), "1.00% by year 1, 20.00% by year 5"),
        (st.CreditCurve.from_cdr(0.02), "gives a new loan a default probability of 2.00% by year 1"),
        (st.CreditCurve.from_bond_spread(0.02, recovery=0.4), "spread of 2% at a recovery of 40%"),
        (st.CumulativeLoss(0.05, [0.6, 0.4]), "5% of the loans, booked as 60% and 40% of that, in steps of 1 year"),
        (st.StateRecovery(0.6, 0.5), "60% × (1 − 0.5 ×"),
        (st.Prepayment.psa(150), "150% PSA"),
        (st.Prepayment.abs(1.3), "1.3% of the original number"),
        (st.Prepayment.cpr(0.15), "15% of the balance a year"),
        (st.Prepayment.psj(6), "0.10% in month 1, 6.00% at most, and 6.00% from month 60"),
        (st.Refinancing(st.HullWhite(0.04, 0.1, 0.01)), "2.5 years of seasoning, a burnout of 70%"),
        (st.HullWhite(st.DiscountCurve.from_zero_rates({1: 0.02, 5: 0.03}), 0.1, 0.01), "2.00% at 1 year, 3.00% at 5"),
    ],
    ids=lambda value: "" if isinstance(value, str) else type(value).__name__,
)
def test_an_assumption_in_words(term, expected):
    assert expected in terms.in_words(term) and not PYTHON.search(terms.in_words(term))


@pytest.mark.parametrize(
    "term",
    [st.CreditCycle(st.SectorCopula(0.1, {"oil": 0.3}), 0.6), st.Prepayment.abs(0.5), st.CreditCurve.from_hazard(0.1)],
    ids=lambda term: type(term).__name__,
)
def test_a_repr_in_a_tables_label_gets_its_terms_words(term):
    assert spelled(f"first {term!r}, then more") == f"first {terms.in_words(term)}, then more"


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (st.CreditCurve.from_cdr(0.08), "a default rate of 8.00% a year"),
        (st.CreditCurve.from_sda(200), "a default rate by loan age that peaks at 1.20% a year"),
        (
            st.CreditCurve.from_cumulative({1: 0.1, 2: 0.28}),
            "2 default rates in turn, the first 10.00% a year and the last 20.00%",
        ),
        (st.Prepayment.psa(150), "a yearly rate by loan age of 0.30% in month 1 and 9.00% from month 30"),
    ],
)
def test_a_repr_that_only_summarises_is_given_in_yearly_rates(term, expected):
    assert spelled(repr(term)) == expected


@pytest.mark.parametrize("text", ["Floating(0.03)", "Prepayment(5)", "RatingScale(1)", f"GaussianCopula({10**400})"])
def test_text_that_only_looks_like_a_term_is_not_taken_for_one(text):
    assert spelled(text) == text


def test_other_labels_lose_only_pythons_punctuation():
    assert spelled(repr(TwoMethodClayton(0.4))) == "TwoMethodClayton (theta 0.4)"
    assert spelled(repr(Plain())) == "Plain"
    assert spelled("Class A(sf), at PD=2% (stressed)") == "Class A(sf), at PD=2% (stressed)"
