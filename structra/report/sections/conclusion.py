"""The few sentences that open the report. Each states what the run found and how sure that is, and none advises."""

from collections.abc import Callable, Collection, Iterable, Iterator

import pandas as pd

from structra.report.blocks import Block, Findings, Note, with_range
from structra.report.given import Given
from structra.report.ranks import paid_excess
from structra.report.sections.assumptions import method_of_flows
from structra.report.sections.horizon import amount, whole_or_worst
from structra.report.sections.payments import Failure, failures, payment_date
from structra.report.sections.questions import other_base, stressed_nodes
from structra.report.sections.structure import at_price
from structra.report.subject import Subject
from structra.report.text import counted, listed, money, percent, quoted, sentence, signed, years
from structra.risk.horizon.positions import TOTAL

Finding = tuple[str, str]
_MOST_NAMED = 3


def conclusion(subject: Subject, given: Given) -> Iterator[Block]:
    if subject.simulation:
        found = [*_odds(subject), *_notes(subject), *_pools(subject), *_returns(subject), *_tests(subject)]
    elif subject.flows is not None:
        found = list(_of_flows(subject))
    else:
        found = list(_at_horizon(subject) if subject.horizon else _of_terms(subject))
    yield Findings([*found, *_worst_stress(subject, given.stress), *_of_tables(subject, given)])
    has_errors = subject.simulation or subject.horizon or given.stress is not None
    yield Note(
        "± is one standard error of the simulation; it says nothing of errors in the model or its inputs. "
        * bool(has_errors)
        + "Every figure rests on the assumptions at the end. This is a model's output, and no advice or agency rating."
        + subject.replay_note
    )


def _odds(subject: Subject) -> Iterator[Finding]:
    if subject.other_odds:
        yield "Not a forecast", f"The chances, losses and returns here are not the real world's: {subject.other_odds}."
    if subject.simulation and subject.is_weighted:
        size = subject.simulation.effective_sample_size
        yield (
            "A weighted run",
            f"Scenarios are weighted, and for common outcomes they count as about {size:,.0f} ordinary ones. "
            "The chance of such an outcome is rough, and can even come out above 100%.",
        )


def _notes(subject: Subject) -> Iterator[Finding]:
    assert subject.simulation is not None
    every, count = [node for deal in subject.roots for node in subject.notes(deal)], subject.simulation.scenarios
    table = subject.summary.loc[[node for node in every if node in subject.summary.index]]
    hurt = table[table["default_probability"] > 0].sort_values("expected_loss", ascending=False, kind="stable")
    said = []
    for number, (node, row) in enumerate(hurt.iloc[:_MOST_NAMED].iterrows()):
        chance, loss = (
            with_range(row[name], row[f"{name}_error"]) for name in ("default_probability", "expected_loss")
        )
        if number:
            said.append(f"For {subject.name(node)} the chance is {chance}, and the expected loss {loss}.")
        else:
            which = "the tranche most at risk is" if len(hurt) > 1 else "the one tranche that loses in any scenario is"
            which = sentence(_scope(subject, len(table) < len(every)) + which).removesuffix(".")
            said.append(
                f"{which} {subject.name(node)}: its chance of losing principal is {chance}, and its expected loss is "
                f"{loss} of its size."
            )
    if len(rest := hurt.iloc[_MOST_NAMED:]):
        most = rest.loc[rest["default_probability"].idxmax()]
        chance = with_range(most["default_probability"], most["default_probability_error"])
        said.append(f"For {_names(subject, rest.index)} the chance is {'at most ' * (len(rest) > 1)}{chance}.")
    if len(whole := table.index[table["default_probability"] == 0]):
        # With no event in n trials, 1 − 0.05^(1/n) is the most that its chance can be, at 95% confidence.
        bound = f"; in this model the chance is below {100 * (1 - 0.05 ** (1 / count)):.2g}%, with 95% confidence"
        said.append(
            f"In {counted(count, 'scenario')}, {_names(subject, whole)} never lost principal. That does not show that "
            f"{'they' if len(whole) > 1 else 'it'} cannot{bound * (not subject.is_weighted)}."
        )
    said += _beside_losses(subject, hurt.index[:_MOST_NAMED])
    if untracked := [node for node in every if node not in table.index]:
        said.append(f"The run did not track {_names(subject, untracked)}, whose risk is not shown.")
    if said:
        yield "Principal", " ".join(said)
    yield from _late_interest(subject)
    yield from _overdue(subject)


