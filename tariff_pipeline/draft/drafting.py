"""Draft a review file from the data, with the reason for each guess and a question for what the data cannot settle."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tariff_models.arrays import Floats
from tariff_pipeline.draft import names
from tariff_pipeline.draft.claims_table import ask_about_orphans, settle_claims_table
from tariff_pipeline.draft.cover_dates import settle_valuation
from tariff_pipeline.draft.experience import find_experience, settle_ledger_valuation
from tariff_pipeline.draft.exposure import settle_exposure
from tariff_pipeline.draft.factors import propose_factors
from tariff_pipeline.draft.keys import settle_key, settle_year
from tariff_pipeline.draft.outcomes import settle_claims
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.perils import settle_premiums
from tariff_pipeline.draft.projection import drop_unusable_dates, settle_projection
from tariff_pipeline.draft.sample import EMPTY_WORDS, SampleColumn, sample_of
from tariff_pipeline.draft.writing import Draft, as_yaml
from tariff_pipeline.ingest.sizes import is_heavy_tail, suggested_cap
from tariff_pipeline.reading.formats.opening import file_options
from tariff_pipeline.storage.files import identifier
from tariff_pipeline.urls import local_path


def draft_review(data: Path, claims: Path | None = None, **options: str) -> str:
    """Return the text of a review file for the policies in `data`, and for a table of `claims` if there is one.

    `options` say how to read the policies, as in a review file.
    """
    for path in filter(None, (data, claims)):
        local_path(path, "A file to draft from")
    policies = _section_of(data, options)
    _settle_premium(policies)
    claims_table = _section_of(claims, {}) if claims else None
    if claims_table:
        counts, amounts = settle_claims_table(claims_table, policies)
        _settle_caps(claims_table, policies, amounts, counts=None)
    else:
        settle_key(policies)
        counts, amounts = settle_claims(policies)
        settle_premiums(policies, keys=None)
        _settle_caps(policies, policies, amounts, counts)
    exposure = settle_exposure(policies, counts)
    settle_year(policies)
    _settle_valuation(policies, claims_table)
    experience = find_experience(policies, claims_table, exposure)
    factors = propose_factors(policies, exposure, counts)
    projection = settle_projection(policies, claims_table, factors, exposure, experience)
    _settle_empty_values(policies, banded=[factor.column for factor in factors if factor.is_banded])
    if claims_table:
        ask_about_orphans(claims_table, policies)
        _settle_empty_values(claims_table)

    stem = re.sub(r"[^A-Za-z0-9]+", "_", data.name.partition(".")[0]).strip("_")
    name = identifier(stem or "review")
    return as_yaml(
        Draft(name, policies, claims_table, factors, experience, projection, has_amounts=amounts is not None)
    )


def _section_of(path: Path, options: dict[str, str]) -> Section:
    """Sample a file, and begin its section with the keys that say how it is read."""
    settings = {"path": path.absolute().as_posix(), **options}
    return Section(sample_of(path, file_options(options)), {key: Setting(value) for key, value in settings.items()})


def _settle_premium(policies: Section) -> None:
    """Use the largest column that is named like a premium, and an earned one before any other."""
    premiums = [
        column
        for column in policies.unused
        if column.numbers is not None and column.is_called(names.PREMIUM) and column.distinct > 2
    ]
    if premiums:
        premium = max(premiums, key=lambda column: (column.is_called("earned"), column.filled.sum()))
        policies.use("premium", premium, "its name")


def _settle_valuation(policies: Section, claims: Section | None) -> None:
    """Take the valuation date from the claims' bookings or reports, or else from their losses."""
    if claims:
        drop_unusable_dates(claims, policies)
    if not (claims and settle_ledger_valuation(policies, claims)):
        loss_date = claims.column_for("date") if claims else None
        settle_valuation(policies, last_claim=loss_date.last_day if loss_date else None)


def _settle_caps(with_claims: Section, policies: Section, amounts: Floats | None, counts: Floats | None) -> None:
    """Propose a cap for each peril that needs one; without perils, in the section that holds the claims."""
    for peril in policies.perils.values():
        if cap := _cap_for(peril.amounts, peril.counts):
            peril.settings["cap"] = cap
    if not policies.perils and (cap := _cap_for(amounts, counts)):
        with_claims.settings["cap"] = cap


def _cap_for(amounts: Floats | None, counts: Floats | None) -> Setting | None:
    """Propose a cap if the claims' sizes have a heavy tail. Without `counts`, each amount is one claim."""
    if amounts is None or not (amounts > 0).any():
        return None
    paid = amounts > 0
    claims = np.ones(np.count_nonzero(paid)) if counts is None else np.maximum(counts[paid], 1)
    sizes = amounts[paid] / claims
    mean = float(np.average(sizes, weights=claims))
    if not is_heavy_tail(float(sizes.max()), mean, float(claims @ sizes**2)):
        return None
    reason = f"the largest claim is {sizes.max() / mean:,.0f} times the average; the excess is spread over all rates"
    return Setting(suggested_cap(mean), reason)


def _settle_empty_values(section: Section, banded: Iterable[SampleColumn] = ()) -> None:
    """List the words among numbers that the run must be told mean nothing.

    A measure, such as an amount, knows no word for nothing. A banded factor knows the usual ones.
    """
    measures = [column for column, role in section.roles.items() if role not in ("key", "id")]
    words = {word for column in measures for word in column.words if word in EMPTY_WORDS}
    words |= {word for column in banded for word in column.words if word not in EMPTY_WORDS}
    if words:
        section.settings["empty_values"] = Setting(sorted(words), "they stand among numbers")
