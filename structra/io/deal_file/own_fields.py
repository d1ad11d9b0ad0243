"""An object of a user's class as a table of its fields, and back.

A field's annotation says what its list or table means. Where it does not, a table with a `type` from `SHAPES` does.
"""

import datetime
import functools
import math
import pickle
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from structra.errors import StructraError, show, suggest
from structra.io.deal_file.annotations import TERMS, Hint, keyed_fields, term_key
from structra.io.deal_file.layout import FORMS
from structra.io.deal_file.mistakes import Mistake, at, item_place, key_place, wrong_kind
from structra.io.deal_file.own_types import SHAPES, how_to_make_known, is_built_in

if TYPE_CHECKING:
    from structra.io.deal_file.converter import Reader
    from structra.io.deal_file.speller import Speller

_ANY, _NESTED_LISTS = Hint(), Hint.of(list)
_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple, "array": np.ndarray}
_DTYPES = {np.dtype(code).name for code in "?bBhHiIqQefd"}


def read_own(reader: "Reader", kind: Any, table: dict[str, Any]) -> Any:
    """The object that a table with the class's name as its `type` describes."""
    fields, arguments = keyed_fields(kind), {}
    for key in table:
        if key != "type" and key not in fields:
            raise Mistake(f"{kind.__name__} has no field {show(key)}. {suggest(key, fields)}")
    for key, (field, hint) in fields.items():
        if key in table:
            with at(key_place(key)):
                arguments[field.alias] = _read_field(reader, table[key], hint, field.converter is not None)
        elif field.default is attrs.NOTHING:
            raise Mistake(f'the key "{key}" is missing. Add it.')
    try:
        return kind(**arguments)
    except StructraError:
        raise
    except Exception as error:
        reason = str(error.args[0] if error.args else "").rstrip(".")
        raise Mistake(f"{kind.__name__} refuses these values: {type(error).__name__}: {reason}.") from None


def _read_field(reader: "Reader", value: Any, hint: Hint, converts: bool) -> Any:
    # A converter may take what the annotation, which is of its result, does not allow.
    is_free = converts and not isinstance(value, dict | list | bool)
    return _read(reader, value, _ANY if is_free else hint)


def _read(reader: "Reader", value: Any, hint: Hint) -> Any:
    if isinstance(value, float) and math.isnan(value):
        raise Mistake("it is nan; it must be a number.")
    if isinstance(value, dict) and value.get("type") in SHAPES:
        return _read_shape(reader, value, hint)
    if isinstance(value, list):
        if hint.options and not hint.sequence:
            raise wrong_kind(value, hint.wanted)
        return _read_sequence(reader, value, hint, hint.sequence or tuple)
    if isinstance(value, dict):
        stands_alone = hint.sequence and not hint.term and not hint.allows({})
        result = _read(reader, [value], hint) if stands_alone else _read_table(reader, value, hint)
    elif hint.allows(value):
        result = value
    elif hint.term in ("index", "rating_scale", "transitions"):  # These have names, or are files.
        result = reader.read(value, TERMS[hint.term])
    else:
        result = _read(reader, [value], hint) if hint.sequence else value
    if not hint.allows(result):
        raise wrong_kind(value, hint.wanted)
    return result


def _read_table(reader: "Reader", table: dict[str, Any], hint: Hint) -> Any:
    if own := reader.own.named_in(table):
        return read_own(reader, own, table)
    if hint.term:
        return reader.read(table, TERMS[hint.term])
    if "type" in table:
        tag = table["type"]
        keys = [key for key, kind in TERMS.items() if any(form.tag == tag for form in FORMS[kind])]
        if not keys:
            raise Mistake(f"the type {show(tag)} is not known. {how_to_make_known(tag)}")
        if len(keys) > 1:
            raise Mistake(f'"{tag}" may be a {keys[0]} or a {keys[1]}. Annotate the field with the one that it holds.')
        return reader.read(table, TERMS[keys[0]])
    (key_hint, value_hint), entries = hint.entry, {}
    for key, value in table.items():
        with at(key_place(key)):
            if (name := key if key_hint.allows(key) else _number_key(key, key_hint)) in entries:
                raise Mistake("this key is given twice. Keep one.")
            entries[name] = _read(reader, value, value_hint)
    return entries


