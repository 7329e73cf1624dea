"""Non-life rating models on cells of experience. No files, no Dagster, no DuckDB."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tariff_models.adequacy import Adequacy, claims_for_one_class, sample_adequacy
    from tariff_models.algebra import base_rate, frequency_times_severity, relativities
    from tariff_models.bands import auto_bands
    from tariff_models.cells import Cells
    from tariff_models.errors import AliasedError, ModelError, NotApplicableError, NotConvergedError
    from tariff_models.factors import Factor
    from tariff_models.fit import Fit
    from tariff_models.graduation.model import gam
    from tariff_models.grm.model import fit_grm
    from tariff_models.grm.search import search_grm
    from tariff_models.impact import Impact, rate_impact
    from tariff_models.interaction.anova import anova
    from tariff_models.multiplicative import bailey_simon, marginal_totals, ml_special
    from tariff_models.product import frequency_severity
    from tariff_models.selection import Rules, Selection, select
    from tariff_models.subdivision.ranking import Subdivision, pseudo_periods, rank_subdivisions
    from tariff_models.tariff import RateTable, Tariff
    from tariff_models.terms import Indicator, Value
    from tariff_models.thick import in_classes, on_classes, thick_classes
    from tariff_models.validation import Validation, gini, mean_deviance, validate

__version__ = "0.3.0"

__all__ = [
    "Adequacy",
    "AliasedError",
    "Cells",
    "Factor",
    "Fit",
    "Impact",
    "Indicator",
    "ModelError",
    "NotApplicableError",
    "NotConvergedError",
    "RateTable",
    "Rules",
    "Selection",
    "Subdivision",
    "Tariff",
    "Validation",
    "Value",
    "anova",
    "auto_bands",
    "bailey_simon",
    "base_rate",
    "claims_for_one_class",
    "fit_grm",
    "frequency_severity",
    "frequency_times_severity",
    "gam",
    "gini",
    "in_classes",
    "marginal_totals",
    "mean_deviance",
    "ml_special",
    "on_classes",
    "pseudo_periods",
    "rank_subdivisions",
    "rate_impact",
    "relativities",
    "sample_adequacy",
    "search_grm",
    "select",
    "thick_classes",
    "validate",
]

_MODULES = (
    "errors",
    "factors",
    "terms",
    "cells",
    "tariff",
    "fit",
    "multiplicative",
    "adequacy",
    "algebra",
    "bands",
    "graduation.model",
    "grm.model",
    "grm.search",
    "impact",
    "interaction.anova",
    "product",
    "selection",
    "subdivision.ranking",
    "thick",
    "validation",
)


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that checking a review file does not wait for pandas and SciPy.
    if name in __all__:
        for module in _MODULES:
            if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
