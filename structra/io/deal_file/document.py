"""What a deal file holds."""

import datetime
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, final

import attrs
import pandas as pd
from attrs.validators import optional

from structra.deals.deal import Deal, as_deals
from structra.deals.graph import deals_in_order, node_balances
from structra.engine.execution import until_first_chunk
from structra.engine.legal_finals import check_legal_finals
from structra.engine.plan import SCENARIOS, Plan
from structra.engine.projection import project
from structra.engine.results.cash_flows import CashFlows, as_start
from structra.engine.results.result import Simulation
from structra.engine.simulation import check_result_size, simulate, tracked_nodes
from structra.errors import StructraError, show, suggest
from structra.io.deal_file.settings import EXAMPLES, Settings, as_settings
from structra.io.deal_file.verb_tables import VERB_FORMS, VERBS
from structra.market.ratings import RatingScale, as_rating_scale
from structra.models.default_model import MODEL, DefaultModel
from structra.models.measure import MEASURE, FactorShift, MeasureChange
from structra.pricing.bonds.decrement import DecrementTable, decrement_table
from structra.pricing.tranches import price
from structra.risk.capital.arguments import Arguments
from structra.risk.capital.table import capital
from structra.risk.sizing.tranches import Sizing, size_tranches
from structra.risk.stress import stress
from structra.validators import FLAG, LEVEL, OneOf, Whole, in_order

_OWNER = "DealFile"
_SHARED = ("model", "measure", "scenarios", "seed", "level", "track", "start", "rating_scale")


def _as_deals(deals: Deal | Sequence[Deal]) -> tuple[Deal, ...]:
    return as_deals(_OWNER, deals)


def _as_date(start: datetime.date | str | None) -> datetime.date | None:
    moment = as_start(_OWNER, start)
    return None if moment is None else moment.date()


def _as_scale(scale: RatingScale | Mapping[str, Any] | None) -> RatingScale | None:
    return None if scale is None else as_rating_scale(_OWNER, scale)


