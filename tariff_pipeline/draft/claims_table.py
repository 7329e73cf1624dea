"""What the columns of a separate table of claims are, and how it joins the policies."""

from difflib import SequenceMatcher
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, totals
from tariff_models.errors import listed
from tariff_pipeline.draft import names
from tariff_pipeline.draft.claim_dates import date_columns, settle_later_dates, settle_loss_date
from tariff_pipeline.draft.claim_rows import settle_rows
from tariff_pipeline.draft.keys import is_identifier
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.perils import RowKeys, settle_claim_types, settle_cover_rows, settle_premiums
from tariff_pipeline.draft.sample import SampleColumn, count_combinations, row_sums
from tariff_pipeline.ingest.ledgers import CLAIM_NUMBER
from tariff_pipeline.reading.formats.table import header_key

# The share of the claims that may lack a policy without a question, in the whole of the policies and in a sample.
MOST_ORPHANS = 0.01
MOST_ORPHANS_IN_SAMPLE = 0.1


class Join(NamedTuple):
    """The columns of the claims, and those of the policies, that make up the policy's key."""

    claims: list[SampleColumn]
    policies: list[SampleColumn]

    def row_keys(self) -> RowKeys:
        """Write each row's key as one text."""
        return RowKeys(_key_texts(self.claims), _key_texts(self.policies))

    def matched_share(self) -> float:
        """Return the share of the claims that match a policy."""
        keys = self.row_keys()
        return float(keys.claims.isin(keys.policies).mean())


def settle_claims_table(claims: Section, policies: Section) -> tuple[Floats, Floats | None]:
    """Settle the claims' date, key, amount and perils. Return each policy row's claim count, and each claim's size."""
    settle_loss_date(claims)
    claim_numbers = [column for column in claims.unused if _is_claim_number(column, claims)]
    join = _find_join(claims, policies, claim_numbers)
    amounts = _settle_amounts(claims, identifiers=claim_numbers + (join.claims if join else []))
    if not join:
        claims.settings["key"] = Setting(None, "see the question")
        claims.questions.append(
            "Which column joins a claim to its policy? None matches. Give `claims.key` and `policies.key`."
        )
        return np.zeros(policies.sample.rows), amounts
    keys = join.row_keys()
    matched_share = keys.claims.isin(keys.policies).mean()
    claims.use("key", join.claims, f"{matched_share:.0%} of the claims match a policy that was sampled")
    policies.use("key", join.policies, "the claims' key matches it")
    claim_of_row = _settle_payments(claims, join, keys, claim_numbers)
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


def ask_about_orphans(claims: Section, policies: Section) -> None:
    """Ask about claims without a policy. They would stop the run, and may mean that the extracts do not match."""
    if not claims.columns_for("key"):
        return
    keys = Join(claims.columns_for("key"), policies.columns_for("key")).row_keys()
    loss, year = claims.column_for("date") or claims.column_for("year"), policies.column_for("year")
    claim_years, policy_years = (column.years if column else None for column in (loss, year))
    if claim_years is not None and policy_years is not None and policy_years.min() > 1900:
        policy_rows = pd.MultiIndex.from_arrays([keys.policies, policy_years])
        has_policy = pd.MultiIndex.from_arrays([keys.claims, claim_years]).isin(policy_rows)
        has_policy = has_policy[claim_years.between(policy_years.min(), policy_years.max()).to_numpy()]
    else:
        has_policy = keys.claims.isin(keys.policies).to_numpy()
    if not has_policy.size:
        return
    # In a sample of the policies, only as many claims can match.
    orphan_share = 1 - has_policy.mean() / policies.sample.share
    if orphan_share > (MOST_ORPHANS if policies.sample.share == 1 else MOST_ORPHANS_IN_SAMPLE):
        # The limit holds for each peril, and a thin one may lose twice the share. So 2.5 times, up to the next tenth.
        limit = min(np.ceil(orphan_share * 25) / 10, 1)
        in_year = "" if claim_years is None else " in their year"
        claims.questions.append(
            f"{orphan_share:.0%} of the claims have no policy{in_year}. Do they belong to policies outside this "
            f"extract? If so, set `max_rejected: {limit:g}` to leave them out; if not, correct the keys."
        )


def _is_claim_number(column: SampleColumn, claims: Section) -> bool:
    """Whether a column numbers the claims. One that is simply called `claim` might be a count or an amount instead."""
    if CLAIM_NUMBER.search(header_key(column.name)):
        return True
    if not (column.is_called(names.BARE_CLAIM) and column.may_be_code and column.distinct > 0.01 * len(column.codes)):
        return False
    has_amounts = any(other.numbers is not None and other.is_called(names.AMOUNT) for other in claims.unused)
    is_small_count = np.median(column.filled) <= 2
    return column.numbers is None or (has_amounts and not is_small_count)


