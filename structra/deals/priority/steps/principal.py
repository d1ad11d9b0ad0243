"""Steps that repay tranches or write them down."""

from typing import final

import attrs
import numpy as np
from attrs.validators import optional

from structra.arrays import largest
from structra.deals.priority.books import PRINCIPAL
from structra.deals.priority.ledger import Ledger
from structra.deals.priority.outline import Outline
from structra.deals.priority.step import (
    BuiltInStep,
    Tranches,
    as_tuple,
    check_tranches,
    pro_rata_parts,
)
from structra.errors import StructraError
from structra.validators import FLAG, NAME


@final
@attrs.frozen(repr=False)
class Sequential(BuiltInStep):
    """Repay tranches in turn, each in full before the next.

    Attributes:
        tranches: Those to repay, in that order; by default all.
        source: The account to pay from.
        debt_only: Repay all but the equity, which is the last tranche unless the issuer owns the rest of the pool.
    """

    tranches: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)
    source: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))
    debt_only: bool = attrs.field(default=False, kw_only=True, validator=FLAG)

    def __attrs_post_init__(self) -> None:
        if self.debt_only and self.tranches:
            raise StructraError(f"{self!r}: give only one of tranches and debt_only.")

    def declare(self, outline: Outline) -> None:
        equity = outline.last.name if self.debt_only and outline.has_equity else None
        outline.pays(PRINCIPAL, [name for name in outline.tranches(self.tranches) if name != equity], self.source)

    def apply(self, ledger: Ledger) -> None:
        for tranche in self.tranches or ledger.tranches:
            if not (self.debt_only and tranche == ledger.residual_holder):
                ledger.pay_principal(tranche, source=self.source)


@final
@attrs.frozen(repr=False)
class ProRata(BuiltInStep):
    """Repay tranches in proportion to their balances at this step.

    Attributes:
        tranches: Those to repay; by default all.
        source: The account to pay from.
    """

    tranches: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)
    source: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    def declare(self, outline: Outline) -> None:
        outline.pays(PRINCIPAL, outline.tranches(self.tranches), self.source)

    def apply(self, ledger: Ledger) -> None:
        tranches = self.tranches or ledger.tranches
        parts = pro_rata_parts(ledger.available(self.source), [ledger.balance(tranche) for tranche in tranches])
        for tranche, part in zip(tranches, parts, strict=True):
            ledger.pay_principal(tranche, part, source=self.source)


@final
@attrs.frozen(repr=False)
class AllocateLosses(BuiltInStep):
    """Write tranches down by as much as all the balances exceed the pool, the principal account and the reserves.

    Overcollateralisation therefore takes losses first. Without this step, tranches keep their balances, and their
    claims to interest, until the deal ends.

    Attributes:
        tranches: Those to write down, listed senior first and written down from the last; by default all.
        pro_rata: Write them down in proportion to their balances instead.
    """

    tranches: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)
    pro_rata: bool = attrs.field(default=False, kw_only=True, validator=FLAG)

    def declare(self, outline: Outline) -> None:
        outline.tranches(self.tranches)

    def apply(self, ledger: Ledger) -> None:
        uncovered = ledger.balance(*ledger.tranches) - ledger.pool.balance
        for account in (PRINCIPAL, *ledger.reserves):
            uncovered -= ledger.cash(account)
        if largest(uncovered) <= ledger.dust:
            return
        tranches, uncovered = self.tranches or ledger.tranches, np.maximum(uncovered, 0)
        if self.pro_rata:
            parts = pro_rata_parts(uncovered, [ledger.balance(tranche) for tranche in tranches])
            for tranche, part in zip(tranches, parts, strict=True):
                ledger.write_down(tranche, part)
            return
        for tranche in reversed(tranches):
            uncovered -= ledger.write_down(tranche, uncovered)
            if largest(uncovered) <= ledger.dust:
                return


@final
@attrs.frozen(repr=False)
class Reimburse(BuiltInStep):
    """Repay what tranches have lost to write-downs, without interest. It shows as principal and a negative loss.

    Attributes:
        tranches: Those to repay, in turn; by default all.
        source: The account to pay from.
    """

    tranches: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)
    source: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    def declare(self, outline: Outline) -> None:
        outline.tranches(self.tranches)
        outline.draws(self.source)

    def apply(self, ledger: Ledger) -> None:
        for tranche in self.tranches or ledger.tranches:
            ledger.reimburse(tranche, source=self.source)
