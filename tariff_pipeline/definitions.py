"""The code location that `workspace.yaml` and `tariff ui` load.

TARIFF_REVIEWS lists review files, separated as in PATH; without it, the demo is shown. TARIFF_OUT is the output
folder, and TARIFF_WORKERS the number of steps that may run at once.
"""

import os
from pathlib import Path

from tariff_pipeline.orchestration.build import build_definitions


def _review_files() -> list[Path]:
    if named := os.environ.get("TARIFF_REVIEWS"):
        return [Path(path) for path in named.split(os.pathsep) if path]
    from tariff_pipeline.demo import DEFAULT_FOLDER, ensure_demo

    return [ensure_demo(DEFAULT_FOLDER)]


defs = build_definitions(_review_files(), os.environ.get("TARIFF_OUT"), int(os.environ.get("TARIFF_WORKERS", "1")))
