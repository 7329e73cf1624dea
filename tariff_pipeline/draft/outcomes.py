"""Which of the policies' columns are the claim count and the claim amount. Their values must agree."""

from dataclasses import dataclass, replace

import numpy as np

from tariff_models.arrays import Floats
from tariff_pipeline.draft import names
from tariff_pipeline.draft.amounts import Amount, is_called_money, rival_amounts
from tariff_pipeline.draft.growth import growth
from tariff_pipeline.draft.keys import is_claim_number
from tariff_pipeline.draft.outline import PerilOutline, Section, Setting
from tariff_pipeline.draft.perils import peril_name
from tariff_pipeline.draft.sample import SampleColumn, row_sums

LOWEST_COUNT = -3  # A ledger may reverse a few claims.
COUNT_WORDS = f"{names.COUNT}|{names.CLAIM}|^(n|nb|no|nr|num|number|of)$"  # They say nothing of a count's peril.


@dataclass(frozen=True)
class Outcome:
    """A claim count, and the rival amounts that agree with it. It may lack either."""

    count: SampleColumn | None
    amounts: list[Amount]

    @property
    def label(self) -> str:
        count = f"the count {self.count.name!r}" if self.count else "no count"
        return f"{count}, and {f'the amount {self.amounts[0].written()}' if self.amounts else 'no amount'}"

    @property
    def claims(self) -> Floats:
        """Each row's count, or else whether it has an amount."""
        return self.count.filled if self.count else (self.amounts[0].total > 0).astype(float)

    @property
    def is_named(self) -> bool:
        """Whether the names bear out the values. A count without an amount must be named for the claims."""
        if not self.amounts:
            return bool(
                self.count and self.count.is_called(names.COUNT) and self.count.is_called(names.CLAIM, "^count$")
            )
        has_named_count = not self.count or self.count.is_called(names.COUNT, names.CLAIM)
        return has_named_count and is_called_money(self.amounts[0].added[0])


def settle_claims(policies: Section) -> tuple[Floats, Floats | None]:
    """Settle the claim count and amount, or those of each peril. Return each row's count, and its amount if any."""
    numeric = [
        column
        for column in policies.unused
        if column.filled.any() and column.dates is None and not column.is_called(names.EARLIER, names.PREMIUM)
    ]
    counts = sorted(
        filter(_may_be_count, numeric), key=lambda column: (-column.filled.sum(), not column.is_called(names.COUNT))
    )
    money = list(filter(_may_be_amount, numeric))
    pairs = [Outcome(count, amounts) for count in counts if (amounts := _amounts_of(count, money))]
    rivals = _without_parts(pairs)
    if len(rivals) > 1 and all(outcome.is_named for outcome in rivals):
        return _use_as_perils(policies, rivals)
    if not (rivals and rivals[0].is_named and len(rivals) == 1):
        rivals = sorted(rivals, key=lambda outcome: not outcome.is_named) + _lone_outcomes(counts, money, pairs)
    if not rivals:
        policies.ask(
            "Which column holds the claims? None was found. Give `policies.claim_count` or `claim_amount`, or draft "
            "again with --claims."
        )
        return np.zeros(policies.sample.rows), None

    choices = {outcome.label: [outcome] for outcome in rivals}
    if len(perils := _without_parts(pairs)) > 1:
        choices = dict(list(choices.items())[:4]) | {"each pair of a count and an amount is a peril": perils}
    is_settled = len(rivals) == 1 and rivals[0].is_named
    outcomes, reason = policies.choose("Which columns hold the claims?", choices, is_settled)
    if len(outcomes) > 1:
        return _use_as_perils(policies, outcomes)
    (outcome,) = outcomes
    if outcome.count:
        policies.use("claim_count", outcome.count, reason)
    if not outcome.amounts:
        return outcome.claims, None
    amount, amount_reason = _choose_amount(policies, outcome, may_be_average=_is_flat(outcome))
    reason = amount_reason if is_settled else reason
    policies.settings["claim_amount"] = Setting(amount.column_in(policies, "claim_amount"), reason)
    policies.roles |= dict.fromkeys(amount.columns, "claim_amount")
    parts = _without_parts([pair for pair in pairs if pair.amounts[0].added != amount.added])
    if len(parts) > 1 and np.isclose(sum(part.amounts[0].total.sum() for part in parts), amount.total.sum(), rtol=1e-3):
        _use_as_perils(policies, parts)
    return outcome.claims, amount.total


