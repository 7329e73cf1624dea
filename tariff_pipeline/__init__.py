"""From policy and claim files to a published tariff."""

import lazy_loader

from tariff_models import __version__ as __version__

# The exported names are listed in `__init__.pyi`. Each is imported on first use, so that the command starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
