"""Which of the policies' columns are the claim count and the claim amount. They are known by agreeing."""

from dataclasses import dataclass

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.errors import listed
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import PerilOutline, Section
from tariff_pipeline.draft.perils import peril_name
from tariff_pipeline.draft.sample import SampleColumn


@dataclass(frozen=True)
class Outcome:
    """Several `amounts` add up, as paid and reserve do."""

    count: SampleColumn
    amounts: list[SampleColumn]

    @property
    def total(self) -> Floats:
        return np.asarray(np.sum([own.filled for own in self.amounts], axis=0))


def settle_claims(policies: Section) -> tuple[Floats, Floats | None]:
    """Returns each row's claims, and their amount if there is one."""
    free = [c for c in policies.free if c.numbers is not None and c.filled.any() and not c.is_called(names.EARLIER)]
    counts = [c for c in free if c.is_whole and c.within(-3, 1e9) and c.distinct > 1 and not _is_money(c)]
    amounts = [c for c in free if _may_be_amount(c)]
    found = _outcomes(counts, amounts)
    outcomes = _distinct(found)
    if len(outcomes) > 1 and not all(_is_named(own) for own in outcomes):
        pairs = "; ".join(f"{own.count.name!r} with {own.amounts[0].name!r}" for own in outcomes[:4])
        policies.questions.append(
            f"Which columns hold the claims? Each of these could: {pairs}. Check `claim_count` and `claim_amount`."
        )
        outcomes = outcomes[:1]
    if not outcomes:
        return _by_name_alone(policies, counts, amounts)

    if len(outcomes) == 1:
        for key, columns, why in (
            ("claim_count", [outcomes[0].count], "it is above zero where there is an amount"),
            ("claim_amount", outcomes[0].amounts, "it is zero where there is no claim"),
        ):
            policies.keys[key] = policies.summed(key, columns, "the parts of the amount"), "" if columns[1:] else why
            policies.used |= dict.fromkeys(columns, key)
        _ask_if_average(policies, outcomes[0])
    for own in outcomes if outcomes[1:] else _parts_of(outcomes[0], found):
        name = peril_name(own.count.name, policies.perils, f"{names.COUNT}|{names.CLAIM}|^(n|nb|no|nr|num|number|of)$")
        amount = policies.summed(f"amount_{name}", own.amounts, "the parts of the amount")
        keys = {"claim_count": (own.count.name, "it agrees with the amount"), "claim_amount": (amount, "")}
        policies.perils[name] = PerilOutline(dict(keys), own.total, own.count.filled)
        policies.used |= dict.fromkeys([own.count, *own.amounts], "perils")
        # Beside totals, an amount that hardly grows is more likely a benefit with a limit.
        if own.amounts[0].is_called(names.AVERAGE) or 2 * sum(map(_is_flat, outcomes)) > len(outcomes) > 1:
            _ask_if_average(policies, own, f"perils.{name}.")
    return np.sum([own.count.filled for own in outcomes], axis=0), np.sum([own.total for own in outcomes], axis=0)


def agree(count: SampleColumn, amount: SampleColumn) -> bool:
    """Whether there is money only where there are claims, and for most of them. A recovery may stand anywhere."""
    claimed, paid = count.filled > 0, amount.filled > 0
    if count is amount or claimed.all() or not (claimed.any() and paid.any()):
        return False
    return bool(claimed[paid].mean() > 0.98 and paid[~claimed].mean() < 0.01 and paid[claimed].mean() > 0.4)


def _is_money(column: SampleColumn) -> bool:
    return column.is_called(f"{names.AMOUNT}|{names.PREMIUM}|{names.RESERVE}") and not column.is_called(names.COUNT)


def _may_be_amount(column: SampleColumn) -> bool:
    if column.is_called(names.PREMIUM) or (column.is_called(names.INSURED) and not column.is_called(names.CLAIM)):
        return False
    return _is_money(column) or not (column.is_called(names.COUNT) or column.within(-100, 100))


def _is_named(outcome: Outcome) -> bool:
    return outcome.count.is_called(f"{names.COUNT}|{names.CLAIM}") or _is_money(outcome.amounts[0])


def _outcomes(counts: list[SampleColumn], amounts: list[SampleColumn]) -> list[Outcome]:
    """The counts that agree with an amount, largest first."""
    found = []
    # Large numbers are a count only by name: an average agrees with its total too.
    for count in (c for c in counts if c.within(-3, 100) or c.is_called(names.COUNT)):
        if agreeing := [amount for amount in amounts if agree(count, amount)]:
            found.append(Outcome(count, _whole_amount(agreeing, amounts, count)))
    found = [own for own in found if _is_named(own)] or found
    return sorted(found, key=lambda own: (-own.count.filled.sum(), not own.count.is_called(names.COUNT)))


