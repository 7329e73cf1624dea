"""Keys, years, and how a table of claims joins the policies."""

from datetime import date
from difflib import SequenceMatcher
from functools import reduce

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, totals
from tariff_models.errors import listed
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import Section
from tariff_pipeline.draft.perils import settle_claim_types, settle_cover_rows, settle_premiums
from tariff_pipeline.draft.sample import SampleColumn, distinct_rows
from tariff_pipeline.ingest.ledgers import CLAIM_NUMBER
from tariff_pipeline.reading.formats.table import header_key

MOST_ORPHANS = 0.01


def is_identifier(column: SampleColumn) -> bool:
    rows, is_code = len(column.codes), column.numbers is None or column.is_whole
    if not is_code or column.is_called(f"{names.INSURED}|{names.AMOUNT}|{names.PREMIUM}"):
        return False
    if column.is_called(names.IDENTIFIER) and not column.is_called(names.CODE):
        return column.distinct > 0.1 * rows or column.is_called("polic|contract|customer|client|member")
    unique = 0.95 if column.numbers is not None else 0.5
    return column.distinct > max(unique * rows, 30) and (column.dates is None or column.numbers is not None)


def settle_key(policies: Section) -> None:
    """Without a table of claims, a key only keeps a policy's rows in one fold."""
    if found := [c for c in policies.free if is_identifier(c) and c.is_called(names.IDENTIFIER)]:
        key = [max(found, key=lambda c: (c.is_called("pol|contract"), c.distinct))]
        for other in (
            c for c in policies.free if c not in key and c.is_called(names.IDENTIFIER) and not c.is_called(names.COUNT)
        ):
            if distinct_rows([*key, other]) > max(distinct_rows(key), 0.99 * policies.sample.rows):
                key.append(other)
        policies.take("key", key, "it identifies the policy")


def settle_year(policies: Section) -> int:
    """Returns the number of years."""
    if start := policies.column("start"):
        return 1 if start.dates is None else int(start.dates.dt.year.max() - start.dates.dt.year.quantile(0.001) + 2)
    key = [column for column, role in policies.used.items() if role == "key"]
    for column in (c for c in policies.free if not c.is_called(f"{names.NOT_EXPERIENCE}|{names.CLAIM}")):
        if not (column.is_whole and column.distinct <= 40):
            if column.dates is not None and column.numbers is None and column.is_called(names.YEAR):
                policies.take("year", column, "its name")
                return int(column.dates.dt.year.nunique())
            continue
        low, high, sizes = int(column.filled.min()), int(column.filled.max()), np.bincount(column.codes)
        # A policy is seen once in each period, and the book is of a like size in each. An age is neither.
        once = bool(key) and distinct_rows(key) < 0.95 * policies.sample.rows < distinct_rows([*key, column])
        even = sizes.min() > 0.5 * sizes.max()
        if column.within(1950, 2100) and (column.is_called(names.YEAR) or (once and even)):
            policies.take("year", column, "it holds calendar years")
            return high - low + 1
        if (
            low in (0, 1)
            and 1 < column.distinct == high - low + 1
            and even
            and (column.is_called(names.PERIOD) or (once and column.distinct > 2))
        ):
            why = f"it counts periods, and its last is called {date.today().year - 1}"
            policies.take_derived("year", [column], f"{quoted(column.name)} + {date.today().year - 1 - high}", why)
            return column.distinct
    return 1


def settle_claims_table(claims: Section, policies: Section) -> tuple[Floats, Floats | None]:
    """Returns the number of claims of each policy row, and the claims' amounts."""
    _settle_dates(claims)
    numbered = [c for c in claims.free if CLAIM_NUMBER.search(header_key(c.name))]
    own, theirs = _join(claims, policies, numbered)
    amounts = _settle_amounts(claims, own + numbered)
    if not own:
        claims.keys["key"] = None, "see the question"
        claims.questions.append(
            "Which column joins a claim to its policy? None matches. Give `claims.key` and `policies.key`."
        )
        return np.zeros(policies.sample.rows), amounts
    left, right = _texts(own), _texts(theirs)
    joined = left.isin(right).to_numpy()
    claims.take("key", own, f"{joined.mean():.0%} of the claims match a policy that was sampled")
    policies.take("key", theirs, "the claims' key matches it")
    rows = np.arange(len(left))
    if (numbered := [c for c in numbered if c not in own]) and distinct_rows([numbered[0], *own]) < claims.sample.rows:
        claims.take("id", numbered[0], "it repeats, so the rows are payments")
        rows = pd.MultiIndex.from_arrays([numbered[0].codes, left]).factorize()[0]
    elif (day := claims.column("date")) and distinct_rows([*own, day]) < 0.9 * claims.sample.rows:
        claims.questions.append(
            "Is each row of the claims a payment? Many repeat a policy and a date. If so, give `claims.id`: the claim "
            f"number, or else [{day.name}]."
        )
    settle_claim_types(claims, policies, amounts, rows)
    settle_premiums(policies, (left, right))
    settle_cover_rows(policies, (left, right))
    per_key = left[~pd.Series(rows).duplicated().to_numpy()].value_counts() / right.value_counts()
    sizes = None if amounts is None else totals(rows, amounts, rows.max() + 1)
    return right.map(per_key).fillna(0).to_numpy(float), sizes


