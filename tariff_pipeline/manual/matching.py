"""Match a manual's factors and perils to those of a review, and to the columns of its policies."""

from functools import partial
from pathlib import Path
from typing import Any

from tariff_models.errors import suggestion
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.manual.cells import Cell
from tariff_pipeline.manual.factors import Column
from tariff_pipeline.manual.reading import column_named, policy_keys
from tariff_pipeline.manual.version import read_manual, write_manual
from tariff_pipeline.published.coding import coding_of, cover_of
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.review import Review
from tariff_pipeline.review.expressions import derivations_for


def import_for_review(review: Review, path: Path, folder: Path, policies: dict[str, Any] | None) -> Path:
    """Write the review's manual into a folder of versions. `policies` is what is known of them once they are loaded."""
    assert review.manual
    loaded = Loaded(**policies) if policies else None
    manual = read_manual(path, review.manual, partial(_column_for, review, loaded))
    if (target := manual.further_keys.get("target", "pure_premium")) != "pure_premium":
        raise InputError(f"{path} is a tariff of {target}, not of premiums. Name its folder in `publish.previous`.")
    perils = {header_key(name): name for name in review.perils}
    manual.parts = {perils.get(header_key(name), name): part for name, part in manual.parts.items()}
    for name, part in manual.parts.items():
        part.cover = part.cover or (cover_of(review, name) if name in review.perils else None)
    if not manual.policies:  # A review's own workbook says how it reads them.
        manual.policies = policy_keys(review.model_dump(mode="json"))
        manual.further_keys["expression_inputs"] = loaded.expression_inputs if loaded else {}
    return write_manual(manual, path, folder)


def _column_for(review: Review, loaded: Loaded | None, names: list[str], cell: Cell) -> Column:
    """Find the review's factor that has one of the names or, failing that, the column."""
    factors = {header_key(review.column_of(factor)): factor for factor in reversed(review.factors)}
    factors |= {header_key(factor): factor for factor in review.factors}
    headers = {header_key(header): header for header in (*(loaded.headers if loaded else ()), *review.policies.derive)}
    key = next((key for key in map(header_key, names) if key in factors or key in headers), "")
    if key in factors:
        return _column_of_factor(review, loaded, factors[key])
    if loaded and not key:
        hint = suggestion(names[0], list(dict.fromkeys([*review.factors, *headers.values()])))
        raise cell.error(
            f"The manual's factor {names[0]!r} is no factor of the review, and no column of the policies. Rename it "
            f"in the manual, or make the column in `policies.derive`. {hint}"
        )
    column = column_named(headers.get(key, names[0]))
    if derive := derivations_for(review.policies.derive, [column.coding["column"]], header_key):
        column.coding["derive"] = derive
    return column


def _column_of_factor(review: Review, loaded: Loaded | None, factor: str) -> Column:
    bands = loaded.bands if loaded else {name: [0.0] for name in review.auto_banded}  # Any bound marks it as banded.
    coding = coding_of(review.with_bands(bands), factor)
    source = column_named(coding["column"]).source
    if not loaded:
        return Column(factor, coding, source)
    members = [member for group in loaded.members[factor].values() for member in group]
    levels = list(dict.fromkeys(loaded.levels[factor] + members))
    return Column(factor, coding, source | loaded.sources[factor] | {"range": None}, levels, not coding["bands"])
