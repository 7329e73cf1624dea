"""Match a manual's factors and perils to those of a review, and to the columns of its policies."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tariff_models.errors import suggestion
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
    perils = {header_key(name): name for name in review.perils}
    manual.parts = {perils.get(header_key(name), name): part for name, part in manual.parts.items()}
    for name, part in manual.parts.items():
        part.cover = part.cover or (cover_of(review, name) if name in review.perils else None)
    if not manual.policies:  # A review's own workbook says how it reads them.
        manual.policies = policy_keys(review.model_dump(mode="json"))
        manual.further_keys["expression_inputs"] = loaded.expression_inputs if loaded else {}
    return write_manual(manual, path, folder)


def _column_for(review: Review, loaded: Loaded | None, name: str, cell: Cell) -> Column:
    """Find the review's factor of that name or, failing that, the column."""
    by_column = {header_key(review.column_of(factor)): factor for factor in reversed(review.factors)}
    factor = (by_column | {header_key(factor): factor for factor in review.factors}).get(header_key(name))
    if factor:
        coding = coding_of(
            review.with_bands(loaded.bands if loaded else {name: [0.0] for name in review.auto_banded}), factor
        )
        column = replace(column_named(coding["column"]), name=factor, coding=coding)
        if not loaded:
            return column
        source = column.source | loaded.sources[factor] | {"range": None}
        members = [member for group in loaded.members[factor].values() for member in group]
        return replace(column, source=source, levels=list(dict.fromkeys(loaded.levels[factor] + members)))
    headers = {
        header_key(header): header for header in [*(loaded.headers if loaded else [name]), *review.policies.derive]
    }
    if header_key(name) not in headers:
        raise cell.error(
            f"The manual's factor {name!r} is no factor of the review, and no column of the policies. Rename it in the "
            f"manual, or make the column in `policies.derive`. {suggestion(name, [*review.factors, *headers.values()])}"
        )
    column = column_named(headers[header_key(name)])
    if derive := derivations_for(review.policies.derive, [name], header_key):
        column.coding["derive"] = derive
    return column
