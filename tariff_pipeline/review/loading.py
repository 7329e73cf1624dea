"""Read a review file. Every value is first taken as text, so that levels such as `0870` and `no` stay as typed."""

import codecs
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from pydantic import Field, ValidationError

from tariff_pipeline.errors import InputError
from tariff_pipeline.review.analysis import Schedule
from tariff_pipeline.review.consistency import check_review
from tariff_pipeline.review.schema import Keys, Review, place_of
from tariff_pipeline.review.section import KeyProblem, Name, Section, one_or_more
from tariff_pipeline.urls import local_path

REMEDIES = {
    "missing": "This key is required. Add it.",
    "too_short": "Give at least one entry.",
    "dict_type": "Give keys with values here, as in `{name: value}`.",
    "model_type": "Give keys with values here, as in `{name: value}`.",
    "list_type": "Give a list here, as in `[a, b]`.",
    "string_type": "Give one name here. Put it in quotes if it holds punctuation.",
    "float_parsing": "Give a number such as 0.25, with a decimal point and no other signs.",
    "bool_parsing": "Give true or false.",
}
MOST_BYTES = 4_000_000
MOST_VALUES = 300_000  # With aliases written out.
NOT_A_REVIEW = "`tariff init` drafts a review, in YAML, from a data file."


def load_review(path: str | os.PathLike[str]) -> Review:
    file = local_path(path, "The review file").absolute()
    lines: dict[Keys, int] = {}
    try:
        node = yaml.compose(_text(file), Loader=yaml.BaseLoader)
        if node and not isinstance(node, yaml.MappingNode):
            raise InputError(f"{file} is not a review file. Give keys with values, as in `name: motor`. {NOT_A_REVIEW}")
        if node and _size(node, {}) > MOST_VALUES:
            raise InputError(
                f"{file} has more than {MOST_VALUES:,} values once its aliases (`*name`) are written out. "
                "Remove the aliases that refer to other aliases, or to themselves."
            )
        given = _plain(node, (), file, lines) if node else {}
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError) as error:
        mark, problem = getattr(error, "problem_mark", None), str(getattr(error, "problem", error))[:200]
        raise InputError(
            f"{file}{f', line {mark.line + 1}' if mark else ''}: This is not valid YAML "
            f"({problem}). Indent with spaces, close every bracket, and put text that "
            "holds punctuation, a backslash or {year} in single quotes."
        ) from None
    return _validated(given, file, lines)


class Salvaged(Section):
    name: Name
    schedule: Schedule = Field(default_factory=Schedule)


def salvage(file: Path) -> Salvaged | None:
    """The name and the schedule of a review file, whatever mistakes its other keys have."""
    given: dict[str, Any] = {}
    with suppress(InputError):
        for block in re.findall(r"""^["']?(?:name|schedule)["']? *:.*(?:\n(?:[ #].*)?)*""", _text(file), re.MULTILINE):
            with suppress(yaml.YAMLError, ValueError, RecursionError):
                given |= yaml.load(block, yaml.BaseLoader)
    for keys in (given, {"name": given.get("name")}):
        with suppress(ValidationError):
            return Salvaged.model_validate(keys)
    return None


def changed(review: Review, **sections: Any) -> Review:
    """The review with some top-level keys replaced, checked like one from a file."""
    return _validated(review.model_dump() | sections, review.file, review._lines)


def _validated(given: Any, file: Path, lines: dict[Keys, int]) -> Review:
    try:
        review = Review.model_validate(given)
        review._file, review._lines = file, lines
        check_review(review)
    except KeyProblem as problem:
        raise InputError(f"{place_of(file, lines, problem.keys)}: {problem}") from None
    except ValidationError as error:
        problems = dict(_problem(detail, file, lines) for detail in reversed(error.errors()))
        raise InputError("\n".join(f"{place}: {text}" for place, text in [*problems.items()][::-1][:5])) from None
    return review


def _problem(detail: Mapping[str, Any], file: Path, lines: dict[Keys, int]) -> tuple[str, str]:
    # Pydantic's path also names the branches of unions, which the file does not have.
    keys = tuple(
        k for n, k in enumerate(detail["loc"]) if n < 2 or not str(k).startswith(("<", "[key]", "literal[", "float"))
    )
    cause = detail.get("ctx", {}).get("error")
    if isinstance(cause, ValueError):
        return place_of(file, lines, keys + (cause.keys if isinstance(cause, KeyProblem) else ())), str(cause)
    found = f" Found {detail['input'][:80]!r}." if isinstance(detail["input"], str) else ""
    remedy = REMEDIES.get(detail["type"], detail["msg"].replace("Input", "This") + ".")
    return place_of(file, lines, keys), remedy + found


def _text(file: Path) -> str:
    try:
        with file.open("rb") as opened:
            raw = opened.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"The review file {file} cannot be read: {error.strerror}. Check the path.") from None
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    # Parsing is slow, so data is known by its start: bytes that are no text, or many lines without a key.
    lines = [line for line in text[:20_000].splitlines() if line.strip() and not line.lstrip().startswith("#")]
    keyless = len(lines) > 20 and not any(re.search(r":(\s|$)", line) for line in lines[:3])
    if len(raw) > MOST_BYTES or "\0" in text[:20_000] or keyless or re.match(r"\s*\[\s*\{", text):
        raise InputError(f"{file} holds data, or is far too large, so it is not a review file. {NOT_A_REVIEW}")
    return text


def _size(node: yaml.Node, sizes: dict[int, int]) -> int:
    """How many values a node stands for, without writing its aliases out."""
    if isinstance(node, yaml.ScalarNode):
        return 1 + len(node.value) // 100
    if id(node) not in sizes:
        sizes[id(node)] = MOST_VALUES  # For a node that holds itself.
        items = node.value if isinstance(node, yaml.SequenceNode) else [own for pair in node.value for own in pair]
        sizes[id(node)] = 1 + sum(_size(item, sizes) for item in items)
    return sizes[id(node)]


def _plain(node: yaml.Node, keys: Keys, file: Path, lines: dict[Keys, int]) -> Any:
    if isinstance(node, yaml.SequenceNode):
        for number, item in enumerate(node.value):
            lines[(*keys, number)] = item.start_mark.line + 1
        return [_plain(item, (*keys, number), file, lines) for number, item in enumerate(node.value)]
    if not isinstance(node, yaml.MappingNode):
        return node.value
    mapping: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise yaml.MarkedYAMLError(problem="a key must be one name", problem_mark=key.start_mark)
        lines[(*keys, key.value)] = key.start_mark.line + 1
        if key.value in mapping:
            raise InputError(f"{place_of(file, lines, (*keys, key.value))}: This key is given twice. Remove one.")
        empty = isinstance(value, yaml.ScalarNode) and value.style is None and value.value in ("", "~", "null")
        mapping[key.value] = None if empty else _plain(value, (*keys, key.value), file, lines)
    for merged in one_or_more(mapping.pop("<<", None) or []):
        if not isinstance(merged, dict):
            raise InputError(f"{place_of(file, lines, (*keys, '<<'))}: Give an alias of keys here, as in `<<: *name`.")
        mapping = merged | mapping
    return mapping
