"""Settle the roles of the extracts' columns, in the order in which each depends on the others."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tariff_models.arrays import Floats
from tariff_pipeline.draft import names
from tariff_pipeline.draft.claim_dates import settle_loss_date
from tariff_pipeline.draft.claims_table import settle_claims_table
from tariff_pipeline.draft.cover_dates import settle_valuation
from tariff_pipeline.draft.experience import find_experience, settle_ledger_valuation
from tariff_pipeline.draft.exposure import settle_exposure, settle_parts_of_years
from tariff_pipeline.draft.factors import propose_factors
from tariff_pipeline.draft.join import settle_claims_made, settle_join, settle_joining_year
from tariff_pipeline.draft.keys import settle_key
from tariff_pipeline.draft.ledger import settle_ledger, settle_repeats_for_claims
from tariff_pipeline.draft.manual import add_factors_of_manual
from tariff_pipeline.draft.outcomes import settle_claims
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.perils import settle_premiums
from tariff_pipeline.draft.projection import drop_unusable_dates, settle_projection
from tariff_pipeline.draft.sample import EMPTY_WORDS, Sample, SampleColumn, sample_of
from tariff_pipeline.draft.writing import Draft
from tariff_pipeline.draft.years import settle_valuations, settle_year
from tariff_pipeline.ingest.sizes import is_heavy_tail, suggested_cap
from tariff_pipeline.reading.formats.opening import file_options
from tariff_pipeline.storage.files import identifier
from tariff_pipeline.urls import local_path


class Extracts:
    """Samples of the policies in `data`, and of a table of `claims` if there is one, with any rate `manual`.

    `options` say how to read the policies, as in a review file.
    """

    def __init__(self, data: Path, claims: Path | None = None, manual: Path | None = None, **options: str) -> None:
        self._manual = manual
        stem = data.name.partition(".")[0]
        if stem.lower() in ("policies", "policy"):  # Every book has such a file, so its folder says more.
            stem = data.absolute().parent.name
        self._name = identifier(re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_") or "review")
        self._tables = [_sampled(path, keys) for path, keys in ((data, options), (claims, {})) if path]
        self._drafts: dict[frozenset[tuple[str, str]], Draft] = {}
        self.share = min(sample.share for sample, _ in self._tables)

    def draft(self, answers: dict[str, str]) -> Draft:
        """Settle every role, given the `answers` to some questions."""
        memo = frozenset(answers.items())
        if memo not in self._drafts:
            questions: dict[str, list[str]] = {}
            sections = [Section(sample, dict(answers), questions, dict(keys)) for sample, keys in self._tables]
            self._drafts[memo] = _draft(self._name, self._manual, *sections)
        return self._drafts[memo]


def _sampled(path: Path, options: dict[str, str]) -> tuple[Sample, dict[str, Setting]]:
    """Sample a file, and give the keys that say how it is read."""
    local_path(path, "A file to draft from")
    settings = {"path": path.absolute(), **options}
    return sample_of(path, file_options(options)), {key: Setting(value) for key, value in settings.items()}


def _draft(name: str, manual: Path | None, policies: Section, claims: Section | None = None) -> Draft:
    _settle_premium(policies)
    counts: Floats = np.zeros(policies.sample.rows)
    amounts, keys = None, None
    if claims:
        settle_loss_date(claims)
        if keys := settle_join(claims, policies):
            counts, amounts = settle_claims_table(claims, policies, keys)
        _settle_caps(claims, policies, amounts, counts=None)
    else:
        settle_key(policies)
        counts, amounts = settle_claims(policies)
        settle_premiums(policies, keys=None)
        _settle_caps(policies, policies, amounts, counts)
    exposure = settle_exposure(policies, counts, has_dates_of_loss=bool(claims and claims.column_for("date")))
    settle_year(policies, holds_claims=not claims)
    settle_valuations(policies)
    if not claims:
        settle_repeats_for_claims(policies, counts)
    settle_parts_of_years(policies)
    settle_ledger(policies)
    if claims and keys:
        settle_claims_made(claims, policies, keys)
    if not (claims and settle_ledger_valuation(policies, claims)):
        settle_valuation(policies, loss=claims.column_for("date") if claims else None)
    if claims and keys:
        settle_joining_year(claims, policies, keys)
        drop_unusable_dates(claims, policies)
    experience = find_experience(policies, claims, exposure)
    factors = propose_factors(policies, exposure, counts)
    if manual:
        add_factors_of_manual(manual, policies, factors)
    if not factors:
        policies.ask("Which columns are rating factors? None was found. List them in `factors`.")
    projection = settle_projection(policies, claims, factors, exposure, experience)
    _settle_empty_values(policies, banded=[factor.column for factor in factors if factor.is_banded])
    if claims:
        _settle_empty_values(claims)
    return Draft(
        name, policies, claims, factors, experience, projection, has_amounts=amounts is not None, manual=manual
    )


def _settle_premium(policies: Section) -> None:
    """Use the largest column that is named like a premium: an earned one first, and last year's last."""
    premiums = [
        column
        for column in policies.unused
        if column.numbers is not None and column.is_called(names.PREMIUM) and not column.within(0, 2)
    ]
    if premiums:
        premiums = [column for column in premiums if not column.is_called("prev|prior|last|expiring|vorj")] or premiums
        premium = max(premiums, key=lambda column: (column.is_called("earned"), column.filled.sum()))
        policies.use("premium", premium, "its name")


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
    measures = [column for column, role in section.roles.items() if role not in ("key", "id", "claim_id", "risk")]
    words = {word for column in measures for word in column.words if word in EMPTY_WORDS}
    words |= {word for column in banded for word in column.words if word not in EMPTY_WORDS}
    if words:
        section.settings["empty_values"] = Setting(sorted(words), "they stand among numbers")
