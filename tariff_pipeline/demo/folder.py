"""The demo's files."""

import shutil
import tempfile
from pathlib import Path

from filelock import FileLock

from tariff_pipeline.demo.insurer import simulate
from tariff_pipeline.demo.truth import true_relativities
from tariff_pipeline.errors import InputError
from tariff_pipeline.urls import local_path

DEFAULT_FOLDER = Path("demo")
FILES = ("policies.csv", "claims.csv", "manual.xlsx", "truth.csv", "review.yaml")
EDITION = "3"  # Kept in the folder's marker. Raise it when the files no longer fit those of an earlier release.

REVIEW = """\
# The renewal of a simulated motor insurer. truth.csv has the relativities that its claims were drawn from.
# Their sizes grow by 6% a year, and the tariff from 2026-07-01 truly needs 15% more than today's rates.
name: demo
policies:
  path: policies.csv
  start: start
  end: end
  end_inclusive: true
  premium: premium
  valuation_date: "{year}-12-31"
claims:
  path: claims.csv  # A ledger, with a row for each payment or change of reserve.
  key: policy
  id: claim
  date: loss_date
  reported: reported
  booked: booked
  amount: [paid, reserve_change]
  cap: 50000  # The excess is spread over the portfolio.
manual: manual.xlsx  # The tariff in force. It does not know the mileage.
effective: {from: "{year+1}-07-01"}
adjustments:
  development: auto
  trend: auto
  on_level:
    changes: {2019-04-01: 0.05, 2021-07-01: 0.06, 2023-01-01: 0.08, 2024-10-01: 0.07}
target: pure_premium
factors:
  driver_age: {bands: [25, 30, 40, 60], base: 40-<60}
  region: {base: Central}
  power: {column: power_kw, bands: [60, 90, 130], base: 60-<90}
  bonus_class: {ordered: true, base: 4}
  fuel: {base: petrol}
  mileage: {bands: auto, base: 12000}
  vehicle_age: {bands: auto, base: 6}
  payment: {}
models:
  frequency: {method: gam, target: frequency, prior: previous}
  severity: {method: gam, target: severity, prior: previous}
  frequency_severity: {method: frequency_severity, frequency: frequency, severity: severity}
  # The papers' methods need thick cells, so they get the five coarse factors.
  bailey_simon: {method: bailey_simon, factors: [driver_age, region, power, bonus_class, fuel]}
  marginal_totals: {method: marginal_totals, factors: [driver_age, region, power, bonus_class, fuel]}
  ml_special: {method: ml_special, factors: [driver_age, region, power, bonus_class, fuel]}
  anova: {method: anova, factors: [driver_age, region, power, bonus_class, fuel]}
  grm: {method: grm, factors: [driver_age, region, power, bonus_class, fuel]}
adequacy: {factors: [driver_age, region, power, bonus_class, fuel]}
selection:
  balance_to: observed
  loadings: {expenses: 0.2, profit: 0.05}
  monotone: {mileage: increasing}
  rate_change: 0.1  # The committee takes less than is indicated,
  policy_change: [-0.05, 0.3]  # and no customer's premium may fall by more than 5%, or rise by more than 30%.
  rounding: {relativities: 3, base: 2}
publish: {model: frequency_severity}
"""


def ensure_demo(folder: Path) -> Path:
    """Write the demo, unless it is there, and return its review file. No file is ever overwritten."""
    review, marker = local_path(folder, "The demo's folder") / "review.yaml", folder / ".demo"
    if not marker.exists() and (taken := [name for name in FILES if (folder / name).exists()]):
        raise InputError(f"{folder} already has a {taken[0]} that is not the demo's. Give another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    marker.touch()
    with FileLock(folder / ".demo.lock"):  # Dagster's webserver and daemon both come here.
        missing = [name for name in FILES if not (folder / name).exists()]
        if len(missing) == len(FILES):
            marker.write_text(EDITION, encoding="utf-8")
        if marker.read_text(encoding="utf-8") != EDITION:
            missing = [name for name in missing if name != "manual.xlsx"]  # Its review reads none.
        if missing and marker.read_text(encoding="utf-8") != EDITION:
            raise InputError(
                f"{folder} has the demo of another release, but lacks its {missing[0]}. Delete the folder, or give "
                "another."
            )
        if missing:
            _write(folder, missing)
    return review


def _write(folder: Path, names: list[str]) -> None:
    """Write the files aside first, so that none is ever seen half written."""
    drafts = Path(tempfile.mkdtemp(dir=folder))
    insurer = simulate()
    insurer.write(drafts)
    insurer.write_manual(drafts / "manual.xlsx")
    true_relativities().to_csv(drafts / "truth.csv", index=False)
    (drafts / "review.yaml").write_text(REVIEW, encoding="utf-8")
    for name in names:
        (drafts / name).replace(folder / name)
    shutil.rmtree(drafts)
