"""A step that switches between lists of steps."""

from typing import final

import attrs
import numpy as np

from structra.deals.priority.ledger import Ledger
from structra.deals.priority.outline import Outline
from structra.deals.priority.step import BuiltInStep, Condition, Step, as_tuple, check_conditions, check_steps
from structra.errors import StructraError
from structra.validators import FLAG


@final
@attrs.frozen(repr=False)
class Trigger(BuiltInStep):
    """Choose between two lists of steps, separately in each scenario.

    Attributes:
        when: A condition, or a list of which any one trips it.
        then: The steps to run where it has tripped.
        otherwise: The steps to run elsewhere.
        permanent: Whether a scenario that has tripped it stays tripped. By default it is tested afresh in each period.
    """

    when: tuple[Condition, ...] = attrs.field(converter=as_tuple, validator=check_conditions)
    then: tuple[Step, ...] = attrs.field(default=(), kw_only=True, converter=as_tuple, validator=check_steps)
    otherwise: tuple[Step, ...] = attrs.field(default=(), kw_only=True, converter=as_tuple, validator=check_steps)
    permanent: bool = attrs.field(default=False, kw_only=True, validator=FLAG)

    def __attrs_post_init__(self) -> None:
        if not self.then and not self.otherwise:
            raise StructraError("Trigger: then and otherwise are both empty, so it does nothing. Give either a step.")

    @property
    def nested(self) -> tuple[Step, ...]:
        return *self.then, *self.otherwise

    def declare(self, outline: Outline) -> None:
        outline.tests(self.when)
        before = outline.empty, outline.repaying
        outline.follow(self.then)
        empty, repaying = outline.empty, outline.repaying
        outline.empty, outline.repaying = before
        outline.follow(self.otherwise)
        outline.empty &= empty
        outline.repaying |= repaying

    def apply(self, ledger: Ledger) -> None:
        tripped = np.asarray(self.when[0].holds(ledger))
        for condition in self.when[1:]:
            tripped = tripped | condition.holds(ledger)
        if self.permanent:
            tripped = np.where(ledger.recall("tripped", False), True, tripped)
            ledger.remember("tripped", tripped)
        ledger.run(self.then, where=tripped)
        ledger.run(self.otherwise, where=~tripped)
