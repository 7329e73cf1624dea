"""The trends that the data has, beside those that the review assumes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.factors import Factor
from tariff_models.targets import COUNT_FACTOR, MEASURES, Target
from tariff_models.thick import in_classes
from tariff_models.trend import Trend, trend
from tariff_pipeline.formatting import words
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience


def write_trends(context: Context) -> None:
    """From claims that are capped and developed, but not trended."""
    review, experience = context.review, Experience(context)
    if len(experience.years) < 2:
        return
    if review.claims and not (review.claims.date or review.claims.year):
        context.record.notes.append("The claims have no `date` or `year`, so they show no trend.")
        return
    counts, amounts = review.adjustments.trend.claim_count, review.adjustments.trend.claim_amount
    assumed = {"frequency": counts, "severity": (1 + amounts) / (1 + counts) - 1, "pure_premium": amounts}
    targets: list[Target] = [t for t in ("frequency", "severity") if set(MEASURES[t]) <= set(review.measures)]
    if not targets and set(MEASURES["pure_premium"]) <= set(review.measures):
        targets = ["pure_premium"]
    found: dict[str, Trend] = {}
    for target in targets:
        try:
            found[target] = trend(_cells(context, experience, target))
        except ModelError as error:
            context.record.notes.append(f"The trend in {words(target)} cannot be measured. {error}")
    if not found:
        return
    rows = {name: (own.slope, own.margin, np.log1p(own.raw)) for name, own in found.items()}
    if len(found) == 2:
        slopes, margins, raw = np.array([*rows.values()]).T
        rows["pure_premium"] = slopes.sum(), float(np.hypot(*margins)), raw.sum()
    _write(context, [_row(name, *own, assumed[name]) for name, own in rows.items()])
    years = pd.concat({name: own.years for name, own in found.items()}, names=["measure"])
    context.write("rate_level/trend_years", years.reset_index(level="measure"))


def write_total_trends(context: Context) -> None:
    """Frequencies count by claims, and the rest by cost."""
    if not all(part.has("rate_level/trends") for part in context.parts.values()):
        return
    table = pd.concat(
        part.read("rate_level/trends").assign(**part.inputs["cells"].figures) for part in context.parts.values()
    )
    found = {}
    for name, own in table.groupby("measure", sort=False):
        if len(own) == len(context.parts):
            sizes = own["claim_count" if name == "frequency" else "claim_amount"].to_numpy()
            share, logs = sizes / sizes.sum(), np.log1p(own[["trend", "upper", "with_mix", "assumed"]].to_numpy())
            found[str(name)] = share @ logs
            found[str(name)][1] = np.linalg.norm(share * (logs[:, 1] - logs[:, 0]))
    if len(found) == 3:  # The average claim also moves as the mix of claims does.
        found["severity"][[0, 2, 3]] = (found["pure_premium"] - found["frequency"])[[0, 2, 3]]
    if found:
        _write(context, [_row(name, own[0], own[1], own[2], np.expm1(own[3])) for name, own in found.items()])


def _cells(context: Context, experience: Experience, target: Target) -> Cells:
    review, frame = context.review, experience.frame
    settings, names = review.adjustments.trend, list(review.factors)
    span = context.graph.year + settings.years_ahead - frame["year"]
    for column, rate in (
        ("claim_count", settings.claim_count),
        (COUNT_FACTOR, settings.claim_count),
        ("claim_amount", settings.claim_amount),
    ):
        if rate and column in frame:
            frame = frame.assign(**{column: frame[column] / (1 + rate) ** span})
    classes = experience.class_ladder(target, list(experience.factors), review.adequacy.classes, keep=())[0]
    factors = [replace(experience.factors[name], base=None, fixed=None) for name in names]
    cells = Cells.from_frame(frame, [*factors, Factor("year", ordered=True)], target)
    return in_classes(cells, {name: own for name, own in classes.items() if name != "year"})


def _row(measure: str, slope: float, margin: float, raw: float, assumed: float) -> dict[str, object]:
    rate, lower, upper, with_mix = np.expm1([slope, slope - margin, slope + margin, raw])
    row = {"measure": measure, "trend": rate, "lower": lower, "upper": upper, "with_mix": with_mix}
    return row | {"assumed": assumed, "assumed_is_plausible": bool(lower <= assumed <= upper)}


def _write(context: Context, rows: list[dict[str, object]]) -> None:
    context.write("rate_level/trends", pd.DataFrame(rows))
    context.record.figures |= {f"{row['measure']}_trend": row["trend"] for row in rows}
