"""The conformance check of prepayment models."""

import numpy as np

from structra.arrays import FloatArray, frozen
from structra.market.prepayment_model import PrepaymentModel, PrepaymentState, check_model, checked_smm
from structra.testing.probes import calling, fail, pickled_copy
from structra.validators import Instance

_MODEL = Instance(PrepaymentModel, "an instance of a subclass of PrepaymentModel")
_COUPONS, _AGES = np.array([0.0, 0.03, 0.06, 0.06, 0.15]), np.array([1 / 12, 1.0, 0.5, 4.0, 25.0])
_RATES = np.array([-0.06, -0.01, 0.0, 0.02, 0.04, 0.08, 0.2])


def check_prepayment(model: PrepaymentModel) -> None:
    """Raise a `StructraError` that says what is wrong, unless `model` behaves as a `PrepaymentModel` must.

    It is tried on new and old loans with coupons from 0 to 15%, at rates from −6% to 20%. It must give fractions,
    give the same again and after pickling, treat each bucket and scenario as it would alone, and ignore age past its
    `steady_age`.
    """
    check_model("check_prepayment", _MODEL.check("check_prepayment", "model", model))
    everything = slice(None)
    for time in (0.0, 7.5):
        speeds = _speeds(model, time, everything, everything)
        if not np.array_equal(speeds, _speeds(model, time, everything, everything)):
            fail(model, "smm gives different speeds for the same state. Keep no memory, and draw no random numbers.")
        for bucket, scenario in np.ndindex(speeds.shape):
            alone = _speeds(model, time, slice(bucket, bucket + 1), slice(scenario, scenario + 1))
            if not np.allclose(alone, speeds[bucket, scenario], rtol=1e-9, atol=1e-15):
                fail(model, "a speed depends on the other buckets or scenarios. Take no mean or sum across them.")
    if model.steady_age < np.inf:
        old, older = (_speeds(model, 0.0, everything, everything, model.steady_age + more) for more in (0, 3))
        if not np.allclose(old, older, rtol=1e-9, atol=1e-15):
            fail(model, f"its speeds change with age past its steady_age of {model.steady_age:g}. Raise that.")
    if not np.array_equal(speeds, _speeds(pickled_copy(model), time, everything, everything)):
        fail(model, "a pickled copy gives different speeds. Keep all its terms in its attributes.")


def _speeds(model: PrepaymentModel, time: float, buckets: slice, scenarios: slice, older: float = 0.0) -> FloatArray:
    factor = np.linspace(1, 0, len(_COUPONS) * len(_RATES)).reshape(len(_COUPONS), -1)[buckets, scenarios]
    state = PrepaymentState(
        time,
        frozen(_COUPONS[buckets, None]),
        frozen(_AGES[buckets, None] + time + older),
        frozen(factor),
        lambda years: frozen(_RATES[scenarios] + 0.0005 * min(years, 30)),
    )
    with calling(model, "smm", "It must work on whole arrays, and must not write to them."):
        return np.broadcast_to(checked_smm(model, state), factor.shape)
