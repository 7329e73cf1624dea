"""Accuracy of `chain_ladder`, and coverage of its intervals, on real claims: `python -m benchmarks.development`.

The data is the CAS loss reserve database, as the package chainladder carries it. Each square of 1998 to 2007 is cut
to what was known in 2007, and the estimates are set against the tenth age.
"""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models import chain_ladder

CALIBRATED_ON = ["comauto", "wkcomp"]


class Square(NamedTuple):
    """Incurred claims less bulk reserves, of one insurer and line, by year and age; and the net earned premium."""

    line: str
    claims: pd.DataFrame
    premium: pd.Series


def sample(name: str) -> pd.DataFrame:
    """Read one of chainladder's files without importing it, which is slow."""
    return pd.read_csv(Path(find_spec("chainladder").origin).parent / "utils" / "data" / f"{name}.csv")


def squares() -> Iterator[Square]:
    """The full squares whose cells are all positive, and whose first column is at least 1,000."""
    rows = sample("clrd2025").query("1998 <= AccidentYear <= 2007").eval("claims = IncurredLosses - BulkLoss")
    for (_, line), own in rows.groupby(["GRCODE", "LOB"]):
        if len(own) == 100 and own["claims"].min() > 0 and own["claims"][own["DevelopmentLag"] == 1].min() >= 1000:
            claims = own.pivot(index="AccidentYear", columns="DevelopmentLag", values="claims")
            yield Square(line, claims, own.groupby("AccidentYear")["EarnedPremNet"].first())


def upper_left(square: pd.DataFrame) -> pd.DataFrame:
    """What was known at the first age of the last origin."""
    origins, ages = np.indices(square.shape)
    return square.where(origins + ages < len(square))


def trial(square: Square, with_premium: bool) -> dict[str, float]:
    """The relative errors for the latest year and the last five, and whether each interval holds the outcome."""
    exposure = square.premium.clip(lower=0) if with_premium else None
    result = chain_ladder(upper_left(square.claims), exposure=exposure)
    table = result.table.assign(outcome=square.claims.iloc[:, -1])
    latest, five = table.iloc[-1], table.iloc[-5:].sum()
    shares = table["ultimate"].to_numpy()[-5:] / five["ultimate"]
    error_of_five = np.sqrt(shares @ result.covariance[-5:, -5:] @ shares)
    miss = abs(np.log(latest["chain_ladder"] / latest["outcome"]))
    return {
        "latest undeveloped": latest["latest"] / latest["outcome"] - 1,
        "latest": latest["ultimate"] / latest["outcome"] - 1,
        "five undeveloped": five["latest"] / five["outcome"] - 1,
        "five": five["ultimate"] / five["outcome"] - 1,
        "Mack covers": miss <= 1.96 * latest["std_error"] / latest["chain_ladder"],
        "latest covered": latest["lower"] <= latest["outcome"] <= latest["upper"],
        "five covered": abs(np.log(five["ultimate"] / five["outcome"])) <= 1.96 * error_of_five,
        "width": np.log(latest["upper"] / latest["ultimate"]) * latest["chain_ladder"] / latest["std_error"] / 1.96,
    }


def figures(trials: pd.DataFrame) -> dict[str, float]:
    """Sum up some trials. Errors and coverage are in percent."""
    return {
        "squares": len(trials),
        "last five years, undeveloped: median error": 100 * trials["five undeveloped"].median(),
        "last five years: median absolute error": 100 * trials["five"].abs().median(),
        "last five years: mean absolute error": 100 * trials["five"].abs().mean(),
        "last five years: coverage": 100 * trials["five covered"].mean(),
        "latest year, undeveloped: median error": 100 * trials["latest undeveloped"].median(),
        "latest year: median absolute error": 100 * trials["latest"].abs().median(),
        "latest year: mean absolute error": 100 * trials["latest"].abs().mean(),
        "latest year: Mack's coverage": 100 * trials["Mack covers"].mean(),
        "latest year: coverage": 100 * trials["latest covered"].mean(),
        "latest year: median width over Mack's": trials["width"].median(),
    }


def measure(real: list[Square], with_premium: bool) -> pd.DataFrame:
    """The figures for all the squares, for the lines that the intervals were calibrated on, and for the others."""
    trials = pd.DataFrame([trial(square, with_premium) for square in real])
    seen = np.isin([square.line for square in real], CALIBRATED_ON)
    groups = {"all": trials, "calibration": trials[seen], "check": trials[~seen]}
    return pd.DataFrame({name: figures(group) for name, group in groups.items()})


def main() -> None:
    real = list(squares())
    print(f"Calibrated on {', '.join(CALIBRATED_ON)}; checked on the other lines.")
    for title, with_premium in (("The triangle alone", False), ("With earned premium as the exposure", True)):
        print(f"\n{title}\n{measure(real, with_premium).round(2).to_string()}")


if __name__ == "__main__":
    main()
