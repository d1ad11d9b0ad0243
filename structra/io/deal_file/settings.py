"""The arguments of a verb, in the shapes that a file holds exactly."""

import datetime
import math
import typing
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from structra.engine.cumulative_loss import CumulativeLoss
from structra.errors import StructraError, show, suggest
from structra.io.deal_file.annotations import term_key
from structra.io.deal_file.verb_tables import VERB_FORMS, VERBS
from structra.market.rates import DiscountCurve
from structra.risk.stress import Stress
from structra.validators import DATE, Instance

Settings = dict[str, Any]

_OWNER = "DealFile"
# The least that each table needs, as a file would give it.
EXAMPLES = {
    "decrement": 'speeds = [100, 200] and unit = "psa"',
    "price": "discount = 0.03",
    "stress": "cases.recession = { hazard_multiplier = 2 }",
    "size": "default_probability = { senior = 0.01 }",
    "capital": 'approach = "sec_sa" and risk_weight = 0.75',
}


def as_settings(verb: str, settings: Mapping[str, Any]) -> Settings:
    """A copy in lists and dictionaries, so that it equals what is read back."""
    form, field = VERB_FORMS[VERBS[verb]][0], f"{verb}_settings"
    for key in Instance(Mapping, f"a mapping from the keys of [{verb}] to their values").check(_OWNER, field, settings):
        if key not in form.keys:
            raise StructraError(f"{_OWNER}: {field} has {show(key)}, which is not known. {suggest(key, form.keys)}")
    for key in (key for key in form.required if settings.get(key) is None):
        raise StructraError(f"{_OWNER}: {field} has no {key}. Add one, as in {EXAMPLES[verb]}.")
    given = {key: value for key, value in settings.items() if value is not None}
    return {key: _copy(f"the {verb} setting {key}", value, form.keys[key]) for key, value in given.items()}


def _copy(name: str, value: Any, kind: Any = None) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if kind is datetime.date:
        return DATE.check(_OWNER, name, value)
    if typing.get_origin(kind) is list and isinstance(value, str):
        return [value]
    if isinstance(value, Mapping | pd.Series) and all(isinstance(key, str) for key in dict(value)):
        entry_kind = typing.get_args(kind)[1] if typing.get_origin(kind) is dict else None
        return {key: _copy(name, entry, entry_kind) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_copy(name, entry) for entry in value]
    if type(value) is DiscountCurve and not value.breaks:
        return value.forwards[0]
    is_term = isinstance(value, Stress | CumulativeLoss) or term_key(type(value))
    if is_term or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise StructraError(
        f"{_OWNER}: {name} has {show(value)}. Give a finite number, text, true or false, a term such as a curve, or a "
        "list or a table by name of these."
    )


def spread_over_copies(verb: str, table: Settings, names: Mapping[str, Sequence[str]]) -> Settings:
    """The name of a table with copies or parts stands for each of its deals, unless that has an entry of its own."""

    def deals(listed: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(deal for name in listed for deal in names.get(name, [name])))

    def members(key: str) -> list[str]:
        name, slash, tranche = key.partition("/")
        # Only in capital is a bare key a deal's name. Elsewhere it is a tranche's.
        return [deal + slash + tranche for deal in deals([name])] if slash or verb == "capital" else [key]

    def aimed(case: Any) -> Any:
        if isinstance(case, list):
            return [aimed(part) for part in case]
        pools = [pool for name in case.pool or () for pool in (members(name) if "/" in name else deals([name]))]
        return attrs.evolve(case, pool=list(dict.fromkeys(pools))) if pools else case

    def spread(key: str, value: Any) -> Any:
        if key == "deal":
            return deals(value)
        if key == "cases":
            return {name: aimed(case) for name, case in value.items()}
        if key in ("speeds", "combinations") or not isinstance(value, dict):
            return value
        shared = {member: entry for name, entry in value.items() for member in members(name)}
        return shared | {name: entry for name, entry in value.items() if name in shared}

    return {key: spread(key, value) for key, value in table.items()}