def _settle_amounts(claims: Section, identifiers: list[SampleColumn]) -> Floats | None:
    """Settle the columns that add up to the amount, and return their sum in each row."""
    numeric = [
        column
        for column in claims.unused
        if column.numbers is not None
        and column not in identifiers + date_columns(claims)
        and not column.is_called(names.IDENTIFIER)
    ]
    money = [
        column
        for column in numeric
        if column.is_called(names.AMOUNT, names.RESERVE, names.TOTAL) and not column.is_called(names.INSURED)
    ]
    money = money or [column for column in numeric if not column.within(-100, 100) and not column.may_be_years]
    if not money:
        return None
    reserves = [column for column in money if column.is_called(names.RESERVE)]
    candidates = [column for column in money if column not in reserves] or reserves
    # Beside its change, the outstanding reserve says the same again.
    reserves = [column for column in reserves if column.is_called(names.MOVEMENT)] or reserves
    largest = max(candidates, key=lambda column: (column.is_called(names.TOTAL), column.filled.sum()))
    is_sum_of_others = len(money) > 2 and np.allclose(2 * largest.filled, row_sums(money), atol=0.05)
    if largest.is_called(names.TOTAL) or is_sum_of_others:
        chosen = [largest]
    else:
        chosen = list(dict.fromkeys([largest, *reserves]))
        if len(candidates) > 1:
            claims.questions.append(
                f"Which of {listed(column.name for column in money)} add up to a claim's amount? Check `claims.amount`."
            )
    claims.use("amount", chosen, "paid and reserve add up" if len(chosen) > 1 else "it holds the amounts")
    return row_sums(chosen)


def _settle_payments(claims: Section, join: Join, keys: RowKeys, claim_numbers: list[SampleColumn]) -> np.ndarray:
    """Settle the claims' `id`, where a claim has several rows. Return the number of each row's claim."""
    rows = claims.sample.rows
    claim_number = next((column for column in claim_numbers if column not in join.claims), None)
    if claim_number and count_combinations([claim_number, *join.claims]) < rows:
        claims.use("id", claim_number, "it repeats, so a claim has several rows")
        claim_of_row, _ = pd.MultiIndex.from_arrays([claim_number.codes, keys.claims]).factorize()
        return claim_of_row
    loss_date = claims.column_for("date")
    if loss_date and count_combinations([*join.claims, loss_date]) < 0.9 * rows:
        claims.questions.append(
            "Is each row of the claims a payment? Many repeat a policy and a date. If so, give `claims.id`: the claim "
            f"number, or else [{loss_date.name}]."
        )
    return np.arange(rows)


def _find_join(claims: Section, policies: Section, claim_numbers: list[SampleColumn]) -> Join | None:
    """Find the best pair of key columns, and add pairs of like names while they help to make the policies unique."""
    claim_codes = [column for column in claims.unused if column.may_be_code]
    policy_codes = [column for column in policies.unused if column.may_be_code]
    policy_keys = [column for column in policy_codes if _may_be_policy_key(column, claim_codes)]
    sampled = policies.sample.share
    ranks = {}
    for of_claims, of_policies in product(claim_codes, policy_keys):
        share = Join([of_claims], [of_policies]).matched_share()
        if share > 0.2 * sampled:
            # Two serial numbers match by chance, so a claim's own number comes last, and like names first.
            likeness = round(_name_likeness(of_claims, of_policies), 1)
            ranks[of_claims, of_policies] = (of_claims not in claim_numbers, likeness, of_policies.distinct, share)
    if not ranks:
        return None
    of_claims, of_policies = max(ranks, key=lambda pair: ranks[pair])
    join = Join([of_claims], [of_policies])

    for of_claims, of_policies in product(claim_codes, policy_codes):
        if _name_likeness(of_claims, of_policies) <= 0.75 or of_claims in join.claims or of_policies in join.policies:
            continue
        longer = Join([*join.claims, of_claims], [*join.policies, of_policies])
        halfway_to_unique = (count_combinations(join.policies) + policies.sample.rows) / 2
        if (
            count_combinations(longer.policies) > halfway_to_unique
            and not of_policies.may_be_years
            and longer.matched_share() > 0.9 * sampled * join.matched_share()
        ):
            join = longer
    return join


def _may_be_policy_key(column: SampleColumn, claim_codes: list[SampleColumn]) -> bool:
    if column.distinct <= 0.02 * len(column.codes) or column.holds_only_dates:
        return False
    is_in_claims = any(_name_likeness(other, column) > 0.9 for other in claim_codes)
    return is_in_claims or is_identifier(column) or column.is_called(names.IDENTIFIER)


def _name_likeness(first: SampleColumn, second: SampleColumn) -> float:
    """Compare two columns' names, from 0 to 1."""
    return SequenceMatcher(None, header_key(first.name), header_key(second.name)).ratio()


def _key_texts(key: list[SampleColumn]) -> "pd.Series[str]":
    texts = key[0].as_key
    for column in key[1:]:
        texts = texts + "|" + column.as_key
    return texts
