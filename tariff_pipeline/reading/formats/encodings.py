"""Find the encoding of a text file."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path

from tariff_pipeline.errors import InputError

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # It begins as UTF-16's does, and so comes first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def evident_encoding(sample: bytes, stated: str | None) -> str | None:
    """Return the encoding that a byte order mark shows, else the stated one, else UTF-16 if the zeros show it."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if sample.startswith(mark):
            return encoding
    if stated:
        return codecs.lookup(stated).name
    # In UTF-16, each ASCII character has a zero as its second byte (little-endian) or as its first (big-endian).
    first_bytes, second_bytes = sample[0::2], sample[1::2]
    zeros_first, zeros_second = first_bytes.count(0), second_bytes.count(0)
    if zeros_first + zeros_second > len(sample) / 4:
        if zeros_second > 3 * zeros_first:
            return "utf-16-le"
        if zeros_first > 3 * zeros_second:
            return "utf-16-be"
    return None


def is_utf8(path: Path, chunks: Iterable[bytes], refuse_mixture: bool = True) -> bool:
    """Whether a file's bytes are UTF-8. A mixture of UTF-8 and another encoding may be refused."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    non_ascii = invalid = 0
    for chunk in chunks:
        text = decoder.decode(chunk)
        if not text.isascii():
            non_ascii += len(text) - len(text.encode("ascii", "ignore"))
            invalid += len(re.findall("[\udc80-\udcff]", text))
    # A few pairs of cp1252 letters are valid UTF-8 by chance.
    if refuse_mixture and invalid and 20 * (non_ascii - invalid) > invalid:
        raise InputError(f"{path} mixes UTF-8 with another encoding. Save it as UTF-8, or give `encoding`.")
    return not invalid
