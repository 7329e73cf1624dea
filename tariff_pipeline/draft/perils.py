"""Perils from a column of claim types, and each peril's premium and cover."""

import re
from collections.abc import Container, Iterable
from os.path import commonprefix
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, Mask, totals
from tariff_models.errors import listed
from tariff_pipeline.database import literal
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import PerilOutline, Section, Setting
from tariff_pipeline.draft.sample import SampleColumn, row_sums
from tariff_pipeline.review.expressions import parse_expression
from tariff_pipeline.review.section import spelling_key
from tariff_pipeline.storage.files import is_file_name

FEWEST_CLAIMS = 50  # For a tariff of a peril's own.
MOST_TYPES = 40
MOST_PERILS = 10
FEWEST_SHARED_LETTERS = 3  # Between the names of a peril and of its premium.


class RowKeys(NamedTuple):
    """The policy's key in each row of the claims, and in each row of the policies."""

    claims: "pd.Series[str]"
    policies: "pd.Series[str]"


def peril_name(text: str, taken: Container[str] = (), without: str = "") -> str:
    """Make a text into a name that no peril has yet. `without` is a pattern of words that say nothing of the peril."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text).lower())
    telling_words = [word for word in words if not (without and re.search(without, word))]
    stem = "_".join(telling_words or words)[:40].strip("_")
    if not is_file_name(stem) or stem == "note":
        stem = f"peril_{stem}".strip("_")
    name, number = stem, 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    return name


def settle_claim_types(claims: Section, policies: Section, amounts: Floats | None, claim_of_row: np.ndarray) -> None:
    """Make perils of the claim types in a column, if there is one. Types too rare for a tariff of their own share one.

    `amounts` are those of the claims' rows, and `claim_of_row` numbers the claim that each belongs to.
    """
    candidates = [
        column
        for column in claims.unused
        if 1 < column.distinct <= MOST_TYPES and column.dates is None and _evidence_of_types(column)
    ]
    if not candidates:
        return
    column = max(candidates, key=_evidence_of_types)
    type_of_value, type_names = pd.factorize(np.array([spelling_key(value) for value in column.values]))
    type_of_row = type_of_value[column.codes]
    counts = np.array([len(np.unique(claim_of_row[type_of_row == code])) for code in range(len(type_names))])
    large = [code for code in np.argsort(-counts, kind="stable") if counts[code] >= FEWEST_CLAIMS and type_names[code]]
    large = large[:MOST_PERILS]
    if 0 < counts.sum() - counts[large].sum() < FEWEST_CLAIMS:
        large = large[:-1]  # The rest would be too small alone.
    has_rest = counts.sum() > counts[large].sum()
    if len(large) + has_rest < 2:
        return

    def add_peril(claim_type: str, where: str, rows: Mask) -> None:
        sizes = None if amounts is None else totals(claim_of_row[rows], amounts[rows], claim_of_row.max() + 1)
        settings = {"where": Setting(where, f"{len(np.unique(claim_of_row[rows])):,} claims")}
        name = peril_name(claim_type, taken=policies.perils)
        policies.perils[name] = PerilOutline(settings, amounts=sizes, claim_rows=rows, claim_type=claim_type)

    for code in large:
        add_peril(type_names[code], _is_among(column, column.values[type_of_value == code]), type_of_row == code)
    if has_rest:
        large_values = ", ".join(map(literal, column.values[np.isin(type_of_value, large)]))
        where = f"{_sql_name(column.name)} NOT IN ({large_values}) OR {_sql_name(column.name)} IS NULL"
        add_peril("rest", where, ~np.isin(type_of_row, large))


def settle_premiums(policies: Section, keys: RowKeys | None) -> None:
    """Give each peril the premium columns that are named after it, and its `covered` if only some rows pay them.

    There are no `keys` where the policies hold their claims themselves.
    """
    total = policies.column_for("premium")
    premiums = [
        column
        for column in policies.unused + policies.columns_for("premium")
        if column.numbers is not None and column.is_called(names.PREMIUM)
    ]
    for name, peril in policies.perils.items():
        peril.premiums = [column for column in premiums if _peril_of_premium(column, policies.perils) == name]
        if not peril.premiums:
            continue
        if total in peril.premiums:  # The largest premium is then no total.
            del policies.settings["premium"]
        premium = policies.add_sum(f"premium_{name}", peril.premiums, "the parts of its premium")
        peril.settings["premium"] = Setting(premium)
        pays = row_sums(peril.premiums) != 0
        claim_is_covered = pays[np.asarray(peril.counts) > 0] if keys is None else _claims_covered(pays, peril, keys)
        if pays.mean() < 0.98 and claim_is_covered.size and claim_is_covered.mean() > max(pays.mean(), 0.7):
            reason = f"{pays.mean():.0%} of the rows pay for it, and have {claim_is_covered.mean():.0%} of its claims"
            peril.settings["covered"] = Setting(f"{_sql_name(premium)} <> 0", reason)


def settle_cover_rows(policies: Section, keys: RowKeys) -> None:
    """Settle each peril's `covered` and premium, where a policy has a row for each of its covers."""
    for column in policies.unused:
        values_by_peril = _values_naming_covers(column, policies, keys)
        if not values_by_peril:
            continue
        policies.roles[column] = "perils"
        total = policies.settings.get("premium")
        for name, is_of_peril in values_by_peril.items():
            peril = policies.perils[name]
            condition = _is_among(column, column.values[is_of_peril])
            peril.settings["covered"] = Setting(condition, "each cover has its own row")
            if total and "premium" not in peril.settings:
                expression = f"CASE WHEN {condition} THEN {_sql_name(total.value)} ELSE 0 END"
                premium = policies.add_derived(f"premium_{name}", expression, "that of its own rows")
                peril.settings["premium"] = Setting(premium)
        if others := [name for name in policies.perils if name not in values_by_peril]:
            policies.ask(f"Which values of {column.name!r} cover {listed(others)}? Give each its `covered`.")
        return


