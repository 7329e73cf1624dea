import os

# Tests run side by side, and the matrices are small: more threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

os.environ.pop("DAGSTER_HOME", None)  # No test writes into a real history.

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked `first_case_in_ci`, every case but the first is `long`."""
    seen = set()
    for item in items:
        if item.get_closest_marker("first_case_in_ci"):
            if item.function in seen:
                item.add_marker("long")
            seen.add(item.function)