def _parts_of(total: Outcome, found: list[Outcome]) -> list[Outcome]:
    """The perils that stand beside their total, if they add up to it."""
    parts = _distinct([own for own in found if own.amounts != total.amounts])
    return parts if parts[1:] and np.isclose(np.sum([own.total for own in parts]), total.total.sum(), 1e-3) else []


def _distinct(found: list[Outcome]) -> list[Outcome]:
    """One for each peril. A flag beside its count, or a peril beside the total, is left out."""
    kept: list[Outcome] = []
    for own in found:
        if not any(own.amounts == other.amounts or _is_part(own.count, other.count) for other in kept):
            kept.append(own)
    return kept


def _is_part(count: SampleColumn, whole: SampleColumn) -> bool:
    return bool((count.filled <= whole.filled)[count.filled > 0].mean() > 0.995)


def _whole_amount(agreeing: list[SampleColumn], amounts: list[SampleColumn], count: SampleColumn) -> list[SampleColumn]:
    def holds_money(column: SampleColumn) -> bool:
        """Whatever it is called, a total equals its part on the rows that have no other."""
        return any(np.mean((column.filled == c.filled)[c.filled > 0]) > 0.3 for c in agreeing if _is_money(c))

    largest = max(agreeing, key=lambda c: (not c.is_called(names.AVERAGE), holds_money(c), c.filled.sum()))
    if largest.is_called(names.TOTAL):
        return [largest]
    parts = [c for c in amounts if c.is_called(f"{names.RESERVE}|paid") and not c.filled[count.filled <= 0].any()]
    return parts if largest in parts and any(c.is_called(names.RESERVE) for c in parts) else [largest]


def _is_flat(outcome: Outcome) -> bool:
    """A total grows with the count, and an average does not."""
    count, amount = outcome.count.filled, outcome.total
    paid = (count > 0) & (amount > 0)
    x, y = np.log(count[paid]), np.log(amount[paid])
    if np.count_nonzero(x) < 10 or not x.std() > 0:
        return False
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
    return bool(slope < 0.5 and slope + 3 * y.std() / x.std() / np.sqrt(len(x)) < 1)


def _ask_if_average(policies: Section, outcome: Outcome, section: str = "") -> None:
    column, flat = outcome.amounts[0], _is_flat(outcome)
    if flat or (column.is_called(names.AVERAGE) and (outcome.count.filled > 1).any()):
        product = f"{quoted(column.name)} * {quoted(outcome.count.name)}"
        policies.questions.append(
            f"Is {column.name!r} the average amount of a row's claims, and not their total? "
            f"{'It hardly grows with their number' if flat else 'Its name says so'}. If so, add to `policies`: "
            f"`derive: {{total: '{product}'}}`, and set `{section}claim_amount: total`."
        )


def _by_name_alone(
    policies: Section, counts: list[SampleColumn], amounts: list[SampleColumn]
) -> tuple[Floats, Floats | None]:
    """Only a count, only an amount, or cells that all have claims."""
    named = sorted(
        (c for c in counts if c.is_called(names.CLAIM) or c.is_called("antskad|anzahl|^count$")),
        key=lambda c: -c.filled.sum(),
    )
    named = [c for c in named if c.is_called(names.COUNT)]
    money = sorted(filter(_is_money, amounts), key=lambda c: (not c.is_called(names.TOTAL), -c.filled.sum()))
    rivals = [c for c in named[1:] if not _is_part(c, named[0])]
    in_cells = bool(named and money and (named[0].filled > 0).mean() > 0.9 and (money[0].filled > 0).mean() > 0.9)
    if money and not in_cells:
        money = [
            c for c in money if (c.filled <= 0).mean() > 0.3 and c.is_called(f"{names.CLAIM}|paid|amount|amt|cost")
        ]
    if named and (in_cells or not money):
        policies.take("claim_count", named[0], "its name")
    if money:
        policies.take("claim_amount", money[0], "its name")
    count = policies.column("claim_count")
    if not (named or money):
        policies.questions.append(
            "Which column holds the claims? None was found. Give `policies.claim_count` or `claim_amount`, or draft "
            "again with --claims."
        )
    elif count and rivals:
        policies.questions.append(
            f"Which of {listed(c.name for c in [count, *rivals])} counts the claims? Check `claim_count`."
        )
    elif named and not count:
        policies.questions.append(
            f"Does {named[0].name!r} count the claims of {money[0].name!r}? They do not agree row by row. "
            "Check `claim_amount`, and give `claim_count` if there is one."
        )
    elif len(money) > 1 and not money[0].is_called(names.TOTAL):
        policies.questions.append(
            f"Which of {listed(c.name for c in money)} is the claim amount? Check `claim_amount`."
        )
    elif in_cells and count:
        _ask_if_average(policies, Outcome(count, money[:1]))
    amount = money[0].filled if money else None
    return count.filled if count else np.zeros(policies.sample.rows) if amount is None else 1.0 * (amount > 0), amount
