"""Look for signs of a faulty extract. None of these checks changes a row."""

from datetime import timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from tariff_models.dates import as_time
from tariff_models.errors import listed
from tariff_models.estimation.results import Z_95
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.ingest.breaks import check_for_break
from tariff_pipeline.ingest.check_names import data_checks
from tariff_pipeline.ingest.entries import Entries
from tariff_pipeline.review import Review

LARGEST_USUAL_JUMP = 1.5  # In volume, from one year to the next.
STANDARD_ERRORS_OF_CHANCE = 4
FEWEST_EXPECTED_CLAIMS = 15  # Below this, a year may have none by chance.
THIN_LEVEL = 0.005  # Of a year's weight. Such levels come and go by chance.
USUAL_SHARE_IN_NEW_BANDS = 0.1  # The narrow bands of `bands: auto` fill and empty as a book ages.
MOST_EXAMPLES = 10
# Each has a statement of its name in sql/checks/rows.sql.
ROW_CHECKS = {
    "repeated_keys": "policy rows repeat a key at the same time. Each counts in full, so remove any that are copies.",
    "claims_without_policy": "claims have no policy, and were set aside.",
    "claims_without_exposure": "rows have claims but no exposure. They count against the rest of their cell.",
    "amounts_without_counts": "rows have a claim amount but no claim count, which distorts severity.",
}


def check_data(entries: Entries, review: Review, cells: pd.DataFrame, any_lack_weight: bool) -> list[Finding]:
    """Run those checks of rows and of years that the review has.

    `any_lack_weight` says whether the sums showed claims without exposure; if not, a pass over the rows is saved.
    """
    findings = []
    for name in data_checks(review):
        if name in ROW_CHECKS:
            known_clean = name == "claims_without_exposure" and not any_lack_weight
            findings.append(_check_rows(entries, name, cells, known_clean))
        elif name == "levels_by_year":
            findings.append(_levels_by_year(cells, review))
        elif name == "volume_by_year":
            findings.append(_volume_by_year(cells, review, entries.plan.last_year))
        elif name == "break_in_time":
            findings.append(check_for_break(entries, int(cells["rows"].sum())))
    return findings


def check_review_year(cells: pd.DataFrame, year: int) -> Finding:
    """Stop a late extract: it lacks the year, or has only the ends of earlier policies in it, without their claims."""
    weight = next(name for name in ("exposure", "premium", "claim_count") if name in cells)
    claims = "claim_count" if "claim_count" in cells else "claim_amount"
    this_year, other_years = cells[cells["year"] == year], cells[cells["year"] != year]
    problem = None
    if not this_year[weight].sum() > 0:
        problem = f"has no {weight.replace('_', ' ')}: the data ends in {cells['year'].max()}"
    elif not this_year[claims].any() and np.count_nonzero(other_years[claims]):
        other_claims = other_years[claims].sum() if claims == "claim_count" else np.count_nonzero(other_years[claims])
        if other_claims * this_year[weight].sum() > FEWEST_EXPECTED_CLAIMS * other_years[weight].sum():
            problem = "has policies but no claims at all that were known at the valuation date"
    message = f"The review year {year} {problem}. Wait for that year's extract, or give an earlier --year."
    return Finding("review_year", not problem, message if problem else f"The data reaches {year}.", stops=True)


def _check_rows(entries: Entries, name: str, cells: pd.DataFrame, known_clean: bool) -> Finding:
    faulty = [] if known_clean else entries.rows(f"checks/rows.{name}")
    count = faulty[0]["rows"] if faulty else 0
    size, among = count, "rows" if name == "repeated_keys" else "claim_count"
    if faulty and faulty[0]["amount"]:
        size, among = faulty[0]["amount"], "claim_amount"
    return Finding(
        name,
        passed=not faulty,
        message=f"{count:,} {ROW_CHECKS[name]}" if faulty else "None found.",
        examples=[f"{row['path']}, line {row['line']}: {row['detail']}" for row in faulty],
        share=min(size / (abs(cells[among].sum()) or 1), 1.0) if among in cells else None,
    )


