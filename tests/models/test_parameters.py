import dataclasses

import attrs
import numpy as np
import pytest

import structra as st
from structra.models.parameters import fields_of, parameters_of, with_fields, with_parameters


@dataclasses.dataclass(frozen=True)
class Mixture:
    inner: st.CopulaModel
    weights: np.ndarray
    label: str = "mixed"
    is_capped: bool = True
    total: float = dataclasses.field(init=False, default=1.0)


def test_numbers_are_found_and_changed_at_any_depth():
    model = Mixture(st.SectorCopula(0.1, within={"U.S. banks": 0.3, "U": 0.2}), np.array([1, 3]))
    inner = {"inner.correlation": 0.1, "inner.within.U": 0.2, "inner.within.U.S. banks": 0.3}
    assert parameters_of(model) == inner | {"weights.0": 1, "weights.1": 3}
    # The new correlation is above both of the old sectors', so the three are only valid together.
    changes = {"inner.correlation": 0.4, "inner.within.U": 0.5, "inner.within.U.S. banks": 0.6, "weights.1": 2.5}
    changed = with_parameters(model, changes)
    assert changed.inner == st.SectorCopula(0.4, within={"U.S. banks": 0.6, "U": 0.5})
    assert changed.weights.tolist() == [1, 2.5]
    assert model.weights.tolist() == [1, 3]


def test_a_private_field_goes_by_its_argument():
    kind = attrs.make_class("Private", ["_theta"], frozen=True)
    assert fields_of(with_fields(kind(1), theta=2)) == {"theta": 2}
    assert fields_of(object()) is None


def test_a_class_with_its_own_arguments_is_refused():
    class Doubled(attrs.make_class("Base", ["theta"])):
        def __init__(self, tau):
            super().__init__(2 * tau)

    with pytest.raises(st.StructraError, match="Doubled: it cannot be built again from its fields"):
        with_fields(Doubled(1), theta=3)
