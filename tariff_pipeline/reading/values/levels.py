"""From the values in a column to a factor's levels: spellings, bands and groups."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from tariff_models.errors import listed
from tariff_models.factors import MISSING, natural_order
from tariff_pipeline.review.data import FactorSpec
from tariff_pipeline.review.section import spelling_key, tidied

MOST_VALUES = 60_000  # In a column, before spellings are merged and groups applied.
ACCENTS_AND_INVISIBLES = re.compile("[\u0300-\u036f\u200b-\u200d\ufeff\xad]")
# It leaves out what tells levels apart: signs, as in `A-`, and the point in `1.5`.
PUNCTUATION = re.compile(r"""[.,;:!?*'"\u2019_ ](?!\d)|(?<=[^\W\d])[-_ ](?=\w)""")


@dataclass(frozen=True)
class Levels:
    """A factor's levels, in order, with notes for the user.

    `level_of` maps each value in the data, or each band's name, to its level. `members` has each level's ungrouped
    levels.
    """

    levels: list[str]
    level_of: dict[str, str]
    members: dict[str, list[str]]
    notes: list[str]


def most_values(spec: FactorSpec) -> int:
    """Return how many distinct values a factor's column may hold: the usual limit, and those that its groups name."""
    return MOST_VALUES + sum(map(len, spec.groups.values()))


def band_names(bounds: list[float]) -> list[str]:
    """Name the bands, as `<2`, `2-<5` and `5+`, and last the level of rows without a value."""
    texts = [number_text(bound) for bound in bounds]
    return [f"<{texts[0]}", *(f"{low}-<{high}" for low, high in pairwise(texts)), f"{texts[-1]}+", MISSING]


def number_text(number: float) -> str:
    """Write a number exactly, and a whole one without `.0`."""
    return str(int(number)) if number.is_integer() else repr(number)


def levels_of(name: str, spec: FactorSpec, counts: Mapping[str, int]) -> Levels:
    """Make a factor's levels from the values of its column. `counts` has their rows; a banded factor needs none."""
    notes = []
    if spec.bands:
        ungrouped = band_names(spec.bounds)
        spelling_of = {band: band for band in ungrouped}
    else:
        spelling_of = _commonest_spellings(spec, counts)
        ungrouped = natural_order(spelling_of.values())
        notes += _spelling_notes(name, spec, spelling_of, ungrouped)

    in_data = {spec.key(level) for level in ungrouped}
    if absent := [member for group in spec.groups.values() for member in group if spec.key(member) not in in_data]:
        notes.append(f"The groups of {name!r} name {listed(absent)}, which the data does not have.")
    group_of = {spec.key(group): group for group in spec.groups}  # A level that is spelled like a group belongs to it.
    group_of |= {spec.key(member): group for group, members in spec.groups.items() for member in members}
    members = defaultdict(list)
    for level in ungrouped:
        members[group_of.get(spec.key(level), level)].append(level)

    stated_order = {spec.key(level): i for i, level in enumerate(spec.levels)}
    levels = sorted(members, key=lambda level: stated_order.get(spec.key(level), len(stated_order)))
    if not spec.bands and (lookalikes := _lookalikes(levels)):
        examples = "; ".join(" and ".join(map(repr, alike[:3])) for alike in lookalikes[:5])
        more = f"; {len(lookalikes) - 5:,} more" if len(lookalikes) > 5 else ""
        notes.append(f"{name!r} has levels that look alike, and are kept apart: {examples}{more}. `groups` joins them.")
    level_of = {value: group_of.get(spec.key(spelling), spelling) for value, spelling in spelling_of.items()}
    return Levels(levels, level_of, dict(members), notes)


def width_twins(spec: FactorSpec, levels: Sequence[str], values: Iterable[str]) -> dict[str, tuple[str, int]]:
    """Match values to those levels of a published tariff that differ only in full-width or ASCII characters.

    Each value that matches one gets that level and its position.
    """
    levels_by_key = Counter(map(spec.key, levels))
    twins = {
        spelling_key(level, spec.case_sensitive, fold=False): (level, position)
        for position, level in enumerate(levels)
        if levels_by_key[spec.key(level)] > 1
    }
    if not twins:
        return {}
    keys = {value: spelling_key(value, spec.case_sensitive, fold=False) for value in values}
    return {value: twins[key] for value, key in keys.items() if key in twins}


def _commonest_spellings(spec: FactorSpec, counts: Mapping[str, int]) -> dict[str, str]:
    """Map each value to the spelling of its level that most rows have."""
    tidy = {value: tidied(value) or MISSING for value in counts}
    rows: Counter[str] = Counter()
    for value, count in counts.items():
        rows[tidy[value]] += count
    commonest: dict[str, str] = {spec.key(MISSING): MISSING}
    for spelling in sorted(rows, key=lambda text: (-rows[text], text)):
        commonest.setdefault(spec.key(spelling), spelling)
    return {value: commonest[spec.key(spelling)] for value, spelling in tidy.items()}


def _spelling_notes(name: str, spec: FactorSpec, spelling_of: Mapping[str, str], ungrouped: list[str]) -> list[str]:
    """Tell of spellings that were merged, and of numbers with and without `.0`, which were not."""
    notes = []
    spellings = Counter(level for value, level in spelling_of.items() if value.strip())
    if merged := [level for level, count in spellings.items() if count > 1]:
        notes.append(
            f"{listed(merged)} of {name!r} came in several spellings, each read as one level. "
            "`case_sensitive: true` keeps upper and lower case apart."
        )
    with_point_zero = sorted(set(ungrouped) & {f"{level}.0" for level in ungrouped})
    if with_point_zero and not spec.groups:
        notes.append(
            f"{listed(with_point_zero)} of {name!r} also come without '.0', as other levels. `groups` joins them."
        )
    return notes


def _lookalikes(levels: Iterable[str]) -> list[list[str]]:
    """List the sets of levels that differ only in accents or punctuation."""
    by_bare_text = defaultdict(list)
    for level in levels:
        bare = PUNCTUATION.sub("", ACCENTS_AND_INVISIBLES.sub("", unicodedata.normalize("NFKD", level)))
        if bare:
            by_bare_text[bare.casefold()].append(level)
    return [alike for alike in by_bare_text.values() if len({level.lower() for level in alike}) > 1]
