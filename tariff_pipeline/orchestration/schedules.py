"""The yearly schedule, and what sees to it that a due review is not forgotten."""

from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import dagster as dg

from tariff_pipeline.orchestration.partitions import add_years
from tariff_pipeline.review import Review
from tariff_pipeline.review.loading import NameAndSchedule
from tariff_pipeline.storage.files import identifier

GRACE = timedelta(minutes=5)  # The schedule goes first.


def yearly_schedule(review: Review | NameAndSchedule, job: Any) -> dg.ScheduleDefinition:
    """A plain schedule: one built from a partitioned job could fire only on 1 January."""
    when = review.schedule

    @dg.schedule(
        name=f"{identifier(review.name)}_yearly",
        job=job,
        cron_schedule=f"0 {when.hour} {when.day} {when.month} *",
        execution_timezone=when.time_zone,
        default_status=dg.DefaultScheduleStatus.RUNNING if when.enabled else dg.DefaultScheduleStatus.STOPPED,
        description="Reviews the year before.",
    )
    def yearly(context: dg.ScheduleEvaluationContext) -> dg.RunRequest:
        year = context.scheduled_execution_time.year - 1
        add_years(context.instance, review, [year])
        return dg.RunRequest(partition_key=str(year))

    return yearly


def overdue_sensor(review: Review, job: Any) -> dg.SensorDefinition:
    @dg.sensor(
        name=f"{identifier(review.name)}_overdue",
        job=job,
        minimum_interval_seconds=60,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Starts a scheduled review that could not start on its day, as soon as it can.",
    )
    def overdue(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        instance, when = context.instance, review.schedule
        now = datetime.now(UTC)
        due = datetime(now.year, when.month, when.day, when.hour, tzinfo=ZoneInfo(when.time_zone))
        due = due if due < now - GRACE else due.replace(year=now.year - 1)
        # The cursor is the time until which no review is owed. A new deployment owes none.
        settled = datetime.fromisoformat(context.cursor) if context.cursor else now - GRACE
        year = str(due.year - 1)
        nothing_overdue = dg.SensorResult(
            skip_reason="No review is overdue.", cursor=max(settled, now - GRACE).isoformat()
        )
        if due <= settled or not _schedule_is_on(instance, review):
            return nothing_overdue
        runs = instance.get_run_records(
            dg.RunsFilter(job_name=job.name, tags={"dagster/partition": year}, created_after=due)
        )
        if any(not run.dagster_run.is_finished for run in runs):
            return dg.SensorResult(skip_reason="The review is under way.")
        if any(instance.get_run_stats(run.dagster_run.run_id).materializations for run in runs):
            return nothing_overdue
        add_years(instance, review, [int(year)])
        return dg.SensorResult([dg.RunRequest(partition_key=year)], cursor=nothing_overdue.cursor)

    return overdue


def _schedule_is_on(instance: dg.DagsterInstance, review: Review) -> bool:
    """Whether the schedule is on: as someone has switched it in the UI, or else as the review file says."""
    name = f"{identifier(review.name)}_yearly"
    switched = [state.status.value for state in instance.all_instigator_state() if state.name == name]
    return "RUNNING" in switched or (review.schedule.enabled and "STOPPED" not in switched)
