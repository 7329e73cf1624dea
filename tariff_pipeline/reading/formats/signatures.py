"""Know a format by a file's first bytes. Those that are not read are named too, lest they be taken for text."""

import re
from pathlib import Path

from tariff_pipeline.errors import InputError

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
GZIP = b"\x1f\x8b"
PARQUET = b"PAR1"
OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
SAS_DATASET = bytes(12) + b"\xc2\xea\x81\x60"
SAS_TRANSPORT = b"HEADER RECORD*******LIB"
UNSUPPORTED = {
    rb"%PDF-": "a PDF document",
    rb"SQLite format 3": "an SQLite database",
    rb"ARROW1|FEA1|\xff\xff\xff\xff": "an Arrow or Feather file",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"\$FL[23]": "an SPSS file",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00": "a Stata file",
    rb"RD[XA][23]\n|X\n\x00\x00": "an R data file",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"\x89HDF": "an HDF5 file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"....Standard (Jet|ACE) DB": "an Access database",
    rb"BZh\d1AY": "a bzip2 archive",
    rb"\xfd7zXZ": "an xz archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar[\x00 ]": "a tar archive",
    rb"PAR1|PK\x03\x04|\x1f\x8b|HEADER RECORD\*{7}": "a gzip file of something other than text",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "an XML or HTML document",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "a JSON document",
}


def start_of(path: Path) -> bytes:
    """Read enough of a file to know the formats that are supported."""
    with path.open("rb") as file:
        return file.read(32)


def is_duckdb(start: bytes) -> bool:
    return start[8:12] == b"DUCK"


def unsupported(path: Path, kind: str) -> InputError:
    return InputError(f"{path} is {kind}, which is not supported. Export it as CSV, Parquet or .xlsx.")


def refuse_known_formats(path: Path, start: bytes) -> None:
    """Refuse a file that begins as one of the `UNSUPPORTED` formats."""
    for signature, kind in UNSUPPORTED.items():
        if re.match(signature, start, re.DOTALL):
            raise unsupported(path, kind)


def refuse_binary(path: Path, text: str) -> None:
    """Refuse a file where over 1 in 50 characters are controls other than line ends, separators and NUL padding."""
    sample = text[:4096]
    controls = re.findall("[\x02-\x08\x0e-\x19\x7f\ue000-\uf8ff]", sample)
    if 50 * len(controls) > len(sample):
        raise unsupported(path, "in a binary format")
