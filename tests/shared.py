"""Real portfolios and reference fits, which are kept outside the repository."""

from pathlib import Path

import pandas as pd
import pytest

from tariff_models import Cells

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
SWEDISH_FACTORS = ["Kilometres", "Zone", "Bonus", "Make"]


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is third-party material, and is not in a folder 'shared' beside the checkout")
    return SHARED / name


def swedish_motor(target):
    rows = pd.read_csv(shared("data/swedish_motor_1977.csv"))
    columns = {"exposure": "Insured", "claim_count": "Claims", "claim_amount": "Payment"}
    return Cells.from_frame(rows, SWEDISH_FACTORS, target, **columns)


def swedish_reference():
    return pd.read_csv(shared("reference/swedish_motor_fitted.csv"))
