"""SAS datasets and transport files, by way of Parquet."""

import mmap
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.table import Slot, Table, margin_of
from tariff_pipeline.reading.formats.typed import TypedTable
from tariff_pipeline.review.data import FileOptions

TRANSPORT_RECORD_BYTES = 80
DAYS_TO_2060 = 36_525


class SasFile(Table):
    """A SAS file, whose `line` is the number of the observation. The columns in use are held in memory."""

    def __init__(self, path: Path, options: FileOptions, location: Path, *, transport: bool) -> None:
        super().__init__(path)
        try:
            import pyreadstat
        except ImportError:
            raise InputError(f'{path} is a SAS file. To read it: pip install "tariff-pipeline[sas]"') from None
        self._reader: Any = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
        self._location = location
        self._encoding = options.encoding
        if transport:
            self._check_transport()
        _, metadata = self._read(metadataonly=True)
        self.columns = list(metadata.column_names)
        if not self.columns or not all(self.columns):
            raise InputError(f"{path} has no columns, or one without a name. Export it again.")

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        used = {slot.position for slot in slots} | set(margin_of(slots, len(self.columns)))
        frame, metadata = self._read(usecols=[self.columns[i] for i in sorted(used)])
        if (metadata.number_rows or 0) > len(frame):
            raise InputError(f"{self.path} ends after {len(frame):,} of {metadata.number_rows:,} rows. Copy it again.")
        columns = [frame[self.columns[slot.position]] for slot in slots]
        for number, (slot, column) in enumerate(zip(slots, columns, strict=True)):
            # Larger numbers are dates such as 20241231, or a spreadsheet's days.
            if slot.role == "date" and column.dtype == float and abs(column.median()) < DAYS_TO_2060:
                # Only for this slot, since another may read the same column as a number.
                days = pd.to_timedelta(column.clip(-100_000, 100_000) // 1, unit="D")
                columns[number] = (pd.Timestamp("1960-01-01") + days).rename(f"{column.name} as a date")
                frame[columns[number].name] = columns[number]
                note = f"{column.name!r} of {self.path.name} has no date format, and was read as days from 1960."
                if not slot.is_tentative and note not in self.notes:
                    self.notes.append(note)
        copy = database.scratch / f"{view}.parquet"
        frame.to_parquet(copy, index=False)
        names = list(frame.columns)
        slots_in_copy = [Slot(names.index(column.name), slot.role) for slot, column in zip(slots, columns, strict=True)]
        TypedTable(database, self.path, parquet=[copy]).stage(database, view, slots_in_copy)

    def _read(self, **options: Any) -> tuple[Any, Any]:
        """Return pyreadstat's frame and metadata. Without a stated encoding, cp1252 is tried if the file's fails."""
        try:
            with warnings.catch_warnings(action="error", category=UserWarning):  # It would rename a repeated column.
                frame, metadata = self._reader(str(self._location), encoding=self._encoding, **options)
        except Exception as error:  # Damage shows as all kinds of errors.
            if isinstance(error, UnicodeError) and not self._encoding:
                self._encoding = "cp1252"
                self.notes.append(f"{self.path.name} was read as cp1252. If accents look wrong, give `encoding`.")
                return self._read(**options)
            raise InputError(
                f"{self.path} cannot be read as a SAS file ({str(error)[:200]}). Export it again, or give `encoding`."
            ) from None
        return frame, metadata

    def _check_transport(self) -> None:
        """Refuse a transport file that is cut off, or that holds several datasets.

        The format has no count of rows, and the reader would take a second dataset for more of them.
        """
        if self._location.stat().st_size % TRANSPORT_RECORD_BYTES:
            raise InputError(f"{self.path} is an unfinished SAS transport file. Copy it again, as binary.")
        with self._location.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            datasets = len(re.findall(rb"HEADER RECORD\*{7}MEMB", content))
        if datasets > 1:
            raise InputError(f"{self.path} holds {datasets} datasets. Export each to a file of its own.")