def _number_key(key: str, hint: Hint) -> float:
    try:
        number = int(key) if key.lstrip("-").isdigit() else float(key)
    except ValueError:
        number = math.nan
    if math.isnan(number) or not hint.allows(number):
        raise Mistake(f"the key must be {hint.wanted}.")
    return number


def _read_sequence(reader: "Reader", values: list[Any], hint: Hint, shape: type, dtype: str | None = None) -> Any:
    items = []
    for position, value in enumerate(values):
        with at(item_place(position, value)):
            items.append(_read(reader, value, hint.item(position)))
    if shape is not np.ndarray:
        return shape(items)
    try:
        array = np.array(items)
    except ValueError:
        raise Mistake("its rows differ in length. Give each as many numbers.") from None
    if array.dtype.name not in _DTYPES:
        raise Mistake("an array must hold numbers only, without quotes.")
    if dtype is None:
        return array
    with np.errstate(all="ignore"):
        converted = array.astype(dtype)
    if not np.array_equal(converted, array):
        raise Mistake(f"{dtype} does not hold these numbers exactly. Leave dtype out.")
    return converted


def _read_shape(reader: "Reader", table: dict[str, Any], hint: Hint) -> Any:
    shape, rest = table["type"], {key: value for key, value in table.items() if key != "type"}
    dtype = rest.pop("dtype") if shape == "array" and str(rest.get("dtype")) in _DTYPES else None
    key, value = next(iter(rest.items())) if len(rest) == 1 else (None, None)
    if shape == "none" and not rest:
        return None
    if shape == "term" and key in TERMS:
        with at(key_place(key)):
            return reader.read(value, TERMS[key])
    if shape == "date" and key == "value":
        return reader.read(value, datetime.date)
    if shape in _SEQUENCES and key == "value" and isinstance(value, list):
        return _read_sequence(reader, value, hint, _SEQUENCES[shape], dtype)
    if shape == "dict" and key == "value" and isinstance(value, list):
        try:
            return dict(_read_sequence(reader, value, _ANY, list))
        except Mistake:
            raise
        except (TypeError, ValueError):
            pass
    rests = {"none": "", "term": ", curve = ...", "date": ", value = 2027-01-25", "dict": ', value = [[1, "a"], ...]'}
    raise Mistake(f'it must be written as {{ type = "{shape}"{rests.get(shape, ", value = [...]")} }}.')


def spell_own(speller: "Speller", term: Any) -> dict[str, Any]:
    """Every field, even at its default, which the class may change. It is refused unless it reads back the same."""
    kind, name = type(term), type(term).__name__
    table: dict[str, Any] = {"type": name}
    if not attrs.has(kind):
        raise _unsavable(kind, "it is no attrs class. Decorate it with @attrs.frozen, and pass it in types.")
    try:
        known = speller.reader.own.named_in(table)
    except Mistake as mistake:
        raise _unsavable(kind, str(mistake)) from None
    if known is not kind:
        other = "another class of that name is" if known else "its class is not"
        raise _unsavable(kind, f"{other} among those made known. Pass types=[{name}], here and to read_deal_file.")
    for key, (field, hint) in keyed_fields(kind).items():
        value = getattr(term, field.name)
        try:
            if value is not None or field.default is not None:
                table[key] = _spell(speller, value, hint)
        except StructraError as error:
            if value is not field.default:
                raise _unsavable(kind, f"in its field {field.name}, {error}") from None
    try:
        changed = _changed_attribute(read_own(speller.reader, kind, table), term)
    except StructraError as error:
        raise _unsavable(kind, f"it would not read back: {name}{getattr(error, 'place', '')}: {error}") from None
    if changed:
        raise _unsavable(
            kind,
            f"built again from its fields, it has another {changed}. Let a converter leave its own result unchanged, "
            "and give eq=False to a field with init=False that is only a cache.",
        )
    return table