def _values_naming_covers(column: SampleColumn, policies: Section, keys: RowKeys) -> dict[str, Mask]:
    """Mark, for each peril, the column's values that name it. The result is empty unless the column lists covers.

    It does if it holds several of the claim types, and each type's claims are on policies with such a row.
    """
    if not 1 < column.distinct <= MOST_TYPES:
        return {}
    spellings = np.array([spelling_key(value) for value in column.values])
    values_by_peril = {}
    for name, peril in policies.perils.items():
        if peril.claim_type in spellings:
            values_by_peril[name] = spellings == peril.claim_type
            claim_is_covered = _claims_covered(values_by_peril[name][column.codes], peril, keys)
            if not (claim_is_covered.size and claim_is_covered.mean() > 0.9):
                return {}
    return values_by_peril if len(values_by_peril) > 1 else {}


def _claims_covered(row_has_cover: Mask, peril: PerilOutline, keys: RowKeys) -> Mask:
    """For each of a peril's claims whose policy is known, say whether any row of that policy has the cover."""
    policy_has_cover = pd.Series(row_has_cover, keys.policies).groupby(level=0, sort=False).max()
    return np.asarray(keys.claims[np.asarray(peril.claim_rows)].map(policy_has_cover).dropna(), bool)


def _evidence_of_types(column: SampleColumn) -> int:
    """Score a column of claim types: 2 for a fitting name, and 1 for several values that name perils."""
    perils_named = column.values.str.lower().str.contains(names.PERIL_VALUES).sum()
    return (2 if column.is_called(names.PERIL) else 0) + (1 if perils_named >= 2 else 0)


def _peril_of_premium(premium: SampleColumn, perils: Iterable[str]) -> str | None:
    """Return the peril whose name begins most like the premium's, if they are alike enough."""
    subject = peril_name(premium.name, without=f"{names.PREMIUM}|^(earned|written|net|gross)$")
    shared_letters = {peril: len(commonprefix([peril, subject])) for peril in perils}  # noqa: RUF071
    closest = max(shared_letters, key=lambda peril: shared_letters[peril])
    return closest if shared_letters[closest] >= FEWEST_SHARED_LETTERS else None


def _is_among(column: SampleColumn, values: Iterable[str]) -> str:
    """Write the condition that a column has one of some values."""
    texts = [literal(value) for value in values]
    if len(texts) == 1:
        return f"{_sql_name(column.name)} = {texts[0]}"
    return f"{_sql_name(column.name)} IN ({', '.join(texts)})"


def _sql_name(column: str) -> str:
    """Write a column's name, in quotes only where SQL needs them."""
    try:
        is_plain = column.isidentifier() and [
            reference.column for reference in parse_expression(column).references
        ] == [column]
    except ValueError:
        is_plain = False
    return column if is_plain else quoted(column)
