"""How a claim finds its policy: by which key, and by which date or year."""

from datetime import date
from difflib import SequenceMatcher
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_pipeline.draft import names
from tariff_pipeline.draft.amounts import is_called_money
from tariff_pipeline.draft.keys import is_claim_number, is_identifier
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.perils import RowKeys
from tariff_pipeline.draft.sample import SampleColumn, count_combinations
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

    def extended(self, other: "Join") -> "Join":
        return Join(self.claims + other.claims, self.policies + other.policies)

    @property
    def is_named(self) -> bool:
        """Whether the first columns have like names, or are both named for the policy."""
        pair = self.claims[0], self.policies[0]
        return _name_likeness(*pair) > 0.75 or all(column.is_called(names.POLICY) for column in pair)


def settle_join(claims: Section, policies: Section) -> RowKeys | None:
    """Settle the key of both tables. Two serial numbers match by chance, so the names must bear a match out."""
    claim_codes = [column for column in claims.unused if column.may_be_code and not is_called_money(column)]
    policy_codes = [column for column in policies.unused if column.may_be_code and not column.holds_only_dates]
    shares = {}
    for of_claims, of_policies in product(claim_codes, policy_codes):
        is_key = is_identifier(of_policies) or of_policies.is_called(names.IDENTIFIER)
        if of_policies.distinct > 0.02 * policies.sample.rows and (
            is_key or _name_likeness(of_claims, of_policies) > 0.9
        ):
            shares[of_claims, of_policies] = Join([of_claims], [of_policies]).matched_share()
    joins = [Join([pair[0]], [pair[1]]) for pair, share in shares.items() if share > 0.2 * policies.sample.share]
    if not joins:
        claims.settings["key"] = Setting(None, "see the question")
        claims.ask("Which column joins a claim to its policy? None matches. Give `claims.key` and `policies.key`.")
        return None
    joins.sort(
        key=lambda join: (
            is_claim_number(join.claims[0]),
            not join.is_named,
            not join.claims[0].is_called(names.POLICY),
            -join.policies[0].distinct,
            -join.claims[0].distinct,
        )
    )
    first = joins[0]
    # A claim's or a row's number is no rival. Nor is a pair that leads to the same policies, as a customer's does.
    paired = [
        column
        for join in joins[1:]
        if join.is_named and first.extended(join).matched_share() > 0.9 * first.matched_share()
        for column in join.claims + join.policies
    ]
    has_rival = any(
        join.matched_share() >= first.matched_share() and join.claims[0].distinct > 0.5 * first.claims[0].distinct
        for join in joins[1:]
        if not any(
            is_claim_number(column) or column.is_called(names.ROW) or column in paired
            for column in set(join.claims + join.policies) - set(first.claims + first.policies)
        )
    )
    choices = {
        f"the claims' {join.claims[0].name!r} and the policies' {join.policies[0].name!r}": join for join in joins
    }
    join, reason = claims.choose("Which columns join a claim to its policy?", choices, first.is_named and not has_rival)

    # Further pairs of like names are added while they help to make the policies unique.
    for of_claims, of_policies in product(claim_codes, policy_codes):
        if _name_likeness(of_claims, of_policies) <= 0.75 or of_claims in join.claims or of_policies in join.policies:
            continue
        longer = join.extended(Join([of_claims], [of_policies]))
        halfway_to_unique = (count_combinations(join.policies) + policies.sample.rows) / 2
        if (
            count_combinations(longer.policies) > halfway_to_unique
            and not of_policies.holds_periods
            and longer.matched_share() > 0.9 * policies.sample.share * join.matched_share()
        ):
            join = longer
    claims.use("key", join.claims, reason)
    policies.use("key", join.policies, reason and "the claims' key matches it")
    return join.row_keys()


def settle_joining_year(claims: Section, policies: Section, keys: RowKeys) -> None:
    """Settle the year by which a claim finds its cover, and ask about the claims that find none."""
    loss, year = claims.column_for("date", "year"), policies.column_for("year")
    if loss and year and (year.holds_periods or year.dates is not None):
        covered = _share_in_years(keys, _joining_years(claims, policies, keys, loss, year), year)
    else:
        covered = keys.claims.isin(keys.policies).mean()
    # In a sample of the policies, only as many claims can match.
    orphan_share = 1 - covered / policies.sample.share
    if orphan_share > (MOST_ORPHANS if policies.sample.share == 1 else MOST_ORPHANS_IN_SAMPLE):
        # The limit holds for each peril, and a thin one may lose twice the share. So 2.5 times, up to the next tenth.
        choices = {
            "no, so the run stops until the keys are corrected": None,
            "yes, leave them out": min(np.ceil(orphan_share * 25) / 10, 1),
        }
        when = " in their year" if loss and year else ""
        question = f"{orphan_share:.0%} of the claims have no policy{when}. Are they of policies outside this extract?"
        claims.max_rejected, _ = claims.choose(question, choices)