def _scope(subject: Subject, is_partial: bool) -> str:
    """What the notes that are compared leave out."""
    names = listed((deal.name for deal in subject.roots), _MOST_NAMED)
    has_equity = any(node in subject.equities for deal in subject.roots for node in deal.funded_nodes)
    parts = [f"in {names}"] * (len(subject.deals) > len(subject.roots)) + ["of those tracked"] * is_partial
    return "".join(f"{part}, " for part in parts + ["apart from the equity"] * has_equity)


def _shown(subject: Subject) -> str:
    """Tests and late payments are read only for the deals that are shown in full."""
    return f" in {listed(deal.name for deal in subject.featured)}" * bool(subject.others)


def _beside_losses(subject: Subject, hurt: Collection[str]) -> Iterator[str]:
    """A tranche with a coupon and the excess interest too can lose much of its principal, and still earn well."""
    for deal in subject.featured:
        for node in (node for node in map(deal.node, paid_excess(deal)) if node in hurt):
            if subject.yearly_return(node) > -1:
                yield (
                    f"Any excess interest goes to {subject.name(node)}, and is not set against that loss: its yield is "
                    f"{signed(subject.yields[node], 2)} {at_price(subject.price(node))}."
                )


def _overdue(subject: Subject) -> Iterator[Finding]:
    if (replay := subject.replay) is None:
        return
    chances = {node: replay.chance(sums) for node, sums in replay.overdue.items() if sums[0]}
    if chances and subject.simulation:
        nodes = sorted(chances, key=lambda node: -chances[node].value)
        each = listed((f"{with_range(*chances[node])} for {subject.name(node)}" for node in nodes), 6)
        yield "Legal final", f"The chance that a balance is still owed after its legal final is {each}."
    elif chances:
        yield "Legal final", f"A balance is still owed after its legal final on {_names(subject, chances)}."


def _names(subject: Subject, nodes: Iterable[str]) -> str:
    return listed(map(subject.name, nodes), 8)


def _late_interest(subject: Subject) -> Iterator[Finding]:
    if (replay := subject.replay) is None:
        return
    late = {node: replay.chance(sums) for node, sums in replay.late.items() if subject.earns(node) and sums[0]}
    late = {node: chance for node, chance in late.items() if node not in subject.equities}
    if late and not subject.simulation:
        yield "Interest", f"Some interest is paid late, added to the balance or never paid on {_names(subject, late)}."
    elif late:
        node = max(late, key=lambda node: late[node].value)
        yield (
            "Interest",
            f"For {subject.name(node)}, the chance that some interest is late or deferred is {with_range(*late[node])}."
            + f" No other tranche{_shown(subject)} has a higher chance." * (len(late) > 1),
        )


def _pools(subject: Subject) -> Iterator[Finding]:
    said = []
    for deal in subject.featured:
        if (pool := deal.node("pool")) in subject.summary.index:
            row, which = subject.summary.loc[pool], "The pool" + f" of {deal.name}" * (len(subject.deals) > 1)
            said.append(
                f"{which} loses {with_range(row['expected_loss'], row['expected_loss_error'])} on average, and "
                f"{with_range(row['var'], row['var_error'])} or more in the worst {quoted(1 - subject.level)} of "
                "scenarios."
            )
    if said:
        yield "Pool", " ".join(said)


def _returns(subject: Subject) -> Iterator[Finding]:
    said = []
    for node, row in subject.returns.iterrows():
        chance = with_range(row["loss_probability"], row["loss_probability_error"])
        less = f"The chance of getting back less than the price is {chance}."
        said.append(
            f"Bought {at_price(subject.price(node))}, {subject.name(node)} returns a median of "
            f"{signed(row['irr_50%'])} a year, and between {signed(row['irr_5%'])} and {signed(row['irr_95%'])} in 9 "
            "scenarios of 10. "
            + (less if row["loss_probability"] else "No scenario paid back less than the price, though another might.")
        )
    if said:
        yield "Equity", " ".join(said)


def _test_name(subject: Subject, failure: Failure) -> str:
    return f"“{failure.name}”" + f" in {failure.deal.name}" * (len(subject.featured) > 1)


