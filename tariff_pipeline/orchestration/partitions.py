"""Review years as Dagster partitions."""

from collections.abc import Iterable

import dagster as dg

from tariff_pipeline.review import Review
from tariff_pipeline.review.loading import NameAndSchedule
from tariff_pipeline.storage.files import identifier


def years_of(review: Review | NameAndSchedule) -> dg.DynamicPartitionsDefinition:
    """The review's partitions. They are dynamic, since a year that has not ended is no time window."""
    return dg.DynamicPartitionsDefinition(name=f"{identifier(review.name)}_years")


def add_years(instance: dg.DagsterInstance, review: Review | NameAndSchedule, years: Iterable[int]) -> None:
    """Add partitions. Plots and backfills follow the order of adding, so any later years are added anew."""
    name = str(years_of(review).name)
    known = list(instance.get_dynamic_partitions(name))
    wanted = sorted({*known, *map(str, years)})
    in_place = next((i for i, year in enumerate(known) if year != wanted[i]), len(known))
    for year in known[in_place:]:
        instance.delete_dynamic_partition(name, year)  # Only the key: its history stays.
    if wanted[in_place:]:
        instance.add_dynamic_partitions(name, wanted[in_place:])
