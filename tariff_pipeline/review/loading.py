"""Read a review file. Every value is first taken as text, so that levels such as `0870` and `no` stay as typed."""

import codecs
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import chain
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

# Our messages in place of pydantic's, by its type of error.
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
CHARACTERS_PER_VALUE = 100  # A long text counts as several values.
LONG_FILE = 100_000  # Characters.
MOST_DEPTH = 50
MOST_ENTRIES = 1000
MOST_SQL_CHARACTERS = 400_000
MOST_PROBLEMS = 5  # In one message.
SAMPLE_CHARACTERS = 20_000  # The start of a file, by which data is told from a review.
# How the parts of pydantic's path to an error begin that name a branch of a union, and no key of the file.
UNION_BRANCHES = ("<", "[key]", "literal[", "float")
# The top-level key `name` or `schedule`, with the indented lines under it.
NAME_OR_SCHEDULE = re.compile(r"""^["']?(?:name|schedule)["']? *:.*(?:\n(?:[ #].*)?)*""", re.MULTILINE)
NOT_A_REVIEW = "`tariff init` drafts a review, in YAML, from a data file."


def load_review(path: str | os.PathLike[str]) -> Review:
    """Read a review file and check it. The data that it names is not opened.

    Parameters
    ----------
    path : str or path
        The review's YAML file.

    Returns
    -------
    Review
        Its settings, with the defaults filled in.

    Raises
    ------
    InputError
        If the file cannot be read, or has a mistake. The message names the line and the key.

    Examples
    --------
    >>> from tariff_pipeline import load_review
    >>> review = load_review("tests/fixtures/format_1/review.yaml")
    >>> review.name, review.target
    ('fixture', 'pure_premium')
    >>> review.factors["driver_age"].bands
    [30.0]
    """
    file = local_path(path, "The review file").absolute()
    lines: dict[Keys, int] = {}
    try:
        node = _compose(file)
        if node and not isinstance(node, yaml.MappingNode):
            raise InputError(f"{file} is not a review file. Give keys with values, as in `name: motor`. {NOT_A_REVIEW}")
        if node and _count_values(node, {}) > MOST_VALUES:
            raise InputError(
                f"{file} has more than {MOST_VALUES:,} values once its aliases (`*name`) are written out. "
                "Remove the aliases that refer to other aliases, or to themselves."
            )
        written = _to_python(node, (), file, lines) if node else {}
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{file}, line {mark.line + 1}" if mark else file
        problem = str(getattr(error, "problem", error))[:200]
        raise InputError(
            f"{place}: This is not valid YAML ({problem}). Indent with spaces, close every bracket, and put text that "
            "holds punctuation, a backslash or {year} in single quotes."
        ) from None
    return _validated(written, file, lines)


class NameAndSchedule(Section):
    """The keys by which Dagster can still show and schedule a review whose file has mistakes."""

    name: Name
    schedule: Schedule = Field(default_factory=Schedule)


def read_name_and_schedule(file: Path) -> NameAndSchedule | None:
    """Read the name and the schedule of a review file, whatever mistakes its other keys have."""
    written: dict[str, Any] = {}
    with suppress(InputError):
        for block in NAME_OR_SCHEDULE.findall(_read_text(file)):
            with suppress(yaml.YAMLError, ValueError, RecursionError):
                written |= yaml.load(block, yaml.BaseLoader)
    only_name = {"name": written.get("name")}
    for keys in (written, only_name):
        with suppress(ValidationError):
            return NameAndSchedule.model_validate(keys)
    return None


def with_sections(review: Review, **sections: Any) -> Review:
    """Return the review with some top-level keys replaced, checked like one from a file."""
    return _validated(review.model_dump() | sections, review.file, review._lines)


def _validated(written: Any, file: Path, lines: dict[Keys, int]) -> Review:
    try:
        _refuse_too_many(written)
        review = Review.model_validate(written)
        review._file = file
        review._lines = lines
        check_review(review)
    except KeyProblem as problem:
        raise InputError(f"{place_of(file, lines, problem.keys)}: {problem}") from None
    except ValidationError as error:
        # Read from the end, so that each place keeps its first problem.
        problems = dict(_place_and_remedy(detail, file, lines) for detail in reversed(error.errors()))
        messages = [f"{place}: {remedy}" for place, remedy in reversed(problems.items())]
        raise InputError("\n".join(messages[:MOST_PROBLEMS])) from None
    return review


