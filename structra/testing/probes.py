"""What the conformance checks share: how they call a user's method, and how they judge a sample."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from structra.arrays import FloatArray
from structra.errors import StructraError

# A sound extension fails any one statistical test less than once in a million runs.
STANDARD_ERRORS = 5.5
_ANY_SHAPE = "It must take arrays of any shape, even () and (0,): use NumPy's functions, and np.where for if."


def fail(subject: object, problem: str) -> NoReturn:
    raise StructraError(f"{type(subject).__name__}: {problem}")


@contextlib.contextmanager
def calling(subject: object, method: str, remedy: str = "It must work on whole arrays, with NumPy.") -> Iterator[None]:
    """Turns what a user's method raises into a finding. A NaN is left to be found in the answer."""
    try:
        with np.errstate(all="ignore"):
            yield
    except StructraError:
        raise
    except Exception as error:
        raise StructraError(f"{type(subject).__name__}: {method} raised {error!r}. {remedy}") from error


def pickled_copy(subject: Any) -> Any:
    import cloudpickle

    try:
        # Loading the pickle here would swap the methods of the user's own class for copies with frozen globals.
        cloudpickle.dumps(subject)
        return copy.deepcopy(subject)
    except Exception as error:
        fail(subject, f"it cannot be pickled ({error}), so it cannot go to other processes. Keep only data in it.")


def answer(subject: object, method: str, *arguments: FloatArray) -> FloatArray:
    """A method's answer for arrays of one shape. It must keep that shape, leave them alone, and repeat itself."""
    answers, shape = [], arguments[0].shape
    for _ in range(2):
        copies = [argument.copy() for argument in arguments]
        with calling(subject, method, f"It was given shape {shape}. {_ANY_SHAPE}"):
            given = getattr(subject, method)(*copies)
            answers.append(np.array(given, dtype=float))
        if given is None or answers[-1].shape != shape:
            found = "None" if given is None else f"shape {answers[-1].shape}"
            fail(subject, f"{method} returned {found} for shape {shape}. Return one number for each that it is given.")
        if not all(map(np.array_equal, copies, arguments)):
            fail(subject, f"{method} changes its arguments. Work on copies.")
    if not np.array_equal(answers[0], answers[1], equal_nan=True):
        fail(subject, f"{method} gives different answers to the same question. Draw nothing in it, and keep no state.")
    return answers[0]


def check_each_alone(subject: object, method: str, *arguments: FloatArray) -> None:
    """The engine asks about any of the values, in any order and any shape. The arguments here are flat."""
    whole = answer(subject, method, *arguments)
    order = np.random.default_rng(0).permutation(len(whole))
    for part in (order, order[:1], order[:12].reshape(3, 4), order[:24].reshape(2, 4, 3), order[:0]):
        alone = answer(subject, method, *(argument[part] for argument in arguments))
        if not np.allclose(alone, whole[part], rtol=1e-6, atol=1e-9):
            fail(subject, f"an answer of {method} depends on what else it is asked. Treat each value alone.")


def check_draws(subject: Any, method: str, draw: Callable[[Any, np.random.Generator], FloatArray], seed: int) -> None:
    """`draw(subject, rng)` must follow from the generator, and from nothing else."""
    first = np.array(draw(subject, np.random.default_rng(seed)))
    if not np.array_equal(first, draw(subject, np.random.default_rng(seed))):
        fail(
            subject,
            f"{method} gives different draws for the same seed. Draw only from the rng that it is given, not from "
            "np.random, and keep no state between calls.",
        )
    # Draws that barely vary can agree by chance, and certain ones always do.
    is_random = np.count_nonzero((first != np.median(first, axis=0)).any(axis=1)) > 30
    if is_random and np.array_equal(first, draw(subject, np.random.default_rng(seed + 1))):
        fail(subject, f"{method} gives the same draws for every seed. Use the rng that it is given, and seed no other.")
    if not np.array_equal(first, draw(pickled_copy(subject), np.random.default_rng(seed))):
        fail(subject, f"{method} gives other draws after pickling. Keep all of its state in its fields.")


def sampling_bound(variance: FloatArray, count: int, tests: int = 1) -> FloatArray:
    """Bernstein's bound, for a mean of values in [0, 1] that may owe much to scenarios too rare to have been drawn.

    It widens with the number of `tests`, so that all of them together fail as seldom as one.
    """
    errors = math.sqrt(STANDARD_ERRORS**2 + 2 * math.log(tests))
    return errors * np.sqrt(variance / count) + errors**2 / 2 / count