def _tests(subject: Subject) -> Iterator[Finding]:
    """A trigger that is meant to trip as the deal ages is no finding."""
    every = failures(subject)
    tests = [it for it in every if it.test.kind != "timing"]
    aside = " That leaves out triggers on the pool factor or on enhancement, which time a step-down." * any(
        it.test.kind == "timing" and it.chance.value for it in every
    )
    failed = sorted((it for it in tests if it.chance.value), key=lambda it: -it.chance.value)
    if not failed:
        if tests:
            when = "in any scenario drawn" if subject.simulation else "on any date"
            yield "Tests", f"No test or trigger{_shown(subject)} fails {when}.{aside}"
    elif subject.simulation:
        named = [f"{with_range(*it.chance)} for {_test_name(subject, it)}" for it in failed[:_MOST_NAMED]]
        rest = f" No other{_shown(subject)} fails more often." * (len(failed) > _MOST_NAMED)
        yield "Tests", f"The chance of failing on at least one date is {listed(named)}.{rest}{aside}"
    else:
        first = min(failed, key=lambda it: it.deal.dates[it.record.failing.argmax() + 1])
        when = payment_date(first.deal, int(first.record.failing.argmax()))
        count = f"{len(failed)} of {counted(len(tests), 'test')}{_shown(subject)} {'fail' if failed[1:] else 'fails'}"
        yield "Tests", f"On some date, {count}. The first is {_test_name(subject, first)}, at {when}.{aside}"


def _of_flows(subject: Subject) -> Iterator[Finding]:
    yield "Basis", f"This is {method_of_flows(subject)}. It does not show how likely a better or a worse outcome is."
    lost = {
        node: subject.lost(node)
        for deal in subject.roots
        for node in subject.notes(deal)
        if node in subject.totals.index
    }
    hurt = [
        f"{subject.name(node)} loses {percent(lost[node])}"
        for node in sorted(lost, key=lambda it: -lost[it])
        if lost[node]
    ]
    whole = [node for node, loss in lost.items() if not loss]
    said = [f"Principal is lost: {listed(hurt, 6)}."] if hurt else []
    said += [f"No principal is lost on {_names(subject, whole)}."] if whole else []
    said += _beside_losses(subject, [node for node in lost if lost[node]])
    if said:
        yield "Principal", " ".join(said)
    yield from _late_interest(subject)
    yield from _overdue(subject)
    for deal in subject.featured:
        if (pool := deal.node("pool")) in subject.totals.index:
            yield "Pool", f"The pool of {deal.name} loses {percent(subject.lost(pool))} of its balance."
        for node in (node for node in subject.tracked(deal) if node in subject.equities):
            price, earned = at_price(subject.price(node)), signed(subject.yearly_return(node))
            yield "Equity", f"Bought {price}, {subject.name(node)} returns {earned} a year on these cash flows."
    yield from _tests(subject)
    yield from _cushions(subject)


def _cushions(subject: Subject) -> Iterator[Finding]:
    for deal in subject.featured:
        if not isinstance(table := subject.break_evens[deal.name], str):
            rates = table["annual_default_rate"].loc[subject.notes(deal)]
            if len(rates := rates[(rates > 0) & (rates < 1)]):
                ends = dict.fromkeys((rates.idxmin(), rates.idxmax()))
                each = listed(f"{percent(rates[node])} a year for {subject.name(node)}" for node in ends)
                yield "Break-even", f"The constant default rate up to which a tranche stays whole is {each}."


def _of_terms(subject: Subject) -> Iterator[Finding]:
    pools = listed(
        f"{it.name} has {counted(len(it.tranches), 'tranche')} on a pool of {money(it.pool.balance)}"
        for it in subject.featured
    )
    yield "Basis", f"The deal {pools}. The report has no cash flows, and so no yields or returns."
    yield from _cushions(subject)


