"""`capital`: a row for each node of a graph, with its risk weight and the working behind it."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import attrs
import pandas as pd

from structra.deals.deal import Deal, as_deals
from structra.deals.flows import unissued
from structra.deals.graph import deals_in_order, node_balances
from structra.deals.loan import SAME_DATE
from structra.errors import StructraError, suggest, warn
from structra.risk.capital.arguments import OWNER, Arguments, listed, owner_of
from structra.risk.capital.formulas import APPROACHES, CAPITAL_RATIO, ERBA, IRBA, SA, SSFA
from structra.risk.capital.pools import irb_pool, standardised_pool
from structra.risk.capital.purchases import last_maturity, question_purchases
from structra.risk.capital.ranks import funded_reserve, is_synthetic, rank_tranches
from structra.risk.capital.weights import Row, Treatment
from structra.validators import FLAG, FRACTION, OneOf

_Value = TypeVar("_Value")
ByName: TypeAlias = _Value | Mapping[str, _Value]
ByLoan: TypeAlias = float | str | Mapping[str, float | str | Mapping[str, float | str]]

_COLUMNS = (
    *("approach", "balance", "risk_weight", "capital", "set_by", "attachment", "detachment", "senior", "maturity"),
    *("k", "p", "rating", "table_weight", "formula_weight", "floor", "cap", "stc", "resecuritisation", "reserve"),
    *("k_sa", "delinquent", "unknown_status", "n", "lgd", "pool_default_probability", "pool_expected_loss"),
    "floored_loans",
)
_HELD_COLUMNS = ("held", "held_cap", "held_capital")


def capital(
    deals: Deal | Sequence[Deal],
    *,
    approach: ByName[str],
    asset_class: str | Mapping[str, str | Mapping[str, str]] | None = None,
    risk_weight: ByLoan | None = None,
    ratings: Mapping[str, str | Sequence[str]] | None = None,
    classes: ByName[Sequence[str | Sequence[str]]] | None = None,
    stc: ByName[bool] = False,
    look_through: ByName[bool] = False,
    held: ByName[float] | None = None,
    originator: ByName[bool] = False,
    delinquent: ByLoan | None = None,
    unknown_status: ByName[float] | None = None,
    purchase_discount: ByName[float] | None = None,
    reserve: ByName[float] | None = None,
    tranche_maturity: ByName[float] | None = None,
    loan_maturity: ByLoan | None = None,
    sales: ByLoan | None = None,
    lgd: ByLoan | None = None,
    k_irb: ByLoan | None = None,
    p: ByName[float] | None = None,
    floor: ByName[float] | None = None,
    pd_floor: ByName[float] | None = None,
    lgd_floor: ByName[float] | None = None,
) -> pd.DataFrame:
    """A bank's risk weight and capital for each node, under the Basel Framework of 2023 or the US SSFA.

    `risk_weight` is a multiple, so 12.5 is 1250%, and `capital` is 8% of it times the `balance`. A deal that holds
    tranches is a resecuritisation, and takes its pool's capital from their rows. `set_by` names the rule that decided
    each weight. The other columns show the working, and are NaN where the approach has no use for them:

    - `attachment`, `detachment`, `senior`: A, D, and whether the tranche has first claim on the whole pool.
    - `maturity`: M_T = 1 + 0.8 × (years to the legal final − 1), kept from 1 to 5. Without a `legal_final`, the
      deal's last payment serves.
    - `k`, `p`: the pool's capital and the supervisory parameter.
    - `rating`, `table_weight`: the rating that counted, and the table's weight for it at M_T.
    - `formula_weight`, `floor`, `cap`: the weight before the limits, and the limits.
    - `approach`, `stc`, `resecuritisation`, `reserve`: how the deal was treated.
    - `k_sa`, `delinquent`, `unknown_status`: what K_A is made of.
    - `n`, `lgd`: the pool's effective number of borrowers, and its mean LGD by balance. A rep line counts as its
      `borrowers`, and the loans of one `obligor` count as one.
    - `pool_default_probability`, `pool_expected_loss`: means by balance, for one year.
    - `floored_loans`: the share of the pool whose default probability or LGD was raised to its floor.

    Each argument is one value for all the deals, or a mapping by deal name, in which `"*"` means all the others.
    Those of tranches also take as a key a node, or a tranche's name if only one has it. Those of loans also take the
    name of one of the pool's extra columns, or a mapping by loan group.

    Args:
        deals: A deal, or a list of them.
        approach: `"sec_irba"`, `"sec_erba"`, `"sec_sa"` or `"ssfa"`.
        asset_class: Of loans, for SEC-IRBA: `"corporate"` (firms and smaller banks), `"sme"` (firms with `sales` of up
            to EUR 50m), `"financial"` (large or unregulated financial firms), `"mortgage"`, `"revolving"` (qualifying
            revolving retail) or `"other_retail"` (cars and other consumer loans). Up to 5% of a pool may be
            `"standardised"`, at its `risk_weight`.
        risk_weight: Of loans, under the standardised approach.
        ratings: Of tranches, for SEC-ERBA: an agency's symbol, a list of them, or `"NR"`. Short-term ratings are
            written like `"P-1"`, `"A-1"` or `"F1"`. Give `"NP"` for any below the third grade, since `"B"` is read as
            long-term.
        classes: All the tranches from the top, with those that rank equally in a list: `[["A-1", "A-2"], "B"]`.
            By default each ranks above the next.
        stc: Whether the deal is simple, transparent and comparable. That halves p, to no less than 0.3, lowers the
            senior floor to 10%, and takes a lower table for ratings, without the senior weight as a minimum. It is
            closed to synthetic deals and non-performing pools.
        look_through: Whether the holder always knows the pool. That caps the senior weight at the pool's, with
            expected loss under SEC-IRBA, even below the floor.
        held: Of tranches: the share that the bank holds. It adds the columns `held`, `held_cap` and `held_capital`.
            The total is capped at the pool's capital times the largest share held, and the cut is spread in proportion.
        originator: Whether the bank originated or sponsors the deal, which opens that cap outside SEC-IRBA.
        delinquent: Of loans: W, the share that is 90 days late or in default. By default, those whose curve is sure to
            default within a year; a loan that is merely rated D draws a warning. Under SEC-IRBA this share needs just
            its LGD.
        unknown_status: The share of the loans for which that is not known. `delinquent` is then of the rest. Above 5%,
            or above 0 under the SSFA, the formula gives every tranche 1250%.
        purchase_discount: The non-refundable discount at which a non-performing pool was sold, as a share of it. At a
            half or more, the formula gives the senior tranche 100%. It is closed to synthetic deals.
        reserve: The funded reserve that absorbs losses, in currency; 0 for one that absorbs none. By default it is the
            `Priority`'s `reserves`. In a seasoned deal those are shares of `original_pool`, so state a reserve that has
            been drawn on. The SSFA allows only one built from the pool's own cash, so there the default is nothing.
        tranche_maturity: Of tranches: M_T from contractual payments, instead of from the legal final.
        loan_maturity: Of wholesale loans: M, instead of their years left. Either is kept from 1 to 5.
        sales: Of loans to SMEs: the borrower's, in millions of euros a year.
        lgd: Of loans: the loss given default, instead of 1 − their mean recovery.
        k_irb: Of loans: the bank's own capital with expected loss, instead of the formula's.
        p: Of tranches: replaces the rules' supervisory parameter. A resecuritisation must be named, as for `floor`.
        floor: Of tranches: replaces the rules' least weight. A resecuritisation must be named, so that a floor meant
            for the deals beneath cannot replace its own.
        pd_floor: Replaces the least default probability of a loan, which is 0.1% for `"revolving"` and else 0.05%.
        lgd_floor: Replaces its least LGD, which is 5% for `"mortgage"` and 50% for `"revolving"`. For the other
            classes it depends on the collateral, so none is applied.
    """
    stated = {name: value for name, value in locals().items() if name != "deals"}
    ordered = deals_in_order(as_deals(OWNER, deals))
    nodes = list(node_balances(ordered))
    given = Arguments(ordered, stated)
    approaches = _approaches(ordered, given)
    rows: dict[str, Row] = {}
    weights: dict[str, float] = {}
    for deal in ordered:
        for node, row in _deal_rows(deal, given, approaches[deal.name], weights).items():
            rows[node], weights[node] = row, row["risk_weight"]
    if strips := [node for node in nodes if rows[node]["set_by"] == "strip"]:
        warn(
            f"{OWNER}: no weight is given to {listed(strips)}. A strip's exposure is its book value, which no deal "
            "states, and it adds nothing to a pool that holds it."
        )
    for deal in ordered:
        if {rows[holding.node]["set_by"] for holding in deal.pool.holdings} == {"untranched"}:
            warn(
                f"{owner_of(deal)}: it is weighted as a resecuritisation, but what it holds is not tranched, so the "
                "rules would not call it one. Put those deals' loans in its own pool, as loan groups."
            )
    given.warn_of_unused()
    columns = [*_COLUMNS, *(_HELD_COLUMNS if given.has("held") else ())]
    return pd.DataFrame([rows[node] for node in nodes], index=pd.Index(nodes, name="node"), columns=columns)


def _approaches(deals: Sequence[Deal], given: Arguments) -> dict[str, str]:
    approaches: dict[str, str] = {}
    for deal in deals:
        owner = owner_of(deal)
        if (approach := given.get("approach", deal, OneOf(APPROACHES))) is None:
            raise StructraError(f"{owner}: approach has nothing for it. {suggest('', APPROACHES)}")
        if deal.pool.holdings and approach in (IRBA, ERBA):
            raise StructraError(
                f'{owner}: "{approach}" is closed to it, because it holds tranches, and so is a resecuritisation. '
                f'Give approach={{"{deal.name}": "sec_sa", "*": "{approach}"}}.'
            )
        for other in (holding.deal.name for holding in deal.pool.holdings):
            if (approach == SSFA) != (approaches[other] == SSFA):
                raise StructraError(
                    f'{owner}: its approach is "{approach}", but that of "{other}", which it holds, is '
                    f'"{approaches[other]}". The US rules and Basel\'s do not mix. Give "ssfa" to both, or to neither.'
                )
        approaches[deal.name] = approach
        for name, usual in (("p", 1.5), ("floor", 0.2 if approach == SSFA else 1)):
            if deal.pool.holdings and given.reaches_unnamed(name, deal):
                raise StructraError(
                    f"{owner}: {name} is given for all deals, but a resecuritisation has its own. Name it too: "
                    f'{name}={{"{deal.name}": {usual}, "*": ...}} keeps that of the rules.'
                )
    return approaches


def _deal_rows(deal: Deal, given: Arguments, approach: str, weights: Mapping[str, float]) -> dict[str, Row]:
    pool = irb_pool(deal, given) if approach == IRBA else standardised_pool(deal, given, weights, approach)
    if approach == IRBA:
        question_purchases(deal)
    treatment, reserve = Treatment.of(deal, given, approach, pool), funded_reserve(deal, given, approach)
    weighed = treatment.weigh(rank_tranches(deal, given, reserve, uses_maturity=approach not in (SA, SSFA)))
    shared = attrs.asdict(pool, filter=lambda field, _: field.name != "parts")
    shared |= {"approach": approach, "stc": treatment.stc, "resecuritisation": bool(deal.pool.holdings)}
    shared |= {"reserve": reserve, "senior": False}
    rows: dict[str, Row] = {"pool": shared | {"balance": deal.pool.balance, "set_by": "assets"}}
    for tranche, balance in zip(deal.tranches, deal.balances, strict=True):
        row = weighed.get(tranche.name, {"risk_weight": math.nan, "set_by": "strip"})
        rows[tranche.name] = shared | {"balance": balance} | row
    for row in rows.values():
        row["capital"] = CAPITAL_RATIO * row["risk_weight"] * row["balance"]
    if given.has("held"):
        _add_holdings(treatment, {name: rows[name] for name in weighed}, reserve)
    return {deal.node(name): row for name, row in rows.items()}


def _add_holdings(treatment: Treatment, rows: dict[str, Row], reserve: float) -> None:
    """CRE40.52 to 40.54. Where the cap binds, it is shared in proportion to the holdings' capital."""
    deal, given, cap = treatment.deal, treatment.given, math.nan
    shares = {name: given.get("held", deal, FRACTION, name) or 0.0 for name in rows}
    if any(shares.values()) and not deal.pool.holdings and treatment.approach != SSFA:
        originator = given.get("originator", deal, FLAG)
        if originator and math.isnan(treatment.pool.k):
            raise StructraError(f"{owner_of(deal)}: an originator's cap needs the loans' risk_weight. Give it.")
        if originator and (rest := unissued(deal.pool.balance, deal.balances) + reserve):
            warn(
                f"{owner_of(deal)}: {rest:,.10g} of overcollateralisation and reserves is in no tranche, and so in "
                "neither held_capital nor held_cap. If the bank keeps that first loss, both are too low."
            )
        if originator or treatment.approach == IRBA:
            cap = treatment.pool.own_capital * deal.pool.balance * max(shares.values())
    if any(shares.values()):
        _question_mismatch(deal, [name for name, share in shares.items() if share < 1])
    total = sum(share * rows[name]["capital"] for name, share in shares.items())
    scale = cap / total if total > cap else 1.0
    for name, share in shares.items():
        rows[name] |= {"held": share, "held_cap": cap, "held_capital": scale * share * rows[name]["capital"]}


def _question_mismatch(deal: Deal, sold: Sequence[str]) -> None:
    """Protection ends with the deal, or when a tranche that was sold is due. A loan counts for up to five years."""
    loans = deal.pool.loans
    if not len(loans) or not is_synthetic(deal):
        return
    finals = [tranche.legal_final for tranche in deal.tranches if tranche.name in sold and tranche.legal_final]
    end = min([math.inf if deal.maturity is None else deal.term, *map(deal.timetable.years_to, finals)])
    longest = max(float(loans.maturity.max()), last_maturity(deal))
    if end < min(longest, 5) - SAME_DATE:
        warn(
            f"{owner_of(deal)}: its protection ends in {end:.3g} years, and its loans run for up to "
            f"{longest:.3g}. The rules cut a protection buyer's relief for such a mismatch, and held_capital does not."
        )
