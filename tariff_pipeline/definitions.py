"""The code location that `workspace.yaml` and `tariff ui` load.

TARIFF_REVIEWS lists review files, separated as in PATH; without it, a checkout shows the demo. TARIFF_OUT is the output
folder, and TARIFF_WORKERS the number of steps that may run at once.
"""

import os
from pathlib import Path

from tariff_pipeline.errors import InputError
from tariff_pipeline.orchestration.build import standalone_definitions


def _review_files() -> list[Path]:
    if named := os.environ.get("TARIFF_REVIEWS"):
        return [Path(path) for path in named.split(os.pathsep) if path]
    if not (Path(__file__).parents[1] / "workspace.yaml").is_file():
        raise InputError("TARIFF_REVIEWS is not set. Set it to the review files, separated as in PATH.")
    from tariff_pipeline.demo import DEFAULT_FOLDER, ensure_demo

    return [ensure_demo(DEFAULT_FOLDER)]


defs = standalone_definitions(
    _review_files(), out=os.environ.get("TARIFF_OUT"), workers=int(os.environ.get("TARIFF_WORKERS", "1"))
)