def _levels_by_year(cells: pd.DataFrame, review: Review) -> Finding:
    year_codes, years = pd.factorize(cells["year"], sort=True)
    weight = cells["exposure" if "exposure" in cells else "rows"].clip(lower=1e-9)
    changes = []  # Each with the weight that it puts at stake.
    for name in review.factors:
        levels = cells[name].cat.categories
        places = year_codes * len(levels) + cells[name].cat.codes.to_numpy()
        by_year = np.bincount(places, weight, len(years) * len(levels)).reshape(len(years), -1)
        usual_share = USUAL_SHARE_IN_NEW_BANDS if name in review.auto_banded else 0
        for year, (before, now) in zip(years[1:], pairwise(by_year), strict=True):
            for verb, present, other in (("appear", now, before), ("vanish", before, now)):
                changed = present * (other == 0)
                if changed.sum() > usual_share * present.sum():
                    at_stake = changed[changed > THIN_LEVEL * present.sum()].sum()
                    changes.append((at_stake, f"{listed(levels[changed > 0])} of {name!r} {verb} in {year}"))
    if not changes:
        return Finding("levels_by_year", passed=True, message="No level appears or vanishes between years.")
    at_stake, largest = max(changes, key=lambda change: change[0])
    message = f"Levels appear or vanish between years: {largest}. If a code was renamed, join the two with `groups`."
    examples = [text for _, text in changes[:MOST_EXAMPLES]]
    return Finding("levels_by_year", False, message, examples, share=float(at_stake / weight.sum()))


def _volume_by_year(cells: pd.DataFrame, review: Review, last_year: int) -> Finding:
    totals = cells.groupby("year")[["rows", *review.measures]].sum()
    totals = totals.reindex(range(int(totals.index.min()), last_year + 1), fill_value=0)
    year_start = last_year + review.policies.months_late / 12
    valuation, remedy = review.valuation_date(last_year), "Check that the year is complete, and its exposure earned."
    if (share_of_year := as_time(valuation + timedelta(days=1)) - year_start) < 0.995:
        totals = totals.astype(float)
        totals.loc[last_year, review.measures] /= max(share_of_year, 1 / 365)
        remedy = f"{last_year} is scaled up to a whole year. Check that its exposure is only that up to {valuation}."
    examples, largest_share = [], 0.0
    has_frequency = {"exposure", "claim_count"} <= set(totals)
    for measure in ("exposure" if "exposure" in totals else "rows", "claim_count"):
        if measure not in totals:
            continue
        for year, (before, now) in zip(totals.index[1:], pairwise(totals[measure]), strict=True):
            jump = abs(now - before)
            by_chance = measure == "claim_count" and jump <= STANDARD_ERRORS_OF_CHANCE * (now + before) ** 0.5
            if max(before, now) > LARGEST_USUAL_JUMP * min(before, now) and not by_chance:
                examples.append(f"{measure} goes from {before:,.0f} in {year - 1} to {now:,.0f} in {year}")
                share = _claims_out_of_step(totals, year) if has_frequency else jump / totals[measure].sum()
                largest_share = max(largest_share, share)
    message = "Volume moves evenly over the years."
    if examples:
        message = f"Volume jumps: {examples[0]}. {remedy if largest_share else 'The claims move with the exposure.'}"
    return Finding("volume_by_year", not examples, message, examples, share=float(largest_share))


def _claims_out_of_step(totals: pd.DataFrame, year: int) -> float:
    """The share of all claims by which a year departs from the frequency of the year before, beyond chance."""
    both = totals.loc[[year - 1, year]]
    claims, part = both["claim_count"].sum(), both["exposure"][year] / (both["exposure"].sum() or 1)
    if not 0 < part < 1:  # A year is missing, so there is no frequency to compare.
        return float(abs(claims) / (totals["claim_count"].sum() or 1))
    gap = abs(both["claim_count"][year] - claims * part) - Z_95 * (abs(claims) * part * (1 - part)) ** 0.5
    return float(max(gap, 0) / max(part, 1 - part) / (totals["claim_count"].sum() or 1))
