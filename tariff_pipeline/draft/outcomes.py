"""Which of the policies' columns are the claim count and the claim amount. They are known by agreeing."""

from dataclasses import dataclass

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.errors import listed
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import PerilOutline, Section, Setting
from tariff_pipeline.draft.perils import peril_name
from tariff_pipeline.draft.sample import SampleColumn, row_sums

LOWEST_COUNT = -3  # A ledger may reverse a few claims.
COUNT_WORDS = f"{names.COUNT}|{names.CLAIM}|^(n|nb|no|nr|num|number|of)$"  # They say nothing of a count's peril.


@dataclass(frozen=True)
class Outcome:
    """A claim count, and the amount that agrees with it. Several `amounts` add up, as paid and reserve do."""

    count: SampleColumn
    amounts: list[SampleColumn]

    @property
    def total(self) -> Floats:
        """Each row's whole amount."""
        return row_sums(self.amounts)


def settle_claims(policies: Section) -> tuple[Floats, Floats | None]:
    """Settle the claim count and amount, or those of each peril. Return each row's count, and its amount if any."""
    numeric = [
        column
        for column in policies.unused
        if column.numbers is not None and column.filled.any() and not column.is_called(names.EARLIER)
    ]
    counts = [column for column in numeric if _may_be_count(column)]
    amounts = [column for column in numeric if _may_be_amount(column)]
    agreeing = _agreeing_outcomes(counts, amounts)
    outcomes = _one_for_each_peril(agreeing)
    if not outcomes:
        return _settle_by_name(policies, counts, amounts)
    if len(outcomes) > 1 and not all(map(_has_fitting_name, outcomes)):
        pairs = "; ".join(f"{outcome.count.name!r} with {outcome.amounts[0].name!r}" for outcome in outcomes[:4])
        policies.questions.append(
            f"Which columns hold the claims? Each of these could: {pairs}. Check `claim_count` and `claim_amount`."
        )
        outcomes = outcomes[:1]

    if len(outcomes) == 1:
        _use_as_claims(policies, outcomes[0])
        for part in _parts_of(outcomes[0], agreeing):
            _add_peril(policies, part, suspect_average=False)
    else:
        # Beside totals, an amount that hardly grows is more likely a benefit with a limit.
        most_are_flat = 2 * sum(map(_is_flat, outcomes)) > len(outcomes)
        for outcome in outcomes:
            _add_peril(policies, outcome, suspect_average=most_are_flat)
    return row_sums([outcome.count for outcome in outcomes]), np.sum([outcome.total for outcome in outcomes], axis=0)


def _use_as_claims(policies: Section, outcome: Outcome) -> None:
    policies.use("claim_count", outcome.count, "it is above zero where there is an amount")
    amount = policies.add_sum("claim_amount", outcome.amounts, "the parts of the amount")
    reason = "it is zero where there is no claim" if len(outcome.amounts) == 1 else ""
    policies.settings["claim_amount"] = Setting(amount, reason)
    policies.roles |= dict.fromkeys(outcome.amounts, "claim_amount")
    _ask_if_average(policies, outcome)


def _add_peril(policies: Section, outcome: Outcome, *, suspect_average: bool) -> None:
    name = peril_name(outcome.count.name, taken=policies.perils, without=COUNT_WORDS)
    settings = {
        "claim_count": Setting(outcome.count.name, "it agrees with the amount"),
        "claim_amount": Setting(policies.add_sum(f"amount_{name}", outcome.amounts, "the parts of the amount")),
    }
    policies.perils[name] = PerilOutline(settings, amounts=outcome.total, counts=outcome.count.filled)
    policies.roles |= dict.fromkeys([outcome.count, *outcome.amounts], "perils")
    if suspect_average or outcome.amounts[0].is_called(names.AVERAGE):
        _ask_if_average(policies, outcome, key=f"perils.{name}.claim_amount")


