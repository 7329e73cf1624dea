"""What stands in for a review whose file has a mistake."""

from pathlib import Path

import dagster as dg

from tariff_pipeline.errors import TariffError
from tariff_pipeline.orchestration.partitions import years_of
from tariff_pipeline.orchestration.schedules import yearly_schedule
from tariff_pipeline.review.loading import NameAndSchedule
from tariff_pipeline.storage.files import digest, identifier


def broken_review_asset(file: Path, error: TariffError) -> dg.AssetsDefinition:
    """An asset that shows in the UI why a review is missing, while the other reviews load."""

    @dg.asset(
        key=["broken_reviews", f"{identifier(file.stem)}_{digest(str(file))[:4]}"],
        group_name="broken_reviews",
        description="This review file has a mistake. Correct it, and reload the definitions.",
        metadata={"error": dg.MetadataValue.text(str(error))},
    )
    def broken() -> None:
        raise dg.Failure(str(error))

    return broken


def failing_automation(review: NameAndSchedule, error: TariffError) -> dg.Definitions:
    """A schedule and sensors that fail with the mistake.

    They have the review's usual names, since Dagster forgets the state of a schedule or sensor that is gone.
    """
    name = identifier(review.name)

    @dg.op(name=f"{name}_review_file")
    def fail() -> None:
        raise dg.Failure(str(error), allow_retries=False)

    @dg.job(name=f"{name}_review", partitions_def=years_of(review), executor_def=dg.in_process_executor)
    def job() -> None:
        fail()

    def failing_sensor(suffix: str, *, running: bool) -> dg.SensorDefinition:
        status = dg.DefaultSensorStatus.RUNNING if running else dg.DefaultSensorStatus.STOPPED

        @dg.sensor(name=f"{name}_{suffix}", job=job, minimum_interval_seconds=60, default_status=status)
        def sensor() -> None:
            raise dg.Failure(str(error))

        return sensor

    sensors = [
        failing_sensor("overdue", running=True),
        failing_sensor("years", running=True),
        failing_sensor("source_files", running=review.schedule.sensor),
    ]
    return dg.Definitions(jobs=[job], schedules=[yearly_schedule(review, job)], sensors=sensors)
