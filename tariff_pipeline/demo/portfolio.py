"""The insurer's kind of risks as plain rows: a year each, with settled claims and no inflation."""

import numpy as np
import pandas as pd

from tariff_pipeline.demo.insurer import BASE_PREMIUM, manual_relativity, serial_numbers
from tariff_pipeline.demo.truth import BASE_FREQUENCY, LAPSE_RATE, draw_risks, draw_sizes, levels_of, relativities_of

YEARS = (2021, 2022, 2023, 2024, 2025)


def synthetic_portfolio(
    seed: int = 1, policies_a_year: int = 40_000
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the policies, the claims, and each policy's levels of the coarse factors."""
    random, rows = np.random.default_rng(seed), policies_a_year * len(YEARS)
    policies = draw_risks(random, holder=np.arange(rows), tenure=random.geometric(LAPSE_RATE, rows) - 1)
    exposure = np.where(random.random(rows) < 0.7, 1.0, random.uniform(0.05, 1, rows).round(4))
    policies.insert(0, "policy", serial_numbers("P", rows))
    policies.insert(1, "year", np.repeat(YEARS, policies_a_year))
    policies.insert(7, "exposure", exposure)
    policies.insert(8, "premium", (BASE_PREMIUM * manual_relativity(policies) * exposure).round(2))

    frequency, size = relativities_of(policies)
    owner = np.repeat(np.arange(rows), random.poisson(BASE_FREQUENCY * frequency * exposure))
    amount, _ = draw_sizes(random, len(owner))
    new_year = (policies["year"].to_numpy()[owner] - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    claims = pd.DataFrame(
        {
            "policy": policies["policy"].to_numpy()[owner],
            "date": new_year + random.integers(0, 365, len(owner)),
            "amount": (amount * size[owner]).round(2),
            "claim": serial_numbers("C", len(owner)),
        }
    )
    return policies, claims, levels_of(policies)
