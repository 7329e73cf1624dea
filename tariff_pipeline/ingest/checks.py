"""Signs of a faulty extract. None of them changes a row."""

from typing import Any

import numpy as np
import pandas as pd

from tariff_models.errors import listed
from tariff_pipeline.database import Database
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.ingest.check_names import data_checks
from tariff_pipeline.review import Review

LARGEST_USUAL_JUMP = 1.5
FEWEST_EXPECTED_CLAIMS = 15
ROW_CHECKS = {
    "repeated_keys": "policy rows repeat a key at the same time. Their claims are shared by exposure.",
    "claims_without_policy": "claims have no policy, and were set aside.",
    "claims_without_exposure": "rows have claims but no exposure. They stay in their cell, unless it has none at all.",
    "amounts_without_counts": "rows have a claim amount but no claim count, which distorts severity.",
}


def check_data(
    database: Database, plan: dict[str, Any], review: Review, cells: pd.DataFrame, bare_rows: int
) -> list[Finding]:
    findings = []
    for name in data_checks(review):
        if name in ROW_CHECKS:
            known_clean = name == "claims_without_exposure" and not bare_rows
            rows = [] if known_clean else database.run(f"checks/{name}", **plan).fetchall()
            examples = [f"{file}, line {line}: {detail}" for _, file, line, detail in rows]
            count, among = rows[0][0] if rows else 0, "rows" if name == "repeated_keys" else "claim_count"
            message = f"{count:,} {ROW_CHECKS[name]}" if rows else "None found."
            findings.append(Finding(name, not rows, message, examples, share=share_of(count, cells, among)))
        elif name == "levels_by_year":
            findings.append(_levels_by_year(cells, list(review.factors)))
        elif name == "volume_by_year":
            findings.append(_volume_by_year(cells, review, plan["last_year"]))
    return findings


def share_of(count: float, cells: pd.DataFrame, among: str) -> float | None:
    return min(count / (cells[among].sum() or 1), 1.0) if among in cells else None


def check_review_year(cells: pd.DataFrame, review: Review, year: int) -> Finding:
    """A late extract lacks the year, or has only the ends of earlier policies in it, without their claims."""
    weight = next(name for name in ("exposure", "premium", "claim_count") if name in cells)
    claims, problem = "claim_count" if "claim_count" in cells else "claim_amount", None
    own, rest = cells[cells["year"] == year], cells[cells["year"] != year]
    if not own[weight].sum() > 0:
        problem = f"has no {weight.replace('_', ' ')}: the data ends in {cells['year'].max()}"
    elif not own[claims].any() and np.count_nonzero(rest[claims]):
        seen = rest[claims].sum() if claims == "claim_count" else np.count_nonzero(rest[claims])
        if seen * own[weight].sum() > FEWEST_EXPECTED_CLAIMS * rest[weight].sum():
            problem = "has policies but no claims at all"
    message = f"The review year {year} {problem}. Wait for that year's extract, or give an earlier --year."
    return Finding("review_year", not problem, message if problem else f"The data reaches {year}.", stops=True)


def _levels_by_year(cells: pd.DataFrame, factors: list[str]) -> Finding:
    examples, (position, years) = [], pd.factorize(cells["year"], sort=True)
    for name in factors:
        occupied = np.zeros((len(years), len(cells[name].cat.categories)), dtype=bool)
        occupied[position, cells[name].cat.codes] = True
        seen = pd.DataFrame(occupied, years, cells[name].cat.categories)
        for (_, before), (year, now) in zip(seen.iterrows(), seen.iloc[1:].iterrows(), strict=False):
            for verb, changed in (("appear", now & ~before), ("vanish", before & ~now)):
                if changed.any():
                    examples.append(f"{listed(seen.columns[changed])} of {name!r} {verb} in {year}")
    message = "Levels appear or vanish between years. If a code was renamed, join the two with `groups`."
    return Finding(
        "levels_by_year", not examples, message if examples else "Every level is there in every year.", examples[:10]
    )


def _volume_by_year(cells: pd.DataFrame, review: Review, last_year: int) -> Finding:
    totals = cells.groupby("year")[["rows", *review.measures]].sum()
    totals = totals.reindex(range(int(totals.index.min()), last_year + 1), fill_value=0)
    examples, shares = [], [0.0]
    for measure in ("exposure" if "exposure" in totals else "rows", "claim_count"):
        values = totals.get(measure, pd.Series())
        for year, before, now in zip(values.index[1:], values, values[1:], strict=False):
            # Small counts jump by chance.
            by_chance = measure == "claim_count" and abs(now - before) <= 4 * (now + before) ** 0.5
            if max(before, now) > LARGEST_USUAL_JUMP * min(before, now) and not by_chance:
                examples.append(f"{measure} goes from {before:,.0f} in {year - 1} to {now:,.0f} in {year}")
                shares.append(abs(now - before) / values.sum())
    message = f"Volume jumps: {''.join(examples[:1])}. Check that the year is complete, and its exposure earned."
    return Finding(
        "volume_by_year",
        not examples,
        message if examples else "Volume moves evenly over the years.",
        examples,
        share=float(max(shares)),
    )
