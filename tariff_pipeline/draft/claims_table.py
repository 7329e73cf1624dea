"""What the columns of a separate table of claims are: the claim's number and its amount."""

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats, totals
from tariff_pipeline.draft import names
from tariff_pipeline.draft.amounts import is_called_money, rival_amounts
from tariff_pipeline.draft.claim_dates import date_columns, settle_later_dates
from tariff_pipeline.draft.claim_rows import settle_rows
from tariff_pipeline.draft.keys import is_claim_number, is_identifier
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.perils import RowKeys, settle_claim_types, settle_cover_rows, settle_premiums
from tariff_pipeline.draft.sample import SampleColumn, count_combinations, groups_by


def settle_claims_table(claims: Section, policies: Section, keys: RowKeys) -> tuple[Floats, Floats | None]:
    """Settle the claims' number, amount and perils. Return each policy row's claim count, and each claim's size."""
    claim_of_row = _settle_number(claims, policies)
    for column in claims.unused:
        is_count = column.is_called(names.COUNT) and column.is_called(names.CLAIM) and column.within(0, 100)
        if is_count and column.filled.max() > 1 and not claims.column_for("date", "id"):
            claims.ask(f"Does {column.name!r} count several claims in a row? Each row is taken as one claim.")
    amounts = _settle_amount(claims, policies)
    settle_later_dates(claims, claim_of_row)
    if amounts is not None:
        amounts = amounts * settle_rows(claims, claim_of_row)
    settle_claim_types(claims, policies, amounts, claim_of_row)
    settle_premiums(policies, keys)
    settle_cover_rows(policies, keys)

    # A policy's claims are spread evenly over its rows.
    is_first_row_of_claim = ~pd.Series(claim_of_row).duplicated().to_numpy()
    claims_per_row = keys.claims[is_first_row_of_claim].value_counts() / keys.policies.value_counts()
    sizes = None if amounts is None else totals(claim_of_row, amounts, claim_of_row.max() + 1)
    return keys.policies.map(claims_per_row).fillna(0).to_numpy(float), sizes


def _settle_amount(claims: Section, policies: Section) -> Floats | None:
    """Settle the columns that add up to the amount, and return their sum in each row."""
    of_policies = {column.name for column in policies.sample.columns}
    numeric = [
        column
        for column in claims.unused
        if column.filled.any() and column not in date_columns(claims) and not column.is_called(names.IDENTIFIER)
    ]
    unnamed = [
        column
        for column in numeric
        if not (column.within(-100, 100) or column.holds_periods or is_identifier(column) or is_claim_number(column))
        and not (column.is_called(names.INSURED, names.PREMIUM, names.CODE) or column.name in of_policies)
    ]
    named = list(filter(is_called_money, numeric))
    if named:  # Only what has cents, or is as skewed as claims are, is a rival to these.
        unnamed = [
            column for column in unnamed if not column.is_whole or column.filled.mean() > 1.2 * np.median(column.filled)
        ]
    rivals = rival_amounts(list(dict.fromkeys(named + unnamed)))
    if not rivals:
        return None
    choices = {rival.written(): rival for rival in rivals}
    amount, reason = claims.choose("What is a claim's amount?", choices, bool(named) and len(rivals) == 1)
    claims.use("amount", amount.columns, reason)
    if amount.recovered:
        claims.settings["amount"] = Setting(amount.column_in(claims, "net_amount"), reason)
    return amount.total


def _settle_number(claims: Section, policies: Section) -> Codes:
    """Settle the claims' `id`, where a claim has several rows. Return the number of each row's claim."""
    rows, key, loss = claims.sample.rows, claims.columns_for("key"), claims.columns_for("date", "year")
    of_policies = {column.name for column in policies.sample.columns}

    def fits(column: SampleColumn) -> bool:
        """Whether each value is of one policy and one loss."""
        return count_combinations([column, *key, *loss]) < 1.05 * column.distinct

    codes = [column for column in claims.unused if column.may_be_code and column.dates is None]
    named = list(filter(is_claim_number, codes))
    unnamed = [
        column
        for column in codes
        if not (column in named or is_called_money(column) or column.name in of_policies)
        and column.distinct > count_combinations(key)
        and fits(column)
    ]
    repeating = [column for column in named + unnamed if count_combinations([column, *key]) < rows]
    repeating = [column for column in repeating if column in named or column.distinct < 0.98 * rows]
    choices = {repr(column.name): [column] for column in repeating if fits(column)}
    is_settled = len(choices) == 1 and repeating[0] in named and fits(repeating[0])
    choices["none, each row is a claim"] = []
    for column in repeating:
        if not fits(column):  # It may be filled down, or start again for each policy or year.
            choices[repr(column.name)] = [column]
            choices |= {f"{column.name!r} with {time.name!r}": [column, time] for time in loss}
    # A policy has several claims in a year more often than on one day.
    is_valued = any(column.is_called(names.VALUED, names.DEVELOPMENT) for column in claims.unused)
    for time in loss if not (named or unnamed) and (is_valued or claims.column_for("date")) else []:
        if count_combinations([*key, time]) < 0.95 * rows:
            choices[f"none, but the rows of one policy and {time.name!r} are one claim"] = [time]
    question = "Which column is the claim's number, which its rows share?"
    number, reason = claims.choose(question, choices, is_settled or len(choices) == 1)
    if not number:
        return np.arange(rows)
    claims.use("id", number, reason)
    claims.roles |= {time: "year" if time.dates is None else "date" for time in loss}
    return groups_by([*number, *key])
