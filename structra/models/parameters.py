"""A model's parameters by name, for any attrs class or dataclass: the user's as well as ours."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

from structra.errors import StructraError

Model = TypeVar("Model")


def fields_of(model: Any) -> dict[str, Any] | None:
    """The values of the fields that build `model`, by their names as arguments; None if its class declares none."""
    if attrs.has(type(model)):
        return {field.alias: getattr(model, field.name) for field in attrs.fields(type(model)) if field.init}
    if dataclasses.is_dataclass(type(model)):
        return {field.name: getattr(model, field.name) for field in dataclasses.fields(model) if field.init}
    return None


def with_fields(model: Model, **changes: Any) -> Model:
    """A new model with these of its `fields_of` changed. Its class checks them as it checks any."""
    replace: Any = attrs.evolve if attrs.has(type(model)) else dataclasses.replace
    try:
        return replace(model, **changes)
    except TypeError as error:
        raise StructraError(
            f"{type(model).__name__}: it cannot be built again from its fields ({error}). Let attrs or dataclass "
            "write its __init__."
        ) from error


def parameters_of(model: Any) -> dict[str, float]:
    """Every number in the fields. One inside a mapping, a list or another model has a path: `"within.banks"`."""
    found = {}
    for key, part in _parts(model).items():
        if isinstance(part, numbers.Real) and not isinstance(part, bool):
            found[str(key)] = float(part)
        else:
            found |= {f"{key}.{path}": value for path, value in parameters_of(part).items()}
    return found


def with_parameters(model: Any, values: Mapping[str, float]) -> Any:
    """A new model with these of its `parameters_of` changed, all at once, since a class may check them together."""
    parts, changes = _parts(model), {}
    for key, part in parts.items():
        inner = {path.removeprefix(f"{key}."): value for path, value in values.items() if path.startswith(f"{key}.")}
        if str(key) in values:
            changes[key] = values[str(key)]
        elif inner and _parts(part):
            changes[key] = with_parameters(part, inner)
    if fields_of(model) is not None:
        return with_fields(model, **changes)
    if isinstance(model, Mapping):
        return parts | changes
    items = list((parts | changes).values())
    return np.array(items) if isinstance(model, np.ndarray) else tuple(items) if isinstance(model, tuple) else items


def _parts(whole: Any) -> dict[Any, Any]:
    if (fields := fields_of(whole)) is not None:
        return fields
    if isinstance(whole, Mapping):
        return dict(whole)
    is_list = type(whole) in (list, tuple) or (isinstance(whole, np.ndarray) and whole.ndim > 0)
    return dict(enumerate(whole)) if is_list else {}
