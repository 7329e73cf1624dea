"""Copy the published versions to where other systems read them."""

from tariff_pipeline.errors import TariffError
from tariff_pipeline.published.copies import copy_versions, store_of
from tariff_pipeline.steps.context import Context


def copy_published(context: Context) -> None:
    latest = context.published_version
    try:
        store = store_of(context.review)
        files_written = copy_versions(store, latest)
    except TariffError as error:
        error.args = (f"{latest} is published, but readers of `publish.copy_to` still have the old version. {error}",)
        raise
    context.record.figures = {"place": store.place, "version": latest.name, "files_written": files_written}
