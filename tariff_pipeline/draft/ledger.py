"""What a policy's several rows for the same days are: transactions, risks of their own, or one for each claim."""

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, Mask
from tariff_models.errors import listed
from tariff_pipeline.draft import names
from tariff_pipeline.draft.keys import is_claim_number
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.sample import SampleColumn, count_combinations, groups_by
from tariff_pipeline.ingest.ledgers import CANCELLATION

MOST_TYPES = 20


def is_transaction_type(column: SampleColumn) -> bool:
    """Whether a column's values name both the beginning of cover and a change to it."""
    values = column.values[:MOST_TYPES].str.lower().str
    has_both = values.contains(names.BEGINNINGS).any() and values.contains(names.CHANGES).any()
    return bool(has_both) and column.distinct <= MOST_TYPES


def settle_repeats_for_claims(policies: Section, claims: Floats) -> None:
    """Settle `claim_id`, where the policies were joined to their claims: only rows with claims repeat a policy."""
    numbers = [column for column in policies.unused if is_claim_number(column) and column.is_blank.any()]
    claimed = (claims > 0) | (~numbers[0].is_blank if numbers else False)
    if claimed.all() or not claimed.any():
        return
    of_claims = [
        column
        for column in policies.sample.columns
        if column.is_blank[~claimed].mean() > 0.9 and column.is_blank[claimed].mean() < 0.5
    ]
    key = policies.columns_for("key")
    same = key + policies.columns_for("year", "start") if key else set(policies.sample.columns) - set(of_claims)
    if not same:
        return
    groups = groups_by(list(same))
    rows, rows_with_claims = np.bincount(groups), np.bincount(groups, claimed)
    all_have_claims = (rows == rows_with_claims)[rows > 1]
    if all_have_claims.sum() < max(0.7 * len(all_have_claims), 1 if key else 5):
        return
    question = "Is a policy's row repeated for each of its claims?"
    differing = [
        column
        for column in numbers + of_claims
        if count_combinations([*same, column]) - len(rows) >= 0.9 * (rows_with_claims - 1).clip(0).sum()
    ]
    rivals = list(dict.fromkeys(numbers + differing))
    if not (key and rivals) or policies.perils:
        policies.ask(f"{question} Only rows with claims repeat. If so, give `policies.key` and `claim_id`.")
        return
    amounts = policies.columns_for("claim_amount")
    rivals.sort(key=lambda column: (column not in numbers, column in amounts, -column.distinct))
    question += " If so, which column tells the claims apart?"
    # Rows that share a number may be payments, and those that share an amount may each show the policy's total.
    is_settled = (
        rivals[0] in numbers and rivals[0] in differing and (not amounts or bool(set(amounts) & set(differing)))
    )
    if policies.choose_column("claim_id", question, rivals, is_settled, "no, each row has its own cover"):
        if count := policies.column_for("claim_count"):
            policies.left_out[count] = "the claims are counted by their numbers"
        policies.take_back("claim_count")


def settle_ledger(policies: Section) -> None:
    """Read dated policies as a ledger of transactions, where premium is refunded or a policy's rows overlap."""
    start, end, key = policies.column_for("start"), policies.column_for("end"), policies.columns_for("key")
    if not (start and end) or policies.column_for("claim_id"):
        return
    peril_premiums = [column for peril in policies.perils.values() for column in peril.premiums]
    overlaps = overlapping_rows(policies)
    has_cover_rows = any("covered" in peril.settings for peril in policies.perils.values())
    types = list(filter(is_transaction_type, policies.unused))
    is_refund = np.any([column.filled < 0 for column in policies.columns_for("premium") + peril_premiums], axis=0)
    if not (is_refund.any() or (overlaps.mean() > (0 if types else 0.01) and not has_cover_rows)):
        return
    question = "Are a policy's rows for the same days transactions, which change one cover?"
    is_settled = bool(is_refund.any() or types)
    is_ledger, reason = policies.choose(question, {"yes": True, "no, each has its own cover": False}, is_settled)
    if not is_ledger:
        return
    if peril_premiums and "premium" not in policies.settings:
        policies.settings["premium"] = Setting(policies.add_sum("premium", peril_premiums, "the perils' premiums"))
    if "premium" not in policies.settings:
        money = [column for column in policies.unused if column.numbers is not None and not column.within(-100, 100)]
        money.sort(key=lambda column: (column.filled.min() >= 0, column.is_whole))
        if not policies.choose_column("premium", "Which column is the premium of a transaction?", money):
            return
    policies.settings["transactions"] = Setting(True, reason)
    if lacking := [name for name, peril in policies.perils.items() if "premium" not in peril.settings]:
        policies.ask(f"Which premium shows the refunds of {listed(lacking)}? Give each its `premium`.")
    if key:
        _settle_types(policies, types, overlaps)
    if key and not has_cover_rows:
        _settle_risk(policies, [*key, start, end])


def overlapping_rows(policies: Section) -> Mask:
    """Mark the dated rows that begin before an earlier row of their policy ends."""
    key, (start, end) = policies.columns_for("key"), policies.columns_for("start", "end")
    if not key:
        return np.zeros(policies.sample.rows, bool)
    rows = pd.DataFrame({"policy": groups_by(key), "start": start.days, "end": end.days})
    rows = rows.sort_values(["policy", "start"], kind="stable")
    covered_until = rows.groupby("policy")["end"].cummax().groupby(rows["policy"]).shift()
    return np.asarray((rows["start"] < covered_until).sort_index())


def _settle_types(policies: Section, types: list[SampleColumn], overlaps: Mask) -> None:
    """Keep the type of transaction out of the factors, whatever it is called, and name the rows that end cover."""
    for column in policies.unused:
        is_own_to_changes = ~np.isin(column.codes[overlaps], column.codes[~overlaps])
        is_type = column in types or column.is_called(names.TRANSACTION) or is_own_to_changes.sum() > overlaps.sum() / 2
        if is_type and column.distinct <= MOST_TYPES:
            policies.left_out[column] = "it is the type of transaction"
    for column in types:
        endings = [value for value in column.values if CANCELLATION.search(value.lower())]
        # A policy's status stands on its first row too.
        if endings and overlaps[column.values.isin(endings)[column.codes]].mean() > 0.9:
            policies.settings["cancellations"] = Setting({column.name: endings}, "these rows end the cover")


def _settle_risk(policies: Section, term: list[SampleColumn]) -> None:
    """Ask what tells a policy's risks apart, where it is charged several times for the same term."""
    premium = policies.column_for("premium")
    signs = np.sign(premium.filled) if premium else np.zeros(policies.sample.rows)

    def share_charged_twice(columns: list[SampleColumn]) -> float:
        return float((np.bincount(groups_by(columns), signs) > 1).mean())

    if (share := share_charged_twice(term)) > 0.01:
        rivals = [column for column in policies.unused if share_charged_twice([*term, column]) < 0.2 * share]
        rivals.sort(key=lambda column: (not column.is_called(names.IDENTIFIER), not column.is_called(names.RISK)))
        question = "A policy is charged several times for one term. Which column tells its vehicles or covers apart?"
        policies.choose_column("risk", question, rivals, otherwise="none, it has one")
