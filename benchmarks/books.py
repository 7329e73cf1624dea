"""The public portfolios, each with its candidate factors and its test rows. They are kept outside the repository."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

CAP = 20_000
FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass(frozen=True)
class Book:
    """`rows` has `exposure`, `claim_count`, perhaps `claim_amount`, and `test`."""

    rows: pd.DataFrame
    numbers: list[str]
    codes: list[str]
    within: dict[str, str] = field(default_factory=dict)
    location: dict[str, list[str]] = field(default_factory=dict)

    @property
    def learn(self) -> pd.DataFrame:
        return self.rows[~self.rows["test"]]

    @property
    def test(self) -> pd.DataFrame:
        return self.rows[self.rows["test"]]

    def fold(self, number: int, folds: int) -> "Book":
        """Without the test rows, and with a fold of the learning rows in their place."""
        drawn = np.random.default_rng(0).integers(folds, size=len(self.learn))
        return replace(self, rows=self.learn.assign(test=drawn == number))


def _book(file: str, measures: str, numbers: str, codes: str, **more: dict) -> Book:
    """Every fourth row is a test row, and the cap applies once for each claim."""
    rows = pd.read_csv(FOLDER / file)
    rows = rows.rename(columns=dict(zip(measures.split(), ["exposure", "claim_count", "claim_amount"], strict=False)))
    rows = rows.fillna(dict.fromkeys(codes.split(), "(missing)"))
    rows["test"] = rows.get("id", rows.index) % 4 == 0
    if "claim_amount" in rows:
        rows["claim_amount"] = rows["claim_amount"].clip(0, CAP * rows["claim_count"])
    return Book(rows[rows["exposure"] > 0], numbers.split(), codes.split(), **more)


def _french() -> Book:
    rows, claims = (pd.read_parquet(FOLDER / f"french_mtpl2{name}.parquet") for name in ("", "_claims"))
    capped = claims["ClaimAmount"].clip(upper=CAP).groupby(claims["IDpol"]).sum()
    rows = rows.rename(columns={"Exposure": "exposure", "ClaimNb": "claim_count"})
    rows = rows.assign(claim_amount=rows["IDpol"].map(capped).fillna(0), test=rows["set"] == "test")
    return Book(
        rows, ["VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"], ["Area", "VehBrand", "VehGas", "Region"]
    )


BOOKS: dict[str, Callable[[], Book]] = {
    "French": _french,
    "Belgian": lambda: _book(
        "belgian_mtpl_1997.csv.gz",
        "expo nclaims amount",
        "ageph bm power agec long lat",
        "coverage sex fuel use fleet postcode",
        location={"postcode": ["long", "lat"]},
    ),
    "Belgian 2016": lambda: _book(
        "belgian_mtpl_2016.csv.gz",
        "exposure number_of_liability_claims",
        "insured_birth_year vehicle_age policy_holder_age driver_license_age mileage vehicle_power catalog_value",
        "vehicle_brand vehicle_model driving_training_label",
        within={"vehicle_model": "vehicle_brand"},
    ),
    "Motorcycle": lambda: _book(
        "swedish_motorcycle.csv", "duration antskad skadkost", "agarald zon mcklass fordald bonuskl", "kon"
    ),
    "Personal 1": lambda: _book(
        "french_personal_1.csv.gz",
        "Exposure ClaimInd ClaimAmount",
        "LicAge DrivAge BonusMalus RiskVar",
        "VehAge Gender MariStat SocioCateg VehUsage HasKmLimit VehBody VehPrice VehEngine VehEnergy VehMaxSpeed "
        "VehClass Garage",
    ),
    "Personal 6": lambda: _book(
        "french_personal_6.csv.gz",
        "Exposure ClaimInd ClaimAmount",
        "LicAge DrivAge BonusMalus RiskArea ClaimNbResp ClaimNbNonResp ClaimNbParking ClaimNbFireTheft "
        "ClaimNbWindscreen OutUseNb",
        "Gender MariStat SocioCateg VehUsage HasKmLimit",
    ),
    "Health": lambda: _book(
        "european_health.csv.gz", "policy_years num_visits amt_visits", "age_at_inception", "relation gender"
    ),
}
