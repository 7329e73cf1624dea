"""What Dagster's UI shows about a step that has run."""

import math
import re
from typing import TYPE_CHECKING, Any

import dagster as dg

from tariff_pipeline.orchestration.columns import meaning
from tariff_pipeline.storage.files import json_safe

if TYPE_CHECKING:
    import pandas as pd

    from tariff_pipeline.steps.context import Context

PREVIEW_ROWS = 60


def metadata_of(context: "Context") -> dict[str, Any]:
    """The metadata of a step that has run. Numbers stay numbers, so that the UI plots them over the years."""
    record = context.record
    metadata = {name: value for name, value in json_safe(record.figures).items() if value is not None}
    if context.row_count is not None:
        factors = context.review.factors if context.step_name in ("sums", "cells", "tariff") else ()
        columns = [dg.TableColumn(name, kind, meaning(name, factors)) for name, kind in context.column_types.items()]
        metadata |= {"dagster/row_count": context.row_count, "dagster/column_schema": dg.TableSchema(columns)}
    if context.preview is not None:
        metadata["preview"] = dg.MetadataValue.md(markdown_table(context.preview.head(PREVIEW_ROWS)))
    if record.notes:
        metadata["notes"] = dg.MetadataValue.text("\n".join(record.notes))
    if record.override:
        metadata["override"] = dg.MetadataValue.json(record.override)
    return metadata | {"folder": dg.MetadataValue.path(context.graph.folder.path), "outputs": ", ".join(record.files)}


def check_results(context: "Context") -> list[dg.AssetCheckResult]:
    return [
        dg.AssetCheckResult(
            check_name=finding.name,
            passed=finding.passed,
            severity=dg.AssetCheckSeverity.ERROR if finding.stops else dg.AssetCheckSeverity.WARN,
            metadata={"message": finding.message}
            | ({"examples": "\n".join(finding.examples)} if finding.examples else {}),
        )
        for finding in context.record.findings
    ]


def markdown_table(frame: "pd.DataFrame") -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:.6g}"
        # Any punctuation may be escaped in Markdown, so all of it is.
        return re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", " ".join(str(value).split()))

    rows = [
        list(map(cell, frame.columns)),
        ["---"] * frame.shape[1],
        *(list(map(cell, row)) for row in frame.to_numpy()),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
