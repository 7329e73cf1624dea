"""Regular expressions that DuckDB and PostgreSQL match alike, though their dialects differ."""

import re

CLASSES = {r"\d": "0-9", r"\w": "0-9A-Za-z_", r"\s": r" \t\n\f\r"}  # PostgreSQL's own go beyond ASCII.
ESCAPED_SIGN = r"\\[!-/:-@\[-`{-~]"
SET = rf"\[\^?+(?:[^\\\[\]]|{ESCAPED_SIGN}|\\[dws](?!-[^\]]))+\]"
CHARACTER = rf"(?:{SET}|{ESCAPED_SIGN}|\\[dws]|[^\\\[\](){{}}|*+?^$])"
COUNT = r"\{[1-9][0-9]?\}"
REPEAT = r"(?:[*+?]|\{(?:0|[1-9][0-9]?)(?:,(?:[1-9][0-9]?)?)?\})"
SHARED = re.compile(rf"(?:(?:{CHARACTER}|\)){REPEAT}?|\((?:\?:)?|[|^$])*")
# Only the last character repeats freely, and no match is empty. Then PostgreSQL's longest match is DuckDB's first.
PLAIN = re.compile(rf"\^?(?!{CHARACTER}(?:[*?]|\{{0))(?:{CHARACTER}(?:{COUNT})?)*{CHARACTER}{REPEAT}?\$?")


def in_shared_dialect(pattern: str) -> str:
    """Spell out the classes of a pattern that `SHARED` matches. In DuckDB a dot is no line break."""

    def spelled_out(match: re.Match[str]) -> str:
        character = match[0]
        if character.startswith("["):
            return re.sub(r"\\.", lambda escape: CLASSES.get(escape[0], escape[0]), character)
        return f"[{CLASSES[character]}]" if character in CLASSES else r"[^\n]" if character == "." else character

    return re.sub(CHARACTER, spelled_out, pattern)
