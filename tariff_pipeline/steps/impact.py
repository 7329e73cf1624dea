"""Whom the proposed tariff hits, on the portfolio of the latest year."""

import pandas as pd

from tariff_models.arrays import ratio
from tariff_models.errors import ModelError
from tariff_models.impact import Impact, rate_impact
from tariff_models.targets import MEASURES
from tariff_models.tariff import Tariff
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.aggregate import aggregate
from tariff_pipeline.ingest.load import load_table
from tariff_pipeline.published.coding import coding_of
from tariff_pipeline.published.layout import is_in_premium
from tariff_pipeline.published.tariff import PublishedTariff, load_tariff
from tariff_pipeline.reading.files import tables_of
from tariff_pipeline.review.loading import changed
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data import source_files
from tariff_pipeline.steps.experience import Experience
from tariff_pipeline.steps.stored import stored_tariff


def impact(context: Context) -> None:
    record, chosen = context.record, context.proposal
    tariff, experience, target = (
        stored_tariff(context, "selection"),
        Experience(context),
        chosen.target,
    )
    latest, weight = experience.latest, MEASURES[target][1]
    impacts: dict[str, Impact] = {}
    try:
        if "premium" in latest and target in ("pure_premium", "loss_ratio"):
            volume = latest[weight].to_numpy()
            new = tariff.predict(latest, unseen="null").to_numpy()
            impacts["current premium"] = rate_impact(
                latest[list(tariff.names)], volume, ratio(latest["premium"].to_numpy(), volume), new
            )
    except ModelError as error:
        record.notes.append(f"The tariff cannot be compared with current premium. {error}")
    try:
        if chosen.previous and (path := context.graph.previous()):
            previous = load_tariff(path)
            if not is_in_premium(previous.manifest, context.graph.year):
                impacts["previous tariff"] = _against_previous(context, experience, tariff, previous, weight)
            elif impacts:
                impacts["previous tariff"] = impacts["current premium"]
    except (ModelError, InputError) as error:
        record.notes.append(f"This year's policies cannot be rated by the previous tariff. {error}")
    if not impacts:
        return
    summary = [(against, own.overall_change, own.uncompared_share) for against, own in impacts.items()]
    context.write("impact/summary", pd.DataFrame(summary, columns=["against", "overall_change", "uncompared_share"]))
    for table in ("distribution", "segments"):
        stacked = pd.concat({against: getattr(own, table) for against, own in impacts.items()}, names=["against"])
        context.preview = stacked.reset_index(level="against")
        context.write(f"impact/{table}", context.preview)
    record.figures = {f"change_from_{against.replace(' ', '_')}": change for against, change, _ in summary}
    if "current premium" in impacts and not context.review.selection.loadings.any:
        record.figures["expected_loss_ratio"] = 1 + impacts["current premium"].overall_change


def _against_previous(
    context: Context, experience: Experience, tariff: Tariff, previous: PublishedTariff, weight: str
) -> Impact:
    review, cells = context.banded, experience.latest
    # Where bands, groups or factors have changed, the policies are summed again by the old ones and the new.
    differing = {
        name: f"previous {number}"
        for number, (name, coding) in enumerate(previous.codings.items())
        if name not in review.factors or coding != coding_of(review, name)
    }
    if differing:
        factors = review.model_dump()["factors"] | {alias: previous.spec(name) for name, alias in differing.items()}
        derive = {key: text for name in differing for key, text in previous.codings[name].get("derive", {}).items()}
        recoded = review.policies.model_copy(update={"derive": derive | review.policies.derive})
        both, stored = changed(review, factors=factors, policies=recoded.model_dump()), {}
        if any(coding_of(both, alias) != previous.codings[name] for name, alias in differing.items()):
            raise InputError("A column that it rates by is now derived in another way.")
        for table in tables_of(both):
            with source_files(context, table) as paths:
                database = context.workspace / f"{table}.duckdb"
                stored[table] = database, load_table(both, table, paths, database)
        cells = aggregate(both, context.graph.year, stored, context.workspace).cells
        cells = cells[cells["year"] == experience.years[-1]]
    old = previous.rates_of_levels(pd.DataFrame({name: cells[differing.get(name, name)] for name in previous.codings}))
    return rate_impact(
        cells[list(tariff.names)],
        cells[weight].to_numpy(),
        old,
        tariff.predict(cells, unseen="null").to_numpy(),
    )
