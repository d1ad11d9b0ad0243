"""What a user's model sees of the borrowers."""

import attrs
import numpy as np
import pandas as pd
import pytest

import structra as st
from tests import cases

TERMS = {"balance": 1.0, "maturity": 5, "annual_default_rate": 0.05, "recovery": 0.0}


def pool(**columns):
    return st.Pool.from_frame(pd.DataFrame(columns), **TERMS)


@attrs.frozen
class ByColumn(st.DefaultModel):
    """All the borrowers with one value of a column default together, and apart from the others."""

    name: str

    def sample_defaults(self, rng, obligors, size):
        values, group = np.unique(obligors.column(self.name), return_inverse=True)
        return st.DefaultSample(obligors.default_times(rng.random((size, len(values)))[:, group]))


def seen_in(*deals):
    seen = []

    class Spy(st.DefaultModel):
        def sample_defaults(self, rng, obligors, size):
            seen.append(obligors)
            return st.DefaultSample(np.full((size, len(obligors)), np.inf))

    deals = [it if isinstance(it, st.Deal) else cases.whole(it, f"deal{i}") for i, it in enumerate(deals)]
    st.simulate(deals, Spy(), scenarios=2, seed=1)
    return seen[0]


def test_a_tapes_column_drives_defaults_through_a_nested_graph(tmp_path):
    deals = []
    for name, states in (("west", ["CA", "CA", "TX"]), ("east", ["CA", "NY", "NY"])):
        (tmp_path / "tape.csv").write_text("Balance,State\n" + "".join(f"100,{state}\n" for state in states))
        tape = st.read_tape(tmp_path / "tape.csv", maturity=5, coupon=0, annual_default_rate=0.05, recovery=0)
        deals.append(cases.whole(tape, name))
    cdo = cases.whole(st.Pool([deal["all"] for deal in deals]), "cdo")
    lost = st.simulate(cdo, ByColumn("State"), scenarios=20_000, seed=1).loss_rates["cdo/pool"]

    # Three loans go with California, two with New York and one with Texas.
    p, exact = 1 - 0.95**5, [1.0]
    for loans in (3, 2, 1):
        exact = np.convolve(exact, [1 - p, *[0] * (loans - 1), p])
    found = np.bincount(np.rint(6 * lost).astype(int), minlength=7) / len(lost)
    cases.assert_within_errors(found, exact, np.sqrt(exact * (1 - exact) / len(lost)))


def test_columns_follow_groups_rep_lines_and_prepayment_buckets():
    rates = st.Refinancing(st.HullWhite(0.03, 0.1, 0.01))
    first = attrs.evolve(pool(state=["CA", "TX", "WA"], coupon=[0.09, 0.03, 0.09], ltv=[9, 3, 9]), prepayment=rates)
    second = pool(state=["NY"], borrowers=[3.0], rating=["B"], ltv=[0])
    obligors = seen_in(st.Pool([first, second]))
    rows = sorted(zip(obligors.column("state"), obligors.column("ltv"), obligors.rating, strict=True))
    assert rows == [("CA", 9, None), *[("NY", 0, "B")] * 3, ("TX", 3, None), ("WA", 9, None)]
    np.testing.assert_allclose(obligors.column("coupon"), obligors.column("ltv") / 100)


def test_a_borrower_has_the_value_that_any_of_its_loans_gives():
    obligors = seen_in(pool(obligor=["a", "b"]), pool(obligor=["b", "a", "a"], fico=[700, 640, None], rating=["B"] * 3))
    assert obligors.column("fico").tolist() == [640, 700]
    assert obligors.rating.tolist() == ["B", "B"]
    assert obligors.column("fico", by_loan=True, fill=0).tolist() == [0, 0, 700, 640, 0]


def test_loans_that_disagree_are_refused_only_if_the_model_asks():
    obligors = seen_in(pool(obligor=["x", "a", "a"], state=["NY", "CA", "TX"], rating=["A", "B", "Caa"]))
    with pytest.raises(st.StructraError, match=r'Obligor "a": .* state, .* "CA" and another "TX".*by_loan=True'):
        obligors.column("state")
    with pytest.raises(st.StructraError, match=r'Obligor "a": .* rating, .* "B" and another "Caa"'):
        _ = obligors.rating
    assert obligors.column("rating", by_loan=True).tolist() == ["A", "B", "Caa"]


def test_gaps_are_refused_or_filled():
    obligors = seen_in(pool(state=["CA", None], ltv=[0.8, 0.9], first=[True, False]), st.Pool([cases.loan()]))
    with pytest.raises(st.StructraError, match='"state" has no value for 2 of 3 borrowers.*fill='):
        obligors.column("state")
    assert obligors.column("state", fill="other").tolist() == ["CA", "other", "other"]
    for name, fill, values in (("ltv", 0.7, [0.8, 0.9, 0.7]), ("first", False, [True, False, False])):
        np.testing.assert_array_equal(obligors.column(name, fill=fill), np.array(values), strict=True)
    with pytest.raises(st.StructraError, match='no pool has the column "State". Did you mean "state"'):
        obligors.column("State")
    assert obligors.rating.tolist() == [None] * 3


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_empty_text_is_a_gap(dtype):
    obligors = seen_in(pool(obligor=["a", "a", "b", "c"], state=pd.Series(["", "CA", " ", ""], dtype=dtype)))
    with pytest.raises(st.StructraError, match='"state" has no value for 2 of 3 borrowers'):
        obligors.column("state")
    assert obligors.column("state", fill="other").tolist() == ["CA", "other", "other"]


def test_long_identifiers_stay_apart_beside_a_pool_that_lacks_them():
    parents = [2**60, 2**60 + 1]
    obligors = seen_in(pool(parent=parents), st.Pool([cases.loan()]), pool(parent=[7]))
    assert obligors.column("parent", fill=0).tolist() == [*parents, 0, 7]


def test_numbers_in_one_pool_and_text_in_another_are_refused():
    with pytest.raises(st.StructraError, match='"zip" holds both numbers and other values'):
        seen_in(pool(zip=[902]), pool(zip=["902"])).column("zip")


def test_a_model_cannot_change_the_pool_through_a_column():
    loans = pool(ltv=[0.8, 0.9])
    seen_in(loans).column("ltv", by_loan=True)[:] = 0
    assert loans.to_frame()["ltv"].tolist() == [0.8, 0.9]
