import os

# Tests run side by side, and the matrices are small: more threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

os.environ.pop("DAGSTER_HOME", None)  # No test writes into a real history.

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
