"""Perils from a column of claim types, and each peril's premium and cover."""

import re
from collections.abc import Container, Iterable
from itertools import takewhile
from typing import TypeAlias

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, Mask, totals
from tariff_models.errors import listed
from tariff_pipeline.database import literal
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import PerilOutline, Section
from tariff_pipeline.draft.sample import SampleColumn
from tariff_pipeline.review.expressions import parsed
from tariff_pipeline.review.section import spelling_key
from tariff_pipeline.storage.files import is_file_name

FEWEST_CLAIMS, MOST_TYPES, MOST_PERILS = 50, 40, 10
Keys: TypeAlias = "tuple[pd.Series[str], pd.Series[str]]"  # Of a table of claims, and of the policies.


def peril_name(text: str, taken: Container[str], without: str = "") -> str:
    """`without` is a pattern of words that say nothing of the peril."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text).lower())
    name = "_".join([word for word in words if not (without and re.search(without, word))] or words)[:40].strip("_")
    name = name if is_file_name(name) and name != "note" else f"peril_{name}".strip("_")
    return next(own for n in range(1, 999) if (own := name + f"_{n}" * (n > 1)) not in taken)


def settle_claim_types(claims: Section, policies: Section, amounts: Floats | None, claim: np.ndarray) -> None:
    """`claim` numbers each row's claim. Types that are too rare for a tariff of their own share one."""
    found = [c for c in claims.free if 1 < c.distinct <= MOST_TYPES and c.dates is None and _evidence(c)]
    if not found:
        return
    column = max(found, key=_evidence)
    kinds, spelled = pd.factorize(np.array([spelling_key(value) for value in column.values]))
    sizes = np.array([len(np.unique(claim[kinds[column.codes] == kind])) for kind in range(len(spelled))])
    large = [k for k in np.argsort(-sizes, kind="stable") if sizes[k] >= FEWEST_CLAIMS and spelled[k]][:MOST_PERILS]
    if 0 < sizes.sum() - sizes[large].sum() < FEWEST_CLAIMS:
        large = large[:-1]
    has_rest = sizes.sum() > sizes[large].sum()
    if len(large) + has_rest < 2:
        return

    def add(name: str, where: str, rows: Mask) -> None:
        own = None if amounts is None else totals(claim[rows], amounts[rows], claim.max() + 1)
        why = f"{len(np.unique(claim[rows])):,} claims"
        policies.perils[peril_name(name, policies.perils)] = PerilOutline(
            {"where": (where, why)}, own, None, rows, name
        )

    for kind in large:
        add(spelled[kind], _among(column, column.values[kinds == kind]), kinds[column.codes] == kind)
    if has_rest:
        named = ", ".join(map(literal, column.values[np.isin(kinds, large)]))
        where = f"{_sql(column.name)} NOT IN ({named}) OR {_sql(column.name)} IS NULL"
        add("rest", where, ~np.isin(kinds[column.codes], large))


def settle_premiums(policies: Section, keys: "Keys | None") -> None:
    """A peril's premium is named after it."""
    total = policies.column("premium")
    premiums = [c for c in [*policies.free, total] if c and c.numbers is not None and c.is_called(names.PREMIUM)]
    for name, peril in policies.perils.items():
        own = [c for c in premiums if max(policies.perils, key=lambda p: _likeness(p, c)) == name]
        if not (own := [c for c in own if _likeness(name, c) >= 3]):
            continue
        if total in own:  # The largest premium is then no total.
            del policies.keys["premium"]
        column = policies.summed(f"premium_{name}", own, "the parts of its premium")
        peril.keys["premium"], peril.premiums = (column, ""), own
        has = np.sum([c.filled for c in own], axis=0) != 0
        claimed = has[np.asarray(peril.counts) > 0] if keys is None else _claims_on(has, peril, keys)
        if has.mean() < 0.98 and claimed.size and claimed.mean() > max(has.mean(), 0.7):
            why = f"{has.mean():.0%} of the rows pay for it, and have {claimed.mean():.0%} of its claims"
            peril.keys["covered"] = f"{_sql(column)} <> 0", why


def settle_cover_rows(policies: Section, keys: Keys) -> None:
    """A row for each cover: a column holds the claim types, and each type's claims are on policies with such a row."""
    for column in (c for c in policies.free if 1 < c.distinct <= MOST_TYPES):
        spelled = np.array([spelling_key(value) for value in column.values])
        found = {name: spelled == own.claim_type for name, own in policies.perils.items() if own.claim_type in spelled}
        claimed = [_claims_on(own[column.codes], policies.perils[name], keys) for name, own in found.items()]
        if len(found) < 2 or not all(own.size and own.mean() > 0.9 for own in claimed):
            continue
        policies.used[column], total = "perils", policies.keys.get("premium")
        for name, own in found.items():
            peril, condition = policies.perils[name], _among(column, column.values[own])
            peril.keys["covered"] = condition, "each cover has its own row"
            if total and "premium" not in peril.keys:
                part = f"CASE WHEN {condition} THEN {_sql(total[0])} ELSE 0 END"
                peril.keys["premium"] = policies.derived(f"premium_{name}", part, "that of its own rows"), ""
        if others := [name for name in policies.perils if name not in found]:
            policies.questions.append(
                f"Which values of {column.name!r} cover {listed(others)}? Give each its `covered`."
            )
        return


def _claims_on(has: Mask, peril: PerilOutline, keys: Keys) -> Mask:
    """For each of a peril's claims whose policy is known, whether one of that policy's rows is marked."""
    ever = pd.Series(has, keys[1]).groupby(level=0, sort=False).max()
    return np.asarray(keys[0][np.asarray(peril.rows)].map(ever).dropna(), bool)


def _among(column: SampleColumn, values: Iterable[str]) -> str:
    texts = [literal(value) for value in values]
    return f"{_sql(column.name)} " + (f"IN ({', '.join(texts)})" if texts[1:] else f"= {texts[0]}")


def _evidence(column: SampleColumn) -> int:
    named = column.values.str.lower().str.contains(names.PERIL_VALUES.replace("(", "(?:")).sum()
    return 2 * column.is_called(names.PERIL) + bool(named >= 2)


def _likeness(peril: str, premium: SampleColumn) -> int:
    """How many letters their names begin with alike."""
    rest = peril_name(premium.name, (), f"{names.PREMIUM}|^(earned|written|net|gross)$")
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(peril, rest, strict=False)))


def _sql(column: str) -> str:
    """In quotes only where SQL needs them."""
    try:
        plain = column.isidentifier() and [own.column for own in parsed(column).references] == [column]
    except ValueError:
        plain = False
    return column if plain else quoted(column)
