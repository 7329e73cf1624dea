"""Unpack a zip file of data."""

import lzma
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.signatures import unsupported

DAMAGE_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError, RuntimeError)
ENCRYPTED_FLAG = 1
# Documents that are zip files, by a member that gives them away.
DOCUMENTS = {
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "content.xml": "an OpenDocument file",
    "[Content_Types].xml": "an Office document",
    "Index/Document.iwa": "a Numbers document",
}


def unpack(path: Path, location: Path, scratch: Path) -> Path | None:
    """Unpack a zip file into a new folder under `scratch`, and return it; None where the file is a workbook."""
    try:
        with zipfile.ZipFile(location) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return None
            _require_unpackable(path, archive, scratch)
            folder = Path(tempfile.mkdtemp(dir=scratch))
            for member in archive.infolist():
                if not member.filename.endswith(("/", "\\")):
                    _extract(archive, member, folder)
            return folder
    except DAMAGE_ERRORS as error:
        raise InputError(
            f"{path} cannot be read as a zip file or a workbook ({str(error)[:200]}). Copy it again, or unpack it."
        ) from None


def _require_unpackable(path: Path, archive: zipfile.ZipFile, scratch: Path) -> None:
    names = archive.namelist()
    for name, kind in DOCUMENTS.items():
        if name in names:
            raise unsupported(path, kind)
    if any(member.flag_bits & ENCRYPTED_FLAG for member in archive.infolist()):
        raise InputError(f"{path} needs a password. Unpack it, and give its files as the `path`.")
    if sum(member.file_size for member in archive.infolist()) > shutil.disk_usage(scratch).free:
        raise InputError(f"{path} is too large to unpack in {scratch.parent}. Free some space there.")


def _extract(archive: zipfile.ZipFile, member: zipfile.ZipInfo, folder: Path) -> None:
    """Write a member inside the folder, even if its name has a root, a drive or `..`."""
    parts = PurePosixPath(member.filename.replace("\\", "/")).parts
    target = folder.joinpath(*(part.replace(":", "_") for part in parts if part.strip("/.")))
    target.parent.mkdir(parents=True, exist_ok=True)
    # Exclusive, so that a second member of one name cannot replace the first.
    with archive.open(member) as source, target.open("xb") as file:
        shutil.copyfileobj(source, file)
