"""Write a manual as a version, which is opened and rated with like any that a review published."""

import os
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock

from tariff_pipeline.errors import InputError
from tariff_pipeline.manual.cells import read_sheets
from tariff_pipeline.manual.own_workbook import is_own_workbook, read_own_workbook
from tariff_pipeline.manual.reading import FindColumn, Manual, Part, column_named, read_tables
from tariff_pipeline.published.layout import read_manifest, versions_in
from tariff_pipeline.published.manifest import InputFile, ManifestBody, ManualFile, PublishedFactor, PublishedPeril
from tariff_pipeline.published.tariff import Published, load_tariff
from tariff_pipeline.published.writing import ProposedPerils, ProposedTariff, publish_version
from tariff_pipeline.reading.formats.opening import file_options
from tariff_pipeline.review import Review
from tariff_pipeline.review.data import FileOptions
from tariff_pipeline.storage.files import checksum, identifier, is_file_name
from tariff_pipeline.urls import local_path
from tariff_pipeline.versions import code_version, package_versions


def import_manual(manual: str | os.PathLike[str], output: str | os.PathLike[str], **reading: Any) -> Published:
    """Read an insurer's rate manual, and write it as a version of a tariff.

    Parameters
    ----------
    manual : str or path
        A workbook, or a CSV or Parquet file, laid out as docs/manual.md describes.
    output : str or path
        The folder of versions, which `load_tariff`, `rate_file` and `compare_tariffs` then take. The same manual
        makes no second version.
    **reading : optional
        `decimal`, `encoding` or `delimiter`, where the file leaves them in doubt; `sheet`, to read only that one.

    Returns
    -------
    PublishedTariff or PublishedPerils
        As `load_tariff` gives it. Its rates are premiums for a year of cover.

    Raises
    ------
    InputError
        At a gap, an overlap or anything ambiguous, with its sheet and cell. Nothing is written then.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> from tariff_pipeline import import_manual, rate_frame
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     manual = pathlib.Path(folder, "manual.csv")
    ...     _ = manual.write_text("factor,level,relativity\\nbase,,400\\nage,18-24,1.5\\nage,25+,1\\n")
    ...     imported = import_manual(manual, pathlib.Path(folder, "in_force"))
    ...     rate_frame(imported.folder, pd.DataFrame({"age": [16, 24, 25]}), unseen="null").tolist()
    [nan, 600.0, 400.0]
    """
    path, folder = local_path(manual, "The manual"), local_path(output, "The output folder")
    read = read_manual(path, file_options(reading))
    if folder.is_file() or (folder / "manifest.json").is_file():
        raise InputError(f"{folder} is a file or a version. Give a folder for the manual's versions.")
    if any("manual" not in read_manifest(version) for version in versions_in(folder)):
        raise InputError(f"{folder} holds the tariffs of a review. Give the manual a folder of its own.")
    return load_tariff(write_manual(read, path, folder))


def read_manual(path: Path, options: FileOptions, find_column: FindColumn | None = None) -> Manual:
    sheets = read_sheets(path, options)
    if is_own_workbook(sheets):
        return read_own_workbook(path, sheets)
    return read_tables(path, sheets, find_column or (lambda names, _: column_named(names[0])))


def write_manual(manual: Manual, path: Path, folder: Path) -> Path:
    """Add a version to a folder, unless its newest is this one."""
    file = InputFile(table="manual", path=path.name, bytes=path.stat().st_size, sha256=checksum(path))
    parts = {}
    for name, part in manual.parts.items():
        manifest = _manifest(manual, [part], part.fee, file)
        manifest["sources"] = {name: column.source for name, column in part.columns.items()}
        for factor, published in zip(part.tariff.factors, manifest["factors"], strict=True):
            published.update({"levels": list(factor.levels), "base": str(factor.base), "ordered": factor.ordered})
        if name:
            manifest["peril"] = name = name if is_file_name(name) else identifier(name)
        parts[name] = ProposedTariff(part.tariff, _no_portfolio(part.tariff.names), manifest)
    proposed: ProposedTariff | ProposedPerils | None = parts.get("")
    if not proposed:
        manifest = _manifest(manual, list(manual.parts.values()), manual.fee, file)
        manifest["fixed_expense"] = manual.fee
        manifest["portfolio_columns"] = {}
        manifest["rows_by_cover"] = manual.further_keys.get("rows_by_cover", False)
        manifest["policy_headers"] = manual.further_keys.get("policy_headers", {})
        manifest["perils"] = {
            name: PublishedPeril(cover=part.cover, identity=peril.identity, model="manual", auto_bands={})
            for (name, peril), part in zip(parts.items(), manual.parts.values(), strict=True)
        }
        proposed = ProposedPerils(parts, _no_portfolio(()), manifest)
    if manual.minimum:
        proposed.manifest["minimum_rate"] = manual.minimum
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"), tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
        return publish_version(folder, proposed, Path(scratch))[0]


def _no_portfolio(names: tuple[str, ...]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.array([], "str") for name in names} | {"weight": pd.array([], "float")})


def _manifest(manual: Manual, parts: list[Part], fee: float, file: InputFile) -> ManifestBody:
    codings = {name: column.coding for part in parts for name, column in part.columns.items()}
    # Readers take the expressions, the file options and the fee from a review, so the manual gets one that has them.
    keys = {"policies": {"path": "policies"}, "factors": [*codings], "selection": {"loadings": {"fixed_expense": fee}}}
    review = Review.model_validate({"name": "manual", **keys}).model_dump(mode="json")
    return ManifestBody(
        name=file["path"],
        year=manual.further_keys.get("year", 0),
        manual=ManualFile(path=file["path"], sha256=file["sha256"], notes=manual.notes),
        target=manual.further_keys.get("target", "pure_premium"),
        model="manual",
        model_chosen_because="it is the insurer's manual",
        overrides={},
        experience_years=manual.further_keys.get("experience_years", []),
        previous=None,
        factors=[PublishedFactor(name=name, coding=coding) for name, coding in codings.items()],
        expression_inputs=manual.further_keys.get("expression_inputs", {}),
        inputs=[file],
        review=review | {"policies": review["policies"] | manual.policies, "models": {}, "subdivisions": {}},
        approval=None,
        packages=package_versions(),
        code_version=code_version(),
        run_id="",
        step_runs={},
        published_at=datetime.now(UTC).isoformat(timespec="seconds"),
    )
