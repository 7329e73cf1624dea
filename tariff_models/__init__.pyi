# The exported names. Type checkers read this file, and so does __init__.py, which imports each on first use.

from .adequacy import Adequacy as Adequacy
from .adequacy import claims_for_one_class as claims_for_one_class
from .adequacy import sample_adequacy as sample_adequacy
from .algebra import base_rate as base_rate
from .algebra import frequency_times_severity as frequency_times_severity
from .algebra import relativities as relativities
from .bands import auto_bands as auto_bands
from .cells import Cells as Cells
from .development import Development as Development
from .development import chain_ladder as chain_ladder
from .errors import AliasedError as AliasedError
from .errors import ModelError as ModelError
from .errors import NotApplicableError as NotApplicableError
from .errors import NotConvergedError as NotConvergedError
from .factors import Factor as Factor
from .fit import Fit as Fit
from .graduation.model import gam as gam
from .grm.model import fit_grm as fit_grm
from .grm.search import search_grm as search_grm
from .impact import Impact as Impact
from .impact import rate_impact as rate_impact
from .interaction.anova import anova as anova
from .multiplicative import bailey_simon as bailey_simon
from .multiplicative import marginal_totals as marginal_totals
from .multiplicative import ml_special as ml_special
from .product import frequency_severity as frequency_severity
from .selection import Rules as Rules
from .selection import Selection as Selection
from .selection import select as select
from .subdivision.ranking import Subdivision as Subdivision
from .subdivision.ranking import pseudo_periods as pseudo_periods
from .subdivision.ranking import rank_subdivisions as rank_subdivisions
from .tariff import RateTable as RateTable
from .tariff import Tariff as Tariff
from .terms import Indicator as Indicator
from .terms import Value as Value
from .thick import in_classes as in_classes
from .thick import on_classes as on_classes
from .thick import thick_classes as thick_classes
from .validation import Validation as Validation
from .validation import gini as gini
from .validation import mean_deviance as mean_deviance
from .validation import validate as validate

__version__: str