@final
@attrs.frozen(repr=False)
class DealFile:
    """Deals, and the arguments with which to `simulate` them and to call other verbs. Change one with `attrs.evolve`.

    Each verb is a method, which takes any of its arguments in place of the file's. An argument that neither the call
    nor the verb's settings give comes from the attribute of its name, such as `model`, `scenarios` or `seed`.

    Attributes:
        level: That of VaR and ES.
        rating_scale: That of implied ratings in the command's reports, and of targets in sizing.
        project_settings: The arguments of `project`, which a file has under `[project]`.
        decrement_settings: Those of `decrement_table`, under `[decrement]`. Its `deal` is a name or a list of names.
        price_settings: Those of `price`, under `[price]`, with `deal` as above.
        stress_settings: Those of `stress`, under `[stress]`.
        size_settings: Those of `size_tranches`, under `[size]`.
        capital_settings: Those of `capital`, under `[capital]`.
        sources: The files that it was read from: the deal file, then its tapes and loan files.
    """

    deals: tuple[Deal, ...] = attrs.field(converter=_as_deals)
    model: DefaultModel | None = attrs.field(default=None, validator=optional(MODEL))
    measure: MeasureChange | None = attrs.field(default=None, kw_only=True, validator=optional(MEASURE))
    scenarios: int = attrs.field(default=100_000, kw_only=True, validator=SCENARIOS)
    seed: int | None = attrs.field(default=None, kw_only=True, validator=optional(Whole(0)))
    level: float = attrs.field(default=0.99, kw_only=True, validator=LEVEL)
    track: str | Sequence[str] | None = attrs.field(default=None, kw_only=True)
    summary_only: bool = attrs.field(default=False, kw_only=True, validator=FLAG)
    start: datetime.date | None = attrs.field(default=None, kw_only=True, converter=_as_date)
    rating_scale: RatingScale | None = attrs.field(default=None, kw_only=True, converter=_as_scale)
    project_settings: Settings | None = attrs.field(default=None, kw_only=True, hash=False)
    decrement_settings: Settings | None = attrs.field(default=None, kw_only=True, hash=False)
    price_settings: Settings | None = attrs.field(default=None, kw_only=True, hash=False)
    stress_settings: Settings | None = attrs.field(default=None, kw_only=True, hash=False)
    size_settings: Settings | None = attrs.field(default=None, kw_only=True, hash=False)
    capital_settings: Settings | None = attrs.field(default=None, kw_only=True, hash=False)
    sources: tuple[Path, ...] = attrs.field(default=(), kw_only=True, eq=False)

    def __attrs_post_init__(self) -> None:
        for verb, given in tables_of(self).items():
            object.__setattr__(self, f"{verb}_settings", as_settings(verb, given))
        nodes = node_balances(deals_in_order(self.deals))
        if self.track is not None:
            object.__setattr__(self, "track", tracked_nodes(_OWNER, nodes, self.track))
        for settings in ({"measure": self.measure}, *tables_of(self).values()):
            if isinstance(measure := settings.get("measure"), FactorShift) and measure.target not in (None, *nodes):
                advice = suggest(measure.target, nodes)
                raise StructraError(f"{_OWNER}: the measure's target {show(measure.target)} is no node. {advice}")
            if "deal" in settings:
                named_deals(self, settings["deal"])
        if self.capital_settings is not None:
            Arguments(deals_in_order(self.deals), self.capital_settings)  # It refuses a name that is no deal's.

    def check(self) -> None:
        """Refuse what `simulate`, or a verb that has settings here, would refuse before its first scenario.

        A file needs no `model` if it has settings, and none of their verbs needs it.
        """
        for verb in tables_of(self):
            check_verb(self, verb)
        if self.model is None and tables_of(self):
            return
        model = _required(self.model)
        plan = Plan.build(_OWNER, self.deals, model, scenarios=self.scenarios, seed=self.seed, measure=self.measure)
        check_legal_finals(_OWNER, self.deals)
        if not self.summary_only:
            remedy = "Set summary_only, track fewer nodes, or draw fewer scenarios."
            check_result_size(_OWNER, self.scenarios, len(self.track or plan.nodes) + 1, remedy)

    def simulate(self, *, workers: int | None = None, executor: Any = None) -> Simulation:
        """Run `structra.simulate` with these settings."""
        return simulate(
            self.deals,
            _required(self.model),
            scenarios=self.scenarios,
            seed=self.seed,
            measure=self.measure,
            track=self.track,
            summary_only=self.summary_only,
            start=self.start,
            workers=workers,
            executor=executor,
        )

    def project(self, **changes: Any) -> CashFlows:
        """Run `structra.project`. The file's `measure` is left out if it is a `FactorShift`, or there is a `curve`."""
        return project(self.deals, **arguments(self, "project", changes))

    def decrement_table(self, **changes: Any) -> dict[str, DecrementTable]:
        """Run `structra.decrement_table` on each of `deals`, or on those that `deal` names. The result is by name."""
        given = arguments(self, "decrement", changes)
        return {deal.name: decrement_table(deal, **given) for deal in named_deals(self, given.pop("deal", None))}

    def price(self, **changes: Any) -> pd.DataFrame:
        """Run `structra.price` on each of `deals`, or on those that `deal` names, and join the tables.

        The file's `scenarios` and `seed` serve `method="simulation"` only. Its `measure` is left out if it is a
        `FactorShift`. In `running`, a tranche's name means that tranche in each deal that has one.
        """
        return pd.concat([call() for call in _price_calls(self, changes)])

    def stress(self, **changes: Any) -> pd.DataFrame:
        """Run `structra.stress`."""
        return stress(self.deals, **arguments(self, "stress", changes))

    def size_tranches(self, **changes: Any) -> Sizing:
        """Run `structra.size_tranches`. `attrs.evolve(file, deals=sizing.deals)` is then the sized file."""
        return size_tranches(self.deals, **arguments(self, "size", changes))

    def capital(self, **changes: Any) -> pd.DataFrame:
        """Run `structra.capital`."""
        return capital(self.deals, **arguments(self, "capital", changes))

    def __repr__(self) -> str:
        return f"DealFile({show([deal.name for deal in self.deals])}, {self.model!r}, {self.scenarios:,} scenarios)"


