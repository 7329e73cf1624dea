from .errors import AwaitingApprovalError as AwaitingApprovalError
from .errors import CheckError as CheckError
from .errors import InputError as InputError
from .errors import TariffError as TariffError
from .manual.version import import_manual as import_manual
from .orchestration.build import build_definitions as build_definitions
from .published.changes import compare_tariffs as compare_tariffs
from .published.rating import rate_file as rate_file
from .published.rating import rate_frame as rate_frame
from .published.tariff import load_tariff as load_tariff
from .review import load_review as load_review
from .running import run_review as run_review

__version__: str