def _unsavable(kind: type, reason: str) -> StructraError:
    return StructraError(f"{kind.__name__} cannot be saved: {reason}")


def _spell(speller: "Speller", value: Any, hint: Hint) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    kind = type(value)
    if value is None:
        return {"type": "none"}
    if kind is float and math.isnan(value):
        raise StructraError("nan is no number. Fill in the missing value.")
    if kind in (bool, int, float, str, datetime.date):
        return value
    if kind is np.ndarray and value.ndim and value.dtype.name in _DTYPES:
        items = _spell(speller, value.tolist(), _NESTED_LISTS)
        if np.array(items).dtype != value.dtype:
            return {"type": "array", "value": items, "dtype": value.dtype.name}
        return items if hint.sequence is kind else {"type": "array", "value": items}
    if kind in (list, tuple):
        hints = (hint if hint is _NESTED_LISTS else hint.item(position) for position in range(len(value)))
        items = [_spell(speller, item, own) for item, own in zip(value, hints, strict=True)]
        is_meant = kind is (hint.sequence if hint.options else tuple)
        return items if is_meant else {"type": kind.__name__, "value": items}
    if kind is dict:
        key_hint, value_hint = hint.entry
        has_plain_keys = all(type(key) is str and key != "type" and key_hint.allows(key) for key in value)
        if has_plain_keys and not hint.term and hint.allows(value):
            return {key: _spell(speller, item, value_hint) for key, item in value.items()}
        return {"type": "dict", "value": [_spell(speller, pair, _ANY) for pair in value.items()]}
    if not is_built_in(kind) and (attrs.has(kind) or term_key(kind)):
        return spell_own(speller, value)
    if key := term_key(kind):
        spelled = speller.spell(value, TERMS[key])
        return spelled if hint.term == key else {"type": "term", key: spelled}
    raise StructraError(
        f"a file cannot hold a {kind.__name__}. Use numbers, text, dates, lists, dicts, arrays of numbers and attrs "
        "classes."
    )


def date_as_table(date: datetime.date) -> dict[str, str]:
    """For JSON, which has no dates."""
    return {"type": "date", "value": date.isoformat()}


def is_same(first: Any, second: Any) -> bool:
    """Like `==`, but it looks inside users' objects, which may hold arrays or have no equality of their own."""
    first, second = (each.item() if isinstance(each, np.generic) else each for each in (first, second))
    if first is second:
        return True
    if type(first) is not type(second):
        return {type(first), type(second)} == {int, float} and first == second
    if isinstance(first, np.ndarray):
        return first.dtype == second.dtype and np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(is_same, first, second))
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(is_same(first[key], second[key]) for key in first)
    if attrs.has(type(first)):
        return (is_built_in(type(first)) and _is_equal(first, second)) or not _changed_attribute(first, second)
    try:  # What a class works out for itself, such as a spline, may have no equality at all.
        return _is_equal(first, second) or pickle.dumps(first) == pickle.dumps(second)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False


def _is_equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except ValueError:  # It came upon arrays.
        return False


def _changed_attribute(first: Any, second: Any) -> str | None:
    kind = type(first)
    fields = attrs.fields_dict(kind)
    names = [name for name, field in fields.items() if field.init or field.eq]
    for name in getattr(first, "__dict__", {}) | getattr(second, "__dict__", {}):
        if name not in fields and not name.startswith("_attrs"):
            names += [name] * (not isinstance(getattr(kind, name, None), functools.cached_property))
    return next((name for name in names if not is_same(getattr(first, name, ...), getattr(second, name, ...))), None)
