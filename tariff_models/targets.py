"""What a tariff can estimate."""

from typing import Literal

Target = Literal["frequency", "severity", "pure_premium", "loss_ratio"]

# Each target is its first measure divided by its second, which is also its weight.
MEASURES: dict[str, tuple[str, str]] = {
    "frequency": ("claim_count", "exposure"),
    "severity": ("claim_amount", "claim_count"),
    "pure_premium": ("claim_amount", "exposure"),
    "loss_ratio": ("claim_amount", "premium"),
}

# The variance of a rate is taken as proportional to this power of it: Poisson, gamma, Tweedie.
VARIANCE_POWER = {"frequency": 1.0, "severity": 2.0, "pure_premium": 1.5, "loss_ratio": 1.5}

# The column that says what development and trend have multiplied a row's claim count by.
COUNT_FACTOR = "claim_count_factor"