def _required(model: DefaultModel | None) -> DefaultModel:
    if model is None:
        raise StructraError(
            f'{_OWNER}: there is no model to simulate with. In a file, add [model] with, say, type = "gaussian" '
            "and correlation = 0.2."
        )
    return model


def tables_of(file: DealFile) -> dict[str, Settings]:
    """The settings of each verb that has some."""
    return {verb: settings for verb in VERBS if (settings := getattr(file, f"{verb}_settings")) is not None}


def arguments(file: DealFile, verb: str, changes: Mapping[str, Any]) -> Settings:
    """All but the deals: from `changes`, or else from the verb's table, or else from the file's own settings."""
    form, given = VERB_FORMS[VERBS[verb]][0], {**tables_of(file).get(verb, {}), **changes}
    lacks_target = verb == "size" and given.keys().isdisjoint(("default_probability", "expected_loss", "rating"))
    for missing in [key for key in form.required if key not in given] + ["target"] * lacks_target:
        raise StructraError(
            f"{_OWNER}: the {verb} settings have no {missing}. In a file, add [{verb}] with, say, {EXAMPLES[verb]}."
        )
    shared = {key: getattr(file, key) for key in _SHARED if key in form.keys and getattr(file, key) is not None}
    if "curve" in given or (verb in ("project", "price") and isinstance(file.measure, FactorShift)):
        shared.pop("measure", None)
    if verb == "price" and given.get("method") != "simulation":
        shared = {key: value for key, value in shared.items() if key not in ("scenarios", "seed")}
    if "model" in form.keys:
        _required(given.get("model", file.model))
    return shared | given


def named_deals(file: DealFile, names: str | Sequence[str] | None) -> list[Deal]:
    """Any of the graph, and by default those that the file runs."""
    if names is None:
        return list(file.deals)
    deals = {deal.name: deal for deal in deals_in_order(file.deals)}
    if not (listed := in_order(_OWNER, names)):
        raise StructraError(f"{_OWNER}: deal is an empty list. Name a deal, or leave it out.")
    return [deals[name] for name in dict.fromkeys(OneOf(deals).check(_OWNER, "deal", name) for name in listed)]


def _price_calls(file: DealFile, changes: Mapping[str, Any]) -> list[Callable[[], pd.DataFrame]]:
    given = arguments(file, "price", changes)
    deals, running = named_deals(file, given.pop("deal", None)), given.pop("running", None)
    if not isinstance(running, Mapping):
        return [functools.partial(price, deal, running=running, **given) for deal in deals]
    keys = [{each.name: deal.node(each.name) for each in deal.tranches} for deal in deals]
    known = OneOf(dict.fromkeys(key for own in keys for pair in own.items() for key in pair))
    for key in running:
        known.check("price", "a tranche in running", key)
    spreads = (
        {node: running.get(node, running.get(name)) for name, node in own.items() if running.keys() & {name, node}}
        for own in keys
    )
    return [functools.partial(price, deal, running=own, **given) for deal, own in zip(deals, spreads, strict=True)]


def check_verb(file: DealFile, verb: str, **changes: Any) -> None:
    """Call the verb, and stop it where it would draw its first scenario."""
    measure = arguments(file, verb, changes).get("measure")
    if verb in ("stress", "size") and isinstance(measure, FactorShift) and measure.target is not None:
        changes["measure"] = FactorShift(0.0)  # The search for a shift draws scenarios before the cases are judged.
    method = getattr(file, {"decrement": "decrement_table", "size": "size_tranches"}.get(verb, verb))
    for call in _price_calls(file, changes) if verb == "price" else [functools.partial(method, **changes)]:
        with until_first_chunk():
            call()
