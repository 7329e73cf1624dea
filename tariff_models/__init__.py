"""Non-life rating models on cells of experience. No files, no Dagster, no DuckDB."""

from tariff_models.adequacy import Adequacy, claims_for_one_class, sample_adequacy
from tariff_models.algebra import base_rate, frequency_times_severity, relativities
from tariff_models.cells import Cells
from tariff_models.errors import AliasedError, ModelError, NotApplicableError, NotConvergedError
from tariff_models.factors import Factor
from tariff_models.fit import Fit
from tariff_models.grm.model import fit_grm
from tariff_models.grm.search import search_grm
from tariff_models.impact import Impact, rate_impact
from tariff_models.interaction.anova import anova
from tariff_models.multiplicative import bailey_simon, marginal_totals, ml_special
from tariff_models.selection import Rules, Selection, select
from tariff_models.subdivision.ranking import Subdivision, pseudo_periods, rank_subdivisions
from tariff_models.tariff import RateTable, Tariff
from tariff_models.terms import Indicator, Value
from tariff_models.validation import Validation, gini, mean_deviance, validate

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
    "bailey_simon",
    "base_rate",
    "claims_for_one_class",
    "fit_grm",
    "frequency_times_severity",
    "gini",
    "marginal_totals",
    "mean_deviance",
    "ml_special",
    "pseudo_periods",
    "rank_subdivisions",
    "rate_impact",
    "relativities",
    "sample_adequacy",
    "search_grm",
    "select",
    "validate",
]
