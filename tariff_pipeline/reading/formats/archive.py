"""Unpack a zip file of data."""

import lzma
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.signatures import unsupported

DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError, RuntimeError)
DOCUMENTS = {
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "content.xml": "an OpenDocument file",
    "[Content_Types].xml": "an Office document",
    "Index/Document.iwa": "a Numbers document",
}


def unpacked(path: Path, location: Path, scratch: Path) -> Path | None:
    """A folder with the members; None where the file is a workbook."""
    try:
        with zipfile.ZipFile(location) as archive:
            names = archive.namelist()
            if "xl/workbook.xml" in names:
                return None
            if kind := next((kind for name, kind in DOCUMENTS.items() if name in names), None):
                raise unsupported(path, kind)
            if any(member.flag_bits & 1 for member in archive.infolist()):
                raise InputError(f"{path} needs a password. Unpack it, and give its files as the `path`.")
            if sum(member.file_size for member in archive.infolist()) > shutil.disk_usage(scratch).free:
                raise InputError(f"{path} is too large to unpack in {scratch.parent}. Free some space there.")
            folder = Path(tempfile.mkdtemp(dir=scratch))
            for member in (own for own in archive.infolist() if not own.filename.endswith(("/", "\\"))):
                parts = PurePosixPath(member.filename.replace("\\", "/")).parts
                target = folder.joinpath(*(part.replace(":", "_") for part in parts if part.strip("/.")))
                target.parent.mkdir(parents=True, exist_ok=True)
                # Exclusive, so that a second member of one name cannot replace the first.
                with archive.open(member) as source, target.open("xb") as file:
                    shutil.copyfileobj(source, file)
            return folder
    except DAMAGE as error:
        raise InputError(
            f"{path} cannot be read as a zip file or a workbook ({str(error)[:200]}). Copy it again, or unpack it."
        ) from None
