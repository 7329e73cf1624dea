"""The demo's files."""

import shutil
import tempfile
from pathlib import Path

from filelock import FileLock

from tariff_pipeline.demo.portfolio import synthetic_portfolio
from tariff_pipeline.demo.truth import true_relativities
from tariff_pipeline.errors import InputError
from tariff_pipeline.urls import local_path

DEFAULT_FOLDER = Path("demo")

REVIEW = """\
# A synthetic motor portfolio. truth.csv has the relativities that it was drawn from.
name: demo
policies:
  path: policies.csv
  exposure: exposure
  year: year
  premium: premium
claims:
  path: claims.csv
  key: policy
  id: claim
  date: date
  amount: amount
  cap: 50000  # The excess is spread over the portfolio.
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
  frequency: {method: gam, target: frequency}
  severity: {method: gam, target: severity}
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
  loadings: {fixed_expense: 25, expenses: 0.2, profit: 0.05}
publish: {model: frequency_severity}
"""


def ensure_demo(folder: Path) -> Path:
    """Write the demo, unless it is there, and return its review file. No file is ever overwritten."""
    review, marker = local_path(folder, "The demo's folder") / "review.yaml", folder / ".demo"
    names = ("policies.csv", "claims.csv", "truth.csv", "review.yaml")
    if not marker.exists() and (taken := [name for name in names if (folder / name).exists()]):
        raise InputError(f"{folder} already has a {taken[0]} that is not the demo's. Give another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    marker.touch()
    with FileLock(folder / ".demo.lock"):  # Dagster's webserver and daemon both come here.
        if missing := [name for name in names if not (folder / name).exists()]:
            drafts = Path(tempfile.mkdtemp(dir=folder))
            for name, table in zip(names, (*synthetic_portfolio()[:2], true_relativities()), strict=False):
                table.to_csv(drafts / name, index=False)
            (drafts / review.name).write_text(REVIEW, encoding="utf-8")
            for name in missing:
                (drafts / name).replace(folder / name)
            shutil.rmtree(drafts)
    return review