def _is_called_money(column: SampleColumn) -> bool:
    return column.is_called(names.AMOUNT, names.PREMIUM, names.RESERVE) and not column.is_called(names.COUNT)


def _may_be_count(column: SampleColumn) -> bool:
    return column.is_whole and column.within(LOWEST_COUNT, 1e9) and column.distinct > 1 and not _is_called_money(column)


def _may_be_amount(column: SampleColumn) -> bool:
    if column.is_called(names.PREMIUM) or (column.is_called(names.INSURED) and not column.is_called(names.CLAIM)):
        return False
    return _is_called_money(column) or not (column.is_called(names.COUNT) or column.within(-100, 100))


def _has_fitting_name(outcome: Outcome) -> bool:
    return outcome.count.is_called(names.COUNT, names.CLAIM) or _is_called_money(outcome.amounts[0])


def _agree(count: SampleColumn, amount: SampleColumn) -> bool:
    """Whether there is money only where there are claims, and for most of them. A recovery may stand anywhere."""
    claimed, paid = count.filled > 0, amount.filled > 0
    if count is amount or claimed.all() or not (claimed.any() and paid.any()):
        return False
    return bool(claimed[paid].mean() > 0.98 and paid[~claimed].mean() < 0.01 and paid[claimed].mean() > 0.4)


def _agreeing_outcomes(counts: list[SampleColumn], amounts: list[SampleColumn]) -> list[Outcome]:
    """List the counts that agree with an amount, largest first; only those with fitting names, if any have."""
    outcomes = []
    for count in counts:
        # Large numbers are a count only by name: an average agrees with its total too.
        if not (count.within(LOWEST_COUNT, 100) or count.is_called(names.COUNT)):
            continue
        if agreeing := [amount for amount in amounts if _agree(count, amount)]:
            outcomes.append(Outcome(count, _whole_amount(count, agreeing, amounts)))
    outcomes = [outcome for outcome in outcomes if _has_fitting_name(outcome)] or outcomes
    return sorted(outcomes, key=lambda outcome: (-outcome.count.filled.sum(), not outcome.count.is_called(names.COUNT)))


def _whole_amount(count: SampleColumn, agreeing: list[SampleColumn], amounts: list[SampleColumn]) -> list[SampleColumn]:
    """Choose the columns that add up to a count's amount: the largest that agrees, or paid and reserve."""
    money = [column.filled for column in agreeing if _is_called_money(column)]

    def rank(column: SampleColumn) -> tuple[float, ...]:
        # Whatever it is called, a total equals its part on the rows that have no other.
        holds_money = any(np.mean((column.filled == part)[part > 0]) > 0.3 for part in money)
        return not column.is_called(names.AVERAGE), holds_money, column.filled.sum()

    largest = max(agreeing, key=rank)
    if largest.is_called(names.TOTAL):
        return [largest]
    no_claim = count.filled <= 0
    parts = [
        column for column in amounts if column.is_called(names.RESERVE, "paid") and not column.filled[no_claim].any()
    ]
    return parts if largest in parts and any(column.is_called(names.RESERVE) for column in parts) else [largest]


def _one_for_each_peril(outcomes: list[Outcome]) -> list[Outcome]:
    """Leave out the outcomes that repeat an earlier one: a flag beside its count, or a peril beside the total."""
    kept: list[Outcome] = []
    for outcome in outcomes:
        if not any(outcome.amounts == other.amounts or _is_part(outcome.count, other.count) for other in kept):
            kept.append(outcome)
    return kept


def _parts_of(whole: Outcome, outcomes: list[Outcome]) -> list[Outcome]:
    """List the perils that stand beside their total, if they add up to it."""
    parts = _one_for_each_peril([outcome for outcome in outcomes if outcome.amounts != whole.amounts])
    if len(parts) > 1 and np.isclose(np.sum([part.total for part in parts]), whole.total.sum(), rtol=1e-3):
        return parts
    return []