def _use_as_perils(policies: Section, outcomes: list[Outcome]) -> tuple[Floats, Floats]:
    # Beside totals, an amount that hardly grows is more likely a benefit with a limit.
    most_are_flat = 2 * sum(map(_is_flat, outcomes)) > len(outcomes)
    counts, amounts = [], []
    for outcome in outcomes:
        assert outcome.count
        amount, _ = _choose_amount(policies, outcome, may_be_average=most_are_flat and _is_flat(outcome))
        name = peril_name(outcome.count.name, taken=policies.perils, without=COUNT_WORDS)
        settings = {
            "claim_count": Setting(outcome.count.name, "it agrees with the amount"),
            "claim_amount": Setting(amount.column_in(policies, f"amount_{name}")),
        }
        policies.perils[name] = PerilOutline(settings, amounts=amount.total, counts=outcome.claims)
        policies.roles |= dict.fromkeys([outcome.count, *amount.columns], "perils")
        counts.append(outcome.count)
        amounts.append(amount.total)
    return row_sums(counts), np.sum(amounts, axis=0)


def _choose_amount(policies: Section, outcome: Outcome, *, may_be_average: bool) -> tuple[Amount, str]:
    """Choose among an outcome's amounts. One that may be the average of a row's claims has their total as a rival."""
    amounts, first = list(outcome.amounts), outcome.amounts[0]
    question = f"What is the amount of the claims{f' in {outcome.count.name!r}' if outcome.count else ''}?"
    is_called_average = first.added[0].is_called(names.AVERAGE) and (outcome.claims > 1).any()
    if may_be_average or is_called_average:
        question += f" {first.written()} may be their average."
        amounts.insert(0 if is_called_average else 1, replace(first, times=outcome.count))
    return policies.choose(question, {amount.written(): amount for amount in amounts}, len(amounts) == 1)


def _may_be_count(column: SampleColumn) -> bool:
    # Large numbers are a count only by name: an average agrees with its total too.
    most = 1e9 if column.is_called(names.COUNT) and not is_claim_number(column) else 100
    return column.is_whole and column.within(LOWEST_COUNT, most) and column.distinct > 1 and not is_called_money(column)


def _may_be_amount(column: SampleColumn) -> bool:
    is_other = (
        column.is_called(names.COUNT, names.IDENTIFIER, names.INSURED)
        or is_claim_number(column)
        or column.within(-100, 100)
    )
    return is_called_money(column) or not is_other


def _amounts_of(count: SampleColumn, money: list[SampleColumn]) -> list[Amount]:
    """List the amounts that stand only where a count has claims, and beside most of them. A credit may be anywhere."""
    claimed = count.filled > 0
    if claimed.all() or not claimed.any():
        return []
    beside = [
        column
        for column in money
        if column is not count
        and (column.filled[~claimed] > 0).sum() <= min(0.02 * (column.filled > 0).sum(), 0.01 * (~claimed).sum())
    ]
    is_several = count.filled > 1

    def is_average(column: SampleColumn) -> bool:
        total = (column.filled * count.filled)[is_several]
        return bool(total.any()) and any(np.allclose(total, other.filled[is_several], rtol=0.01) for other in beside)

    amounts = rival_amounts([column for column in beside if not is_average(column)])
    return [amount for amount in amounts if (amount.total[claimed] > 0).mean() > 0.4]


def _lone_outcomes(counts: list[SampleColumn], money: list[SampleColumn], pairs: list[Outcome]) -> list[Outcome]:
    """List what else may be the claims: cells that all have some, an amount without a count, or a count alone."""
    paired = [column for pair in pairs for amount in pair.amounts for column in [pair.count, *amount.columns]]
    counts = [column for column in counts if column.is_called(names.COUNT) and column not in paired]
    money = [column for column in money if column not in paired]
    full = rival_amounts([column for column in money if (column.filled > 0).mean() > 0.9 and is_called_money(column)])
    cells = [Outcome(count, full) for count in counts if full and (count.filled > 0).mean() > 0.9]
    sparse = [column for column in money if column.is_blank.mean() > 0.3]
    alone = _without_parts([Outcome(count, []) for count in counts])
    named = [outcome for outcome in alone if outcome.is_named]
    dense = [column for column in money if column not in sparse and is_called_money(column)]
    amounts = rival_amounts(sparse + [column for column in dense if column.is_called(names.CLAIM)])
    if sparse and amounts and not cells:
        return sorted([Outcome(None, amounts), *named], key=lambda outcome: not outcome.is_named)
    return cells or named or alone or ([Outcome(None, full)] if full else [])


def _without_parts(outcomes: list[Outcome]) -> list[Outcome]:
    """Leave out the counts that hardly ever exceed an earlier one: a flag beside its count, or a peril of a total."""
    kept: list[Outcome] = []
    for outcome in outcomes:
        if not any((outcome.claims <= whole.claims)[outcome.claims > 0].mean() > 0.995 for whole in kept):
            kept.append(outcome)
    return kept


def _is_flat(outcome: Outcome) -> bool:
    """Whether the amount grows with the count as an average would, and not as a total."""
    amount = outcome.amounts[0].total
    paid = (outcome.claims > 0) & (amount > 0)
    # The largest claims would hide the growth.
    slope = growth(np.minimum(amount, np.quantile(amount[paid], 0.99) if paid.any() else 0)[paid], outcome.claims[paid])
    return (outcome.claims > 1).sum() >= 10 and slope.high < 1 and slope.low + slope.high < 1
