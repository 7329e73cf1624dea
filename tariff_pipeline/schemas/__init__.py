"""JSON Schemas of the manifest and of the review file. `python -m tariff_pipeline.schemas` writes them again."""

from pathlib import Path
from typing import Literal

SchemaName = Literal["manifest", "review"]


def schema_path(name: SchemaName) -> Path:
    """Return the packaged file that holds the schema."""
    return Path(__file__).absolute().with_name(f"{name}.schema.json")