def _joining_years(
    claims: Section, policies: Section, keys: RowKeys, loss: SampleColumn, year: SampleColumn
) -> "pd.Series[float]":
    """Allow for underwriting and fiscal years. Return the year by which each claim joins."""
    is_underwriting = year.is_called(names.UNDERWRITING)
    # A policy is written in the year of its loss, or shortly before.
    written = [
        column
        for column in claims.unused
        if column.holds_periods
        and (loss.years - column.years).between(0, 2).mean() > 0.98
        and (is_underwriting or not column.years.equals(loss.years))
    ]
    written.sort(key=lambda column: -_name_likeness(column, year))
    if written:
        is_same = _name_likeness(written[0], year) == 1 or (
            is_underwriting and written[0].is_called(names.UNDERWRITING)
        )
        choices = {repr(column.name): column for column in [*written, loss]}
        question = f"Which of the claims' columns gives the policies' {year.name!r}?"
        loss, reason = claims.choose(question, choices, is_same)
        if loss in written:
            claims.take_back("date")
            claims.take_back("year")
            claims.use("year", loss, reason)
    # A fiscal year, too, differs from the calendar year of its losses.
    if (loss.dates is None and loss.is_called(names.UNDERWRITING)) or (
        loss in written and (is_underwriting or not _is_fiscal(year))
    ):
        policies.settings["year_basis"] = Setting("underwriting", "a loss may fall after the year of its policy")
    elif is_underwriting:
        claims.ask(
            f"In which year was each claim's policy written? {year.name!r} seems to be an underwriting year, and a "
            "loss may fall in the next. Give `claims.year` with `policies.year_basis: underwriting`, or dates of cover."
        )
    if loss.dates is None or not _is_fiscal(year):
        return loss.years
    years_from = {month: loss.years - (loss.days.dt.month < month) for month in (7, 4, 10, 1, 2, 3, 5, 6, 8, 9, 11, 12)}
    months = sorted(years_from, key=lambda month: -_share_in_years(keys, years_from[month], year, within=False))
    choices_of_month = {date(2000, month, 1).strftime("%B"): month for month in months[:4]}
    month, reason = policies.choose(f"In which month does a year of {year.name!r} begin?", choices_of_month)
    policies.settings["year_starts"] = Setting(month, reason)
    return years_from[month]


def settle_claims_made(claims: Section, policies: Section, keys: RowKeys) -> None:
    """Ask whether the cover is for claims made, where clearly more reports than losses fall within it."""
    start, end, year = (policies.column_for(key) for key in ("start", "end", "year"))
    loss, reported = claims.column_for("date"), claims.column_for("reported")
    if not (loss and reported):
        return

    def share_outside_cover(day: SampleColumn) -> float:
        if not (start and end):
            return 1 - _share_in_years(keys, day.years, year, within=False) if year else 0
        terms = pd.DataFrame({"key": keys.policies, "start": start.days, "end": end.days})
        rows = pd.DataFrame({"key": keys.claims, "day": day.days}).reset_index().merge(terms)
        is_outside = (rows["day"] < rows["start"]) | (rows["day"] > rows["end"])
        return float(is_outside.groupby(rows["index"]).all().mean())

    is_named = any(column.is_called("retro|claims_made") for column in policies.sample.columns)
    if is_named or 2 * share_outside_cover(reported) + MOST_ORPHANS < share_outside_cover(loss):
        choices = {f"{reported.name!r}, as for claims made": reported, f"{loss.name!r}, as for losses occurring": loss}
        day, reason = claims.choose("Which date decides the policy that covers a claim?", choices)
        if day is reported:
            claims.take_back("reported")
            claims.take_back("date")
            claims.use("date", reported, reason)


def _is_fiscal(year: SampleColumn) -> bool:
    """Whether the labels are such as FY2023 or 2022/23."""
    labels = year.values.str.extract(r"^(?:\d\d)(\d\d)[/-](?:\d\d)?(\d\d)$").astype(float)
    return bool(year.values.str.upper().str.startswith("FY").all() or ((labels[1] - labels[0]) % 100 == 1).all())


def _share_in_years(keys: RowKeys, claim_years: "pd.Series[float]", year: SampleColumn, within: bool = True) -> float:
    """Return the share of the claims that have a policy in their year: of those `within` these years, or of all."""
    policy_rows = pd.MultiIndex.from_arrays([keys.policies, year.years])
    has_policy = pd.Series(pd.MultiIndex.from_arrays([keys.claims, claim_years]).isin(policy_rows))
    return float(has_policy[claim_years.between(year.years.min(), year.years.max()) | (not within)].mean())


def _key_texts(key: list[SampleColumn]) -> "pd.Series[str]":
    return sum(("|" + column.as_key for column in key[1:]), start=key[0].as_key)


def _name_likeness(first: SampleColumn, second: SampleColumn) -> float:
    """Compare two columns' names, from 0 to 1."""
    return SequenceMatcher(None, header_key(first.name), header_key(second.name)).ratio()