def _settle_dates(claims: Section) -> None:
    dates = [c for c in claims.free if c.dates is not None and (c.numbers is None or c.is_called("date|dat$|datum"))]
    if dates:
        # The loss comes before its report and its payments.
        first = min(
            dates,
            key=lambda c: (
                not c.is_called(names.LOSS_DATE),
                c.is_called(names.OTHER_DATE),
                c.dates is not None and c.dates.mean(),
            ),
        )
        claims.take("date", first, "the date of loss")
    elif years := [c for c in claims.free if c.within(1950, 2100) and c.is_called(names.YEAR)]:
        claims.take("year", years[0], "its name")


def _settle_amounts(claims: Section, taken: list[SampleColumn]) -> Floats | None:
    numeric = [c for c in claims.free if c.numbers is not None and c not in taken and not c.is_called(names.IDENTIFIER)]
    money = [
        c
        for c in numeric
        if c.is_called(f"{names.AMOUNT}|{names.RESERVE}|{names.TOTAL}") and not c.is_called(names.INSURED)
    ]
    money = money or [c for c in numeric if not c.within(-100, 100) and not c.within(1950, 2100)]
    if not money:
        return None
    reserves = [c for c in money if c.is_called(names.RESERVE)]
    rest = [c for c in money if c not in reserves] or reserves
    largest = max(rest, key=lambda c: (c.is_called(names.TOTAL), c.filled.sum()))
    is_sum = len(money) > 2 and np.allclose(2 * largest.filled, np.sum([c.filled for c in money], axis=0), atol=0.05)
    chosen = [largest] if largest.is_called(names.TOTAL) or is_sum else list(dict.fromkeys([largest, *reserves]))
    if len(rest) > 1 and not (largest.is_called(names.TOTAL) or is_sum):
        claims.questions.append(
            f"Which of {listed(c.name for c in money)} add up to a claim's amount? Check `claims.amount`."
        )
    claims.take("amount", chosen, "paid and reserve add up" if len(chosen) > 1 else "it holds the amounts")
    return np.asarray(np.sum([c.filled for c in chosen], axis=0))


def _join(
    claims: Section, policies: Section, numbered: list[SampleColumn]
) -> tuple[list[SampleColumn], list[SampleColumn]]:
    """The claims' key and the policies'. It gains columns for as long as they help to make the policies unique."""

    def likeness(a: SampleColumn, b: SampleColumn) -> float:
        return SequenceMatcher(None, header_key(a.name), header_key(b.name)).ratio()

    def matched(own: list[SampleColumn], theirs: list[SampleColumn]) -> float:
        return float(_texts(own).isin(_texts(theirs)).mean())

    codes = [[c for c in own.free if c.numbers is None or c.is_whole] for own in (claims, policies)]
    keys = [
        p
        for p in codes[1]
        if p.distinct > 0.02 * policies.sample.rows
        and (is_identifier(p) or p.is_called(names.IDENTIFIER) or any(likeness(c, p) > 0.9 for c in codes[0]))
    ]
    keys = [p for p in keys if p.dates is None or p.numbers is not None]
    # Two serial numbers match by chance, so a claim's own number comes last, and like names first.
    pairs = [
        (c not in numbered, round(likeness(c, p), 1), p.distinct, share, c, p)
        for c in codes[0]
        for p in keys
        if (share := matched([c], [p])) > 0.2 * policies.sample.share
    ]
    if not pairs:
        return [], []
    first, second = max(pairs, key=lambda pair: pair[:4])[4:]
    own, theirs = [first], [second]
    for c, p in (
        (c, p) for c in codes[0] for p in codes[1] if likeness(c, p) > 0.75 and c not in own and p not in theirs
    ):
        helps = distinct_rows([*theirs, p]) > (distinct_rows(theirs) + policies.sample.rows) / 2
        if (
            helps
            and not p.within(1950, 2100)
            and matched([*own, c], [*theirs, p]) > 0.9 * policies.sample.share * matched(own, theirs)
        ):
            own.append(c)
            theirs.append(p)
    return own, theirs


def _texts(key: list[SampleColumn]) -> "pd.Series[str]":
    return reduce(lambda a, b: a + "|" + b, (column.as_key for column in key))


def ask_about_orphans(claims: Section, policies: Section) -> None:
    """Claims without a policy would stop the run, and may mean that the extracts do not belong together."""
    own, theirs = ([c for c, role in section.used.items() if role == "key"] for section in (claims, policies))
    if not own:
        return
    left, right, when = _texts(own), _texts(theirs), _years(claims.column("date") or claims.column("year"))
    joined, inside = left.isin(right).to_numpy(), np.ones(len(left), dtype=bool)
    if when is not None and (years := _years(policies.column("year"))) is not None and years.min() > 1900:
        joined = pd.MultiIndex.from_arrays([left, when]).isin(pd.MultiIndex.from_arrays([right, years]))
        inside = ((when >= years.min()) & (when <= years.max())).to_numpy()
    # In a sample of the policies, only as many claims can match.
    share = policies.sample.share
    if inside.any() and (lost := 1 - joined[inside].mean() / share) > (MOST_ORPHANS if share == 1 else 0.1):
        # The limit holds for each peril, and a thin one may lose twice the share.
        claims.questions.append(
            f"{lost:.0%} of the claims have no policy{' in their year' * (when is not None)}. Do they belong to "
            f"policies outside this extract? If so, set `max_rejected: {min(np.ceil(lost * 25) / 10, 1):g}` to leave "
            "them out; if not, correct the keys."
        )


def _years(column: SampleColumn | None) -> "pd.Series[float] | None":
    if column is None:
        return None
    return pd.Series(column.numbers) if column.dates is None else column.dates.dt.year.astype(float)
