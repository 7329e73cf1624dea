"""The version of a review's manual, which is imported when it is first asked for.

Nothing heavy is imported here, so that a run with nothing to do ends at once.
"""

from contextlib import suppress
from pathlib import Path

from tariff_pipeline.engine.records import YearFolder
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.layout import checksum_faults, read_manifest, version_folder
from tariff_pipeline.reading.sources import side_file_path
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import checksum, digest
from tariff_pipeline.versions import code_version

FOLDER = "manual"
FILES_THAT_ARE_READ = ("terms.parquet", "manifest.json")
WHAT_POLICIES_SHOW = ("headers", "levels", "bands", "sources", "expression_inputs")


def manual_version(review: Review, folder: YearFolder, is_matched: bool = True) -> Path:
    """Return the folder of the manual's version, which is named by a hash of all that goes into it.

    Once the policies are loaded, and if `is_matched`, its factors are matched to their columns.
    """
    assert review.manual
    path = side_file_path(review, review.manual, folder.year)
    if not path.is_file():
        raise InputError(f"{review.place('manual')}: There is no file {path}. Paths are relative to the review file.")
    policies = folder.records(["policies"]).get("policies") if is_matched else None
    settings: list[object] = [code_version(), checksum(path), review.manual]
    if policies:
        settings += [review.policies, review.factors, {name: peril.covered for name, peril in review.perils.items()}]
        settings += [policies.data.get(key) for key in WHAT_POLICIES_SHOW]
    versions = folder.path.with_name(FOLDER) / digest(settings)[:12]
    with suppress(InputError):  # One that is absent or damaged is imported anew.
        version = version_folder(versions)
        read_files = [name for name in read_manifest(version)["files"] if name.endswith(FILES_THAT_ARE_READ)]
        if not any(checksum_faults(version, only=name) for name in read_files):
            return version

    from tariff_pipeline.manual.matching import import_for_review

    try:
        return import_for_review(review, path, versions, policies.data if policies else None)
    except InputError as error:
        raise InputError(f"{review.place('manual')}: {error}") from None
