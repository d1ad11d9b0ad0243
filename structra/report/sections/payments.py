"""The priority of payments, and its tests through time."""

import collections
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from structra.deals.deal import Deal
from structra.deals.priority.waterfall import Priority
from structra.engine.results.statistics import Estimate
from structra.report.blocks import Block, Cell, Heading, Note, Payments, Picture, Row, Table, over_error
from structra.report.charts import draw_failures, draw_ratio, ratio_paths
from structra.report.replay import TestRecord
from structra.report.sections.structure import flows_picture
from structra.report.subject import MOST_FEATURED, Subject
from structra.report.text import counted, day, listed, moment, percent, quoted
from structra.report.words.conditions import DEFAULT_TEST, Test
from structra.report.words.waterfalls import Clause, waterfall_words

_MOST_PICTURES = 12
_PAID = {"interest": "Interest and residual", "principal": "Principal"}


class Failure(NamedTuple):
    """A test, and the chance that it ever fails. `name` has its limit too, if another test is of the same ratio."""

    name: str
    deal: Deal
    test: Test
    record: TestRecord
    chance: Estimate


def priorities(subject: Subject) -> Iterator[Block]:
    """The featured deals', then those of the others, of which like ones are given once."""
    for deal in subject.featured:
        if len(subject.deals) > 1:
            yield Heading(deal.name)
        yield Payments(waterfall_words(deal))
        if deal.buying and subject.has_other_curves(deal):
            yield Note("In this projection the new loans do not keep that default curve: see the assumptions.")
        if subject.flows is not None:
            nodes = subject.tracked(deal)
            paid = [it for it in _PAID if any(subject.totals[it][node] for node in nodes)]
            mean = ", on average" * subject.is_mean
            yield Row([flows_picture(subject, deal, it, f"{_PAID[it]} on each date{mean}") for it in paid])
    alike: dict[tuple[Clause, ...], list[str]] = collections.defaultdict(list)
    for deal in subject.others:
        alike[waterfall_words(deal)].append(deal.name)
    groups = sorted(alike.items(), key=lambda pair: -len(pair[1]))
    for words, names in groups[:MOST_FEATURED]:
        yield Heading(listed(names, 4))
        yield Payments(words)
    if rest := [name for _, names in groups[MOST_FEATURED:] for name in names]:
        yield Note(f"The other priorities, of {listed(rest)}, are left to those deals' own reports.")


def failures(subject: Subject) -> list[Failure]:
    replay, deals = subject.replay, {deal.name: deal for deal in subject.featured}
    if replay is None:
        return []
    twins = collections.Counter((deal, test.name) for deal, test in replay.tests)
    return [
        Failure(
            test.name + f" at {quoted(test.limit or 0)}" * (twins[deal, test.name] > 1),
            deals[deal],
            test,
            record,
            replay.chance(record.sums),
        )
        for (deal, test), record in replay.tests.items()
    ]


def payment_date(deal: Deal, row: int) -> str:
    dated = deal.timetable.paid
    return day(dated[row + 1].tolist()) if dated.size else moment(float(deal.dates[row + 1]))


def coverage_tests(subject: Subject) -> Iterator[Block]:
    if not subject.featured:
        return
    if (replay := subject.replay) is None:
        why = "Mean cash flows keep no record of tests" if subject.flows is not None else "No cash flows were run here"
        yield Note(f"{why}, so there are none to show through time.")
        return
    found = failures(subject)
    for deal in subject.featured:
        if not (own := [it for it in found if it.deal is deal]):
            yield f"The deal {deal.name} has no coverage test or trigger that measures a ratio."
            continue
        paths = {it.test: ratio_paths(*replay.ratios(it.record), it.test.fails_above) for it in own}
        rows = [[it.name, *_standing(it.test, paths[it.test]), *_outcome(subject, it)] for it in own]
        headings = ["Ever fails", "Fails most often"] if subject.simulation else ["Fails on", "First failure"]
        first = "When first tested" + ", median" * bool(subject.simulation)
        yield Table(["Test", "Limit", first, *headings], rows, deal.name * (len(subject.featured) > 1), True)
        draw_one = functools.partial(draw_ratio, deal=deal)
        pictures = [
            Picture(it.name, functools.partial(draw_one, paths=paths[it.test], limit=it.test.limit), (3.0, 1.9))
            for it in own
            if it.test != DEFAULT_TEST and np.isfinite(paths[it.test][0]).any()
        ]
        if subject.simulation and (chances := _chances(own, replay.scenarios)):
            draw = functools.partial(draw_failures, deal=deal, chances=chances)
            yield Row([Picture("How often each test fails, by payment date", draw)])
        if pictures:
            lines = (
                "the median ratio in blue, the worst 1 in 20 in green," if subject.simulation else "the ratio in blue"
            )
            yield Note(
                f"Each picture has {lines} and the limit dashed. A ratio soars as its debt is repaid."
                + " Each date counts only the scenarios in which the deal is still running." * bool(subject.simulation)
            )
            yield Row(pictures[:_MOST_PICTURES], small=True)
        if pictures[_MOST_PICTURES:]:
            yield Note(f"Only the first {_MOST_PICTURES} tests are drawn.")
    if any(isinstance(deal.waterfall, Priority) for deal in subject.others):
        yield Note("Any tests of the other deals act in the run, and are left to those deals' own reports.")
    if found:
        measured = (len(replay.ratios(it.record)[1]) for it in found if it.test != DEFAULT_TEST)
        kept = max(measured, default=replay.scenarios)
        yield Note(
            "A trigger that trips counts as a test that fails, and so does a test that is listed twice and fails at "
            "either place."
            + f" The ratios are from the first {kept:,} scenarios." * (kept < replay.scenarios)
            + subject.replay_note
        )


def _chances(own: list[Failure], scenarios: int) -> dict[str, np.ndarray]:
    ranked = sorted((it for it in own if it.chance.value and it.test.kind != "timing"), key=lambda it: -it.chance.value)
    return {it.name: it.record.failing / scenarios for it in ranked[:_MOST_PICTURES]}


def _standing(test: Test, paths: np.ndarray) -> list[str]:
    limit = "–" if test.limit is None else f"{'at most' if test.fails_above else 'at least'} {quoted(test.limit)}"
    measured = paths[0][np.isfinite(paths[0])]
    return [limit, percent(measured[0]) if len(measured) and test != DEFAULT_TEST else "–"]


def _outcome(subject: Subject, failure: Failure) -> list[str | Cell]:
    assert subject.replay is not None
    failing = failure.record.failing / subject.replay.scenarios
    if not failing.any():
        return ["in no scenario" if subject.simulation else "no date", "–"]
    worst = payment_date(failure.deal, int(failing.argmax()))
    if not subject.simulation:
        return [counted(int(np.count_nonzero(failing)), "date"), worst]
    return [over_error(*failure.chance), Cell(worst, f"{percent(failing.max(), 1)} of scenarios")]