def _refuse_too_many(written: dict[str, Any]) -> None:
    """Refuse at once what would take minutes to check."""

    def entries(section: Any, key: str) -> dict[str, Any]:
        found = section.get(key) if isinstance(section, dict) else None
        return found if isinstance(found, dict) else {}

    sections: dict[Keys, dict[str, Any]] = {
        (key,): entries(written, key) for key in ("models", "subdivisions", "perils")
    }
    sections |= {(table, "derive"): entries(written.get(table), "derive") for table in ("policies", "claims")}
    for keys, section in sections.items():
        if len(section) > MOST_ENTRIES:
            raise KeyProblem(f"There are {len(section):,} entries, and at most {MOST_ENTRIES:,} are allowed.", *keys)
        if keys[-1] in ("derive", "perils") and len(str(section)) > MOST_SQL_CHARACTERS:
            raise KeyProblem(f"This has over {MOST_SQL_CHARACTERS:,} characters. List levels under `groups`.", *keys)


def _place_and_remedy(detail: Mapping[str, Any], file: Path, lines: dict[Keys, int]) -> tuple[str, str]:
    """Put one of pydantic's errors in the terms of the file."""
    path = detail["loc"]
    keys = (*path[:2], *(key for key in path[2:] if not str(key).startswith(UNION_BRANCHES)))
    cause = detail.get("ctx", {}).get("error")
    if isinstance(cause, KeyProblem):
        keys += cause.keys
    if isinstance(cause, ValueError):
        return place_of(file, lines, keys), str(cause)
    remedy = REMEDIES.get(detail["type"], detail["msg"].replace("Input", "This") + ".")
    if detail["type"] in ("less_than", "less_than_equal") and 1 in detail["ctx"].values():
        remedy += " Write 25% as 0.25."
    if isinstance(detail["input"], str):
        remedy += f" Found {detail['input'][:80]!r}."
    return place_of(file, lines, keys), remedy


def _compose(file: Path) -> yaml.Node | None:
    """Parse the YAML. A long file needs the parser in C, which words its errors less well and has no limit of depth."""
    text = _read_text(file)
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader) if len(text) > LONG_FILE else yaml.BaseLoader
    depth = 0
    for count, event in enumerate(yaml.parse(text, loader)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MOST_DEPTH or count > 2 * MOST_VALUES:  # A value has at most two events.
            raise InputError(f"{file} is far too large or too deeply nested, so it is not a review file.")
    node: yaml.Node | None = yaml.compose(text, loader)
    return node


def _read_text(file: Path) -> str:
    try:
        with file.open("rb") as opened:
            raw = opened.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"The review file {file} cannot be read: {error.strerror}. Check the path.") from None
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if len(raw) > MOST_BYTES or _looks_like_data(text):
        raise InputError(f"{file} holds data, or is far too large, so it is not a review file. {NOT_A_REVIEW}")
    return text


def _looks_like_data(text: str) -> bool:
    """Judge by a file's start, since parsing all of it as YAML is slow."""
    sample = text[:SAMPLE_CHARACTERS]
    lines = [line for line in sample.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    is_table = len(lines) > 20 and not any(re.search(r":(\s|$)", line) for line in lines[:3])
    is_binary = "\0" in sample
    is_json_records = bool(re.match(r"\s*\[\s*\{", text))
    return is_table or is_binary or is_json_records


def _count_values(node: yaml.Node, counts: dict[int, int]) -> int:
    """Count the values that a node stands for, without writing its aliases out. `counts` has the nodes seen so far."""
    if isinstance(node, yaml.ScalarNode):
        return 1 + len(node.value) // CHARACTERS_PER_VALUE
    if id(node) not in counts:
        counts[id(node)] = MOST_VALUES  # For a node that holds itself.
        children = node.value if isinstance(node, yaml.SequenceNode) else chain.from_iterable(node.value)
        counts[id(node)] = 1 + sum(_count_values(child, counts) for child in children)
    return counts[id(node)]


def _to_python(node: yaml.Node, keys: Keys, file: Path, lines: dict[Keys, int]) -> Any:
    """Turn the node at `keys` into dicts, lists and texts, and note the line of every key in `lines`."""
    if isinstance(node, yaml.SequenceNode):
        for number, item in enumerate(node.value):
            lines[(*keys, number)] = item.start_mark.line + 1
        return [_to_python(item, (*keys, number), file, lines) for number, item in enumerate(node.value)]
    if not isinstance(node, yaml.MappingNode):
        return node.value
    mapping: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise yaml.MarkedYAMLError(problem="a key must be one name", problem_mark=key.start_mark)
        path = (*keys, key.value)
        lines[path] = key.start_mark.line + 1
        if key.value in mapping:
            raise InputError(f"{place_of(file, lines, path)}: This key is given twice. Remove one.")
        is_empty = isinstance(value, yaml.ScalarNode) and not value.style and value.value in ("", "~", "null")
        mapping[key.value] = None if is_empty else _to_python(value, path, file, lines)
    for merged in one_or_more(mapping.pop("<<", None) or []):  # YAML's key for merging aliases in.
        if not isinstance(merged, dict):
            raise InputError(f"{place_of(file, lines, (*keys, '<<'))}: Give an alias of keys here, as in `<<: *name`.")
        mapping = merged | mapping
    return mapping