def _at_horizon(subject: Subject) -> Iterator[Finding]:
    assert subject.horizon is not None
    risk, summary = subject.horizon, subject.horizon_summary
    node, tail = whole_or_worst(summary), quoted(1 - subject.level)
    row, is_total = summary.loc[node], node == TOTAL
    var, es, mean = (f"{amount(row[name])} (±{amount(row[f'{name}_error'])})" for name in ("var", "es", "mean"))
    which = (
        f"The position with the largest expected shortfall, {subject.name(node)},"
        if len(summary) > 1
        else "The position"
    )
    which = "The book" if is_total else which
    yield (
        "Value",
        f"{which} is worth {amount(row['value_today'])} today. After {years(risk.horizon)}, with the cash paid by "
        f"then, its mean value is {mean}.",
    )
    yield (
        "Risk",
        f"In the worst {tail} of scenarios it falls at least {var} below that mean, and {es} on average. Of that, "
        f"{amount(row['es_defaults'])} is from defaults by then, and {amount(row['es_price'])} from prices.",
    )
    if error := risk.value_errors[node]:
        yield (
            "Precision",
            f"Its value at the horizon is an estimate, typically off by {amount(error)} in a scenario, beside a "
            f"standard deviation of {amount(row['std'])}.",
        )
    shares = (summary["es"] / risk.positions["notional"].abs()).dropna()
    if len(shares) > 1:
        ends = (f"{percent(shares[it], 1)} for {subject.name(it)}" for it in (shares.idxmin(), shares.idxmax()))
        yield (
            "Positions",
            f"As a share of notional, each position's own mean fall in its worst {tail} runs from {' to '.join(ends)}.",
        )


def _worst_stress(subject: Subject, stress: pd.DataFrame | None) -> Iterator[Finding]:
    """The worst case is the one that adds the most, in currency, to the notes' expected loss."""
    if stress is None or not (nodes := stressed_nodes(subject, stress)):
        return
    if warning := other_base(subject, stress):
        yield "Another basis", warning
    notes = [node for node in nodes if not node.endswith("/pool")] or nodes
    rows = stress[stress.index.isin(notes, level="node") & ~stress.index.isin(["base"], level="case")]
    if not len(rows):
        return
    sizes = rows.index.get_level_values("node").map(subject.balances).to_numpy()
    added = (rows["expected_loss_change"] * sizes).groupby(level="case", sort=False).sum()
    if added.max() <= 0:
        yield "Stress", f"No stress case adds to the expected loss of {_names(subject, notes)}, taken together."
        return
    case = rows.loc[added.idxmax()]
    row = case.loc[node := case["expected_loss_change"].idxmax()]
    which = (
        f"By the expected loss that it adds, the worst of {len(added)} cases is"
        if len(added) > 1
        else "The one case is"
    )
    noise = " That change is within the simulation's error." * bool(
        row["expected_loss_change"] < 2 * row["expected_loss_change_error"]
    )
    yield (
        "Stress",
        f"{which} “{added.idxmax()}”. It hits {subject.name(node)} hardest, whose expected loss goes from "
        f"{percent(max(row['expected_loss'] - row['expected_loss_change'], 0))} in that run's base case to "
        f"{with_range(row['expected_loss'], row['expected_loss_error'])}.{noise}",
    )


def _ends(subject: Subject, figures: pd.Series, written: Callable[[float], str]) -> str:
    ends = dict.fromkeys((figures.idxmin(), figures.idxmax()))
    each = [f"{written(figures[node])} for {subject.name(node)}" for node in ends]
    return f"from {each[0]} to {each[1]}" if each[1:] else each[0]


def _of_tables(subject: Subject, given: Given) -> Iterator[Finding]:
    tranches = [node for deal in subject.roots for node in deal.funded_nodes]
    if given.capital is not None and len(weights := given.capital["risk_weight"].reindex(tranches).dropna()):
        yield "Capital", f"The risk weight is {_ends(subject, weights, lambda weight: percent(weight, 1))}."
    if given.prices and len(
        spreads := pd.concat(given.prices)["spread"].replace(float("inf"), None).dropna().astype(float)
    ):
        yield "Prices", f"The fair spread of protection is {_ends(subject, spreads, lambda it: f'{1e4 * it:,.1f} bp')}."
    if given.sizing is not None:
        table = given.sizing.summary()
        sized = table[table.filter(like="_target").notna().any(axis=1)]["share"]
        sized = sized.sort_index(key=lambda nodes: ~nodes.isin(tranches), kind="stable")
        shares = listed((f"{subject.name(node)} at {percent(share)}" for node, share in sized.items()), 6)
        yield "Sizing", f"The largest shares of the pool that meet the targets put {shares}."