def _is_part(count: SampleColumn, whole: SampleColumn) -> bool:
    """Whether a count hardly ever exceeds another."""
    return bool((count.filled <= whole.filled)[count.filled > 0].mean() > 0.995)


def _is_flat(outcome: Outcome) -> bool:
    """Whether the amount hardly grows with the count, as an average would. A total's slope in logs is 1."""
    count, amount = outcome.count.filled, outcome.total
    paid = (count > 0) & (amount > 0)
    log_count, log_amount = np.log(count[paid]), np.log(amount[paid])
    if np.count_nonzero(log_count) < 10 or not log_count.std() > 0:
        return False
    slope = np.cov(log_count, log_amount)[0, 1] / log_count.var(ddof=1)
    three_errors = 3 * log_amount.std() / log_count.std() / np.sqrt(len(log_count))
    return bool(slope < 0.5 and slope + three_errors < 1)


def _ask_if_average(policies: Section, outcome: Outcome, key: str = "claim_amount") -> None:
    """Ask about an amount that may be the average of a row's claims, by its growth or by its name."""
    amount = outcome.amounts[0]
    if _is_flat(outcome):
        sign = "It hardly grows with their number"
    elif amount.is_called(names.AVERAGE) and (outcome.count.filled > 1).any():
        sign = "Its name says so"
    else:
        return
    product = f"{quoted(amount.name)} * {quoted(outcome.count.name)}"
    policies.questions.append(
        f"Is {amount.name!r} the average amount of a row's claims, and not their total? {sign}. If so, add to "
        f"`policies`: `derive: {{total: '{product}'}}`, and set `{key}: total`."
    )


def _settle_by_name(
    policies: Section, counts: list[SampleColumn], amounts: list[SampleColumn]
) -> tuple[Floats, Floats | None]:
    """Settle the claims where nothing agrees: there is only a count, only an amount, or cells that all have claims."""
    counts = [
        column
        for column in counts
        if column.is_called(names.COUNT) and column.is_called(names.CLAIM, "antskad|anzahl|^count$")
    ]
    counts.sort(key=lambda column: -column.filled.sum())
    amounts = [column for column in amounts if _is_called_money(column)]
    amounts.sort(key=lambda column: (not column.is_called(names.TOTAL), -column.filled.sum()))
    rows_are_cells = bool(
        counts and amounts and (counts[0].filled > 0).mean() > 0.9 and (amounts[0].filled > 0).mean() > 0.9
    )
    if not rows_are_cells:
        amounts = [
            column
            for column in amounts
            if (column.filled <= 0).mean() > 0.3 and column.is_called(names.CLAIM, "paid|amount|amt|cost")
        ]
    amount = amounts[0] if amounts else None
    count = counts[0] if counts and (rows_are_cells or not amount) else None
    if count:
        policies.use("claim_count", count, "its name")
    if amount:
        policies.use("claim_amount", amount, "its name")

    if not (count or amount):
        policies.questions.append(
            "Which column holds the claims? None was found. Give `policies.claim_count` or `claim_amount`, or draft "
            "again with --claims."
        )
    elif count and (rivals := [column for column in counts[1:] if not _is_part(column, count)]):
        policies.questions.append(
            f"Which of {listed(column.name for column in [count, *rivals])} counts the claims? Check `claim_count`."
        )
    elif counts and not count:
        policies.questions.append(
            f"Does {counts[0].name!r} count the claims of {amounts[0].name!r}? They do not agree row by row. "
            "Check `claim_amount`, and give `claim_count` if there is one."
        )
    elif len(amounts) > 1 and not amounts[0].is_called(names.TOTAL):
        policies.questions.append(
            f"Which of {listed(column.name for column in amounts)} is the claim amount? Check `claim_amount`."
        )
    elif count and amount:
        _ask_if_average(policies, Outcome(count, [amount]))

    if count:
        return count.filled, amount.filled if amount else None
    if amount:
        return (amount.filled > 0).astype(float), amount.filled
    return np.zeros(policies.sample.rows), None
