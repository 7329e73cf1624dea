"""From policy and claim files to a published tariff."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tariff_pipeline.errors import AwaitingApprovalError, CheckError, InputError, TariffError

if TYPE_CHECKING:
    from tariff_pipeline.orchestration.build import build_definitions
    from tariff_pipeline.published.changes import compare_tariffs
    from tariff_pipeline.published.rating import rate_file, rate_frame
    from tariff_pipeline.published.tariff import load_tariff
    from tariff_pipeline.review import load_review
    from tariff_pipeline.running import run_review

__all__ = [
    "AwaitingApprovalError",
    "CheckError",
    "InputError",
    "TariffError",
    "build_definitions",
    "compare_tariffs",
    "load_review",
    "load_tariff",
    "rate_file",
    "rate_frame",
    "run_review",
]

_MODULES = {
    "build_definitions": "orchestration.build",
    "compare_tariffs": "published.changes",
    "load_review": "review",
    "load_tariff": "published.tariff",
    "rate_file": "published.rating",
    "rate_frame": "published.rating",
    "run_review": "running",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts at once.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
