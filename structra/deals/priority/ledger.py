"""The ledger: the only way in which a step sees a deal or moves its cash."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, final

import numpy as np
from numpy.typing import ArrayLike

from structra.arrays import BoolArray, FloatArray, frozen, largest
from structra.deals.flows import Reading
from structra.deals.loan import Loan
from structra.deals.priority.books import INTEREST, PRINCIPAL, Note
from structra.deals.priority.ledger_view import LedgerView
from structra.deals.purchases import NO_LAST_ROW, Purchase, check_bought
from structra.errors import show
from structra.validators import MOMENT, Moment, Range

if TYPE_CHECKING:
    from structra.deals.priority.step import Step

PRICE = Range(0, 2, "it must be a fraction of par, above 0 and at most 2: write 99.5 as 0.995.", "(]")


@final
class Ledger(LedgerView):
    """A deal's accounts in one period, for many scenarios at once. It accounts for all cash.

    Every array has a value for each scenario, in currency; it is read-only, and later payments do not change it.
    A tranche is given by name, or by position (0 is the most senior and −1 the last).

    A payment is the least of `amount`, what is owed, and the cash in the account `source`; the method returns it.
    `amount` is a number or an array, never NaN or negative; leave it out to pay as much as possible.
    """

    __slots__ = ()

    def pay_interest(
        self, tranche: str | int, amount: ArrayLike | None = None, *, source: str | None = None
    ) -> FloatArray:
        """Pay `interest_due`."""
        books, note = self._books, self._offer(tranche, INTEREST)
        paid = self._withdraw("interest", source, note.name, note.due, amount)
        if paid is not books.zero:
            note.due = books.without_dust(note.due - paid)
            note.record("interest", books.row, paid)
        return paid

    def pay_principal(
        self, tranche: str | int, amount: ArrayLike | None = None, *, source: str | None = None
    ) -> FloatArray:
        """Repay the balance."""
        books, note = self._books, self._offer(tranche, PRINCIPAL)
        paid = self._withdraw("principal", source, note.name, note.balance, amount)
        if paid is not books.zero:
            self._reduce(note, "principal", paid)
        return paid

    def pay_carry_forward(
        self, tranche: str | int, amount: ArrayLike | None = None, *, source: str | None = None
    ) -> FloatArray:
        """Pay `carry_forward`. In the tranche's flows it counts as interest."""
        books, note = self._books, self._note(tranche)
        paid = self._withdraw("carry-forward", source, note.name, note.carried, amount)
        if paid is not books.zero:
            note.carried = books.without_dust(note.carried - paid)
            note.record("interest", books.row, paid)
        return paid

    def pay_residual(
        self, tranche: str | int | None, amount: ArrayLike | None = None, *, source: str | None = None
    ) -> FloatArray:
        """Pay what is not owed to a tranche, in whose flows it counts as interest, or with None to the issuer."""
        note = None if tranche is None else self._note(tranche)
        paid = self._withdraw("residual", source, "issuer" if note is None else note.name, None, amount)
        if note is not None and paid is not self._books.zero:
            note.record("interest", self._books.row, paid)
        return paid

    def pay_fee(self, name: str, charge: ArrayLike, *, source: str | None = None) -> FloatArray:
        """Pay this period's `charge`, and any arrears, to someone outside the deal. What is unpaid is carried.

        A fee is charged once a period, however many steps pay it: the largest `charge` counts.
        """
        books = self._books
        charged = self._limit(None, np.asarray(charge))
        if np.isinf(charged[charged.argmax()]):
            raise self._refuse(f"charges an infinite fee to {show(name)}. Give the amount that is due.")
        owed = books.fees_owed.get(name, books.zero)
        if (before := books.fees_charged.get(name)) is None:
            owed = books.plus(owed, charged)
        else:
            charged = np.maximum(charged, before)
            owed = books.settled(owed + (charged - before))
        paid = self._withdraw("fee", source, name, owed, None)
        books.fees_charged[name] = charged
        books.fees_owed[name] = owed if paid is books.zero else books.without_dust(owed - paid)
        books.fees_paid[name] = books.plus(books.fees_paid.get(name, books.zero), paid)
        return paid

    def receive(self, name: str, amount: ArrayLike) -> FloatArray:
        """Take cash from someone outside the deal into the running list's account, and return what came.

        Like a fee, it comes once a period, however many steps ask for it: the largest `amount` counts.
        """
        books, asked = self._books, self._limit(None, np.asarray(amount))
        if np.isinf(asked[asked.argmax()]):
            raise self._refuse(f"receives an infinite amount from {show(name)}. Give the amount that is due.")
        before = books.received.get(name, books.zero)
        books.received[name] = np.maximum(asked, before)
        came = books.settled(books.received[name] - before)
        books.deposit(self._label, name, self._account, came)
        return frozen(came)

    def reimburse(
        self, tranche: str | int, amount: ArrayLike | None = None, *, source: str | None = None
    ) -> FloatArray:
        """Repay earlier write-downs. In the tranche's flows this is principal, with an equal negative loss."""
        books, note = self._books, self._note(tranche)
        paid = self._withdraw("reimbursement", source, note.name, note.written_down, amount)
        if paid is not books.zero:
            note.written_down = books.settled(note.written_down - paid)
            note.record("principal", books.row, paid)
            note.record("loss", books.row, -paid)
        return paid

    def transfer(self, to: str, amount: ArrayLike | None = None, *, source: str | None = None) -> FloatArray:
        """Move cash to another account. Reserves take nothing once they have been released at the deal's end."""
        books, to = self._books, self._known(to)
        room = None
        if self._account == PRINCIPAL and to == INTEREST:
            raise self._refuse(
                "moves cash to the interest account after its steps have run. Pay the interest from this list instead."
            )
        if self._account == PRINCIPAL and to != PRINCIPAL:
            room = np.where(books.ending(), 0.0, np.inf)
        moved = self._withdraw("transfer", source, f"{to} account", room, amount)
        books.cash[to] = books.plus(books.cash[to], moved)
        return moved

    def buy(
        self,
        loan: Loan,
        amount: ArrayLike | None = None,
        *,
        price: float = 1.0,
        mature_by: Moment | str | None = None,
        group: str | None = None,
        source: str | None = None,
    ) -> FloatArray:
        """Spend cash on loans like `loan`, as `Reinvest` does, and return what was spent. They join the pool at once.

        Call it in every period in which the step may buy, with an `amount` of 0 where it does not: the deal learns what
        it buys from a trial run. Give the deal a `maturity` that outlasts the loans.
        """
        books, timetable = self._books, self._books.given.timetable
        purchase, price = Purchase(check_bought(self._owner, loan), group), PRICE.check(self._owner, "price", price)
        last_row = NO_LAST_ROW if mature_by is None else self._last_row(mature_by)
        if books.given.buying is None:
            books.buying = books.buying.including(purchase, self.period)
            if self.period < books.periods and (mature_by is None or last_row >= books.periods - 1):
                books.longest_purchase = max(books.longest_purchase, timetable.times[self.period] + loan.maturity)
        elif purchase not in books.buying.purchases:
            raise self._refuse(
                "buys a loan that it did not in the trial run when the deal was built. Keep the loan in the step, and "
                "call ledger.buy in every period in which it may buy, with an amount of 0 where it does not."
            )
        if min(last_row, books.periods - 1) <= books.row:
            return books.zero
        room = None if books.pool._owned is None else np.where(books.pool._owned, np.inf, 0.0)
        spent = self._withdraw("purchase", source, "seller", room, amount)
        if spent is not books.zero and largest(spent) > 0:
            books.buy(purchase, last_row, spent, price)
        return spent

    def capitalize(self, tranche: str | int, amount: ArrayLike | None = None) -> FloatArray:
        """Add `interest_due` to the balance, where it earns the coupon. No cash moves. A strip's stays due."""
        books, note = self._books, self._offer(tranche, INTEREST)
        added = self._limit(books.zero if note.notional else note.due, amount)
        if added is not books.zero:
            note.due = books.without_dust(note.due - added)
            note.balance, note.deferred = books.plus(note.balance, added), books.plus(note.deferred, added)
            note.record("accreted", books.row, added)
            books.log(self._label, "capitalized", None, note.name, added)
        return frozen(added)

    def write_down(self, tranche: str | int, amount: ArrayLike) -> FloatArray:
        """Cancel up to `amount` of the balance, as a loss. No cash moves."""
        books, note = self._books, self._note(tranche)
        lost = books.without_dust(self._limit(note.balance, np.asarray(amount)))
        if lost is not books.zero:
            self._reduce(note, "loss", lost)
            note.written_down = books.plus(note.written_down, lost)
            books.log(self._label, "write-down", None, note.name, lost)
        return frozen(lost)

    def sell_pool(self, proceeds: ArrayLike, *, where: ArrayLike) -> None:
        """Sell the pool. `proceeds` enter the principal account, and the pool's later flows belong to the buyer.

        The deal ends with this period: the reserves are released, and what the remaining steps leave unpaid is lost.
        """
        selling, price = self._within(where), self._amount(proceeds)
        if np.isinf(price).any():
            raise self._refuse("sells the pool for an infinite amount. Give its price.")
        if selling.any():
            self._books.sell_pool(self._label, selling & (self.pool.balance > self.dust), price.astype(float))
            if self._account == PRINCIPAL:
                self._books.release_reserves()

    def run(self, steps: Iterable["Step"], *, where: ArrayLike | None = None) -> None:
        """Apply other steps, in the scenarios `where` only if it is given."""
        outer, level = (self._step, self._active), self._path[-1]
        listed = level[0]
        first = len(listed)
        listed.extend(steps)
        if where is not None:
            active = self._within(where)
            if not (count := np.count_nonzero(active)):
                return
            self._active = None if count == active.size else active
        for level[1] in range(first, len(listed)):
            self._step = listed[level[1]]
            self._path.append([[], 0])
            self._step.apply(self)
            self._path.pop()
        self._step, self._active = outer

    def spend(self, amount: ArrayLike, steps: Iterable["Step"]) -> FloatArray:
        """Apply other steps, which may pay out up to `amount` between them, from any account. Returns what they pay."""
        outer, first = self._budget, self._limit(self._budget, np.asarray(amount))
        if np.isinf(first[first.argmax()]):
            raise self._refuse("gives other steps an infinite amount to spend. Use ledger.run.")
        self._budget = first
        self.run(steps)
        spent = np.maximum(first - self._budget, 0)
        self._budget = None if outer is None else np.maximum(outer - spent, 0)
        return frozen(spent)

    def remember(self, name: str, values: ArrayLike) -> None:
        """Keep a value for each scenario, for this step to `recall` in later periods. A step keeps no state itself.

        A step that is listed twice has two memories.
        """
        kept = self._per_scenario(show(name), values, "bfiu")
        if kept.dtype.kind == "f" and np.isnan(kept).any():
            raise self._refuse(f"remembers NaN as {show(name)}. Guard divisions by a balance of 0.")
        kept = kept.copy() if self._active is None else np.where(self._active, kept, self.recall(name))
        self._keep((self._listing(), name), kept)

    def record_test(self, subject: str, value: ArrayLike, base: ArrayLike, *, failed: ArrayLike) -> None:
        """Note a test of the ratio `value` / `base` in the ledger that `project` and `scenario` return."""
        if (journal := self._books.journal) is not None:
            top, bottom = (float(self._per_scenario("a ratio", part, "fiu")[0]) for part in (value, base))
            row = {"period": self.period, "step": self._label, "kind": "test", "source": None, "payee": subject}
            ratio = top / bottom if bottom else np.inf
            journal.append(
                row | {"amount": 0.0, "ratio": ratio, "passed": not self._within(failed)[0], "by": self._step}
            )
        if (readings := self._books.given.readings) is not None:
            tops, bottoms = (self._per_scenario("a ratio", part, "fiu") for part in (value, base))
            ratios = np.divide(tops, bottoms, out=np.full(self._books.size, np.inf), where=bottoms != 0)
            readings.append(Reading(self.period, self._step, subject, ratios, self._within(failed), self._within(True)))

    def _run_list(self, account: str, steps: Iterable["Step"]) -> None:
        self._account, self._path = account, [[[], 0]]
        self.run(steps)
        self._books.require_empty(account)

    def _last_row(self, moment: Moment | str) -> int:
        """It may lie past the deal's end, which repays loans early but does not shorten their schedules."""
        if (key := ("last row", moment)) not in self._known_terms:
            timetable, when = self._books.given.timetable, MOMENT.check(self._owner, "mature_by", moment)
            timetable.check_moment(self._owner, "mature_by", when)
            self._known_terms[key] = timetable.would_pay_by(when) - 1
        return int(self._known_terms[key])

    def _offer(self, tranche: str | int, kind: str) -> Note:
        note = self._note(tranche)
        self._books.offered.add((note.name, kind))
        return note

    def _within(self, where: ArrayLike) -> BoolArray:
        chosen = self._per_scenario("a condition", where, "b")
        return chosen.copy() if self._active is None else chosen & self._active

    def _limit(self, most: FloatArray | None, amount: ArrayLike | None) -> FloatArray:
        """The lesser of the two, and 0 in the scenarios that a trigger has left out."""
        if amount is not None:
            asked = self._amount(amount)
            if most is not self._books.zero:
                most = asked.astype(float) if most is None else np.minimum(most, asked)
        assert most is not None
        return most if self._active is None or most is self._books.zero else np.where(self._active, most, 0.0)

    def _withdraw(
        self, kind: str, source: str | None, payee: str, owed: FloatArray | None, amount: ArrayLike | None
    ) -> FloatArray:
        books, account = self._books, self._known(source)
        cash = books.cash[account]
        if cash is books.zero or owed is books.zero:
            return self._limit(books.zero, amount)
        most = cash if self._budget is None else np.minimum(cash, self._budget)
        paid = self._limit(most if owed is None else np.minimum(most, owed), amount)
        if self._budget is not None:
            self._budget = self._budget - paid
        books.cash[account] = books.zero if paid is cash else books.settled(cash - paid)
        if books.journal is not None:
            books.log(self._label, kind, f"{account} account", payee, paid)
        return frozen(paid)

    def _reduce(self, note: Note, field: str, amount: FloatArray) -> None:
        books = self._books
        note.balance = books.settled(note.balance - amount)
        if note.deferred is not books.zero:
            note.deferred = books.without_dust(note.deferred - amount)
        note.record(field, books.row, amount)
