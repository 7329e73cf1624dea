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


@dataclass(frozen=True)
class Levels:
    """`level_of` maps each value found, or each band's name, to its level. `members` are the ungrouped levels."""

    levels: list[str]
    level_of: dict[str, str]
    members: dict[str, list[str]]
    notes: list[str]


def most_values(spec: FactorSpec) -> int:
    """A factor's column may hold as many more as its groups name."""
    return MOST_VALUES + sum(map(len, spec.groups.values()))


def band_names(bounds: list[float]) -> list[str]:
    """`<2`, `2-<5`, `5+`, and last the level of rows without a value."""
    texts = [number_text(bound) for bound in bounds]
    return [f"<{texts[0]}", *(f"{low}-<{high}" for low, high in pairwise(texts)), f"{texts[-1]}+", MISSING]


def number_text(number: float) -> str:
    return str(int(number)) if number.is_integer() else repr(number)


def levels_of(name: str, spec: FactorSpec, counts: Mapping[str, int]) -> Levels:
    """`counts` has the rows of each value; a banded factor needs none."""
    notes = []
    if spec.bands:
        ungrouped = band_names(spec.bounds)
        spelled = {band: band for band in ungrouped}
    else:
        spelled = _commonest_spellings(spec, counts)
        ungrouped = natural_order(spelled.values())
        spellings = Counter(spelled[value] for value in counts if value.strip())
        if varied := [level for level, count in spellings.items() if count > 1]:
            notes.append(
                f"{listed(varied)} of {name!r} came in several spellings, each read as one level. "
                "`case_sensitive: true` keeps upper and lower case apart."
            )
        if not spec.groups and (twins := sorted(set(ungrouped) & {f"{level}.0" for level in ungrouped})):
            notes.append(f"{listed(twins)} of {name!r} also come without '.0', as other levels. `groups` joins them.")
    group_of = {spec.key(member): group for group, members in spec.groups.items() for member in members}
    known = {spec.key(level) for level in ungrouped}
    if absent := [m for members in spec.groups.values() for m in members if spec.key(m) not in known]:
        notes.append(f"The groups of {name!r} name {listed(absent)}, which the data does not have.")
    # A level that is spelled like a group belongs to it.
    group_of = {spec.key(group): group for group in spec.groups} | group_of
    members = defaultdict(list)
    for level in ungrouped:
        members[group_of.get(spec.key(level), level)].append(level)
    place = {spec.key(level): i for i, level in enumerate(spec.levels)}
    levels = sorted(members, key=lambda level: place.get(spec.key(level), len(place)))
    if not spec.bands and (near := _near_twins(levels)):
        pairs = "; ".join(" and ".join(map(repr, own[:3])) for own in near[:5])
        more = f"; {len(near) - 5:,} more" if len(near) > 5 else ""
        notes.append(f"{name!r} has levels that look alike, and are kept apart: {pairs}{more}. `groups` joins them.")
    level_of = {value: group_of.get(spec.key(level), level) for value, level in spelled.items()}
    return Levels(levels, level_of, dict(members), notes)


def width_twins(spec: FactorSpec, levels: Sequence[str], values: Iterable[str]) -> dict[str, tuple[str, int]]:
    """The level and position of each value, where a published tariff keeps full-width levels apart from ASCII ones."""
    alike = Counter(map(spec.key, levels))
    own = {
        spelling_key(level, spec.case_sensitive, fold=False): (level, code)
        for code, level in enumerate(levels)
        if alike[spec.key(level)] > 1
    }
    keys = {value: spelling_key(value, spec.case_sensitive, fold=False) for value in values if own}
    return {value: own[key] for value, key in keys.items() if key in own}


def _near_twins(levels: Iterable[str]) -> list[list[str]]:
    """Levels that differ only in accents or punctuation. Signs count, as in `A-`, and so does the point in `1.5`."""
    alike = defaultdict(list)
    for level in levels:
        bare = re.sub("[\u0300-\u036f\u200b-\u200d\ufeff\xad]", "", unicodedata.normalize("NFKD", level))
        bare = re.sub(r"""[.,;:!?*'"\u2019_ ](?!\d)|(?<=[^\W\d])[-_ ](?=\w)""", "", bare)
        if bare:
            alike[bare.casefold()].append(level)
    return [own for own in alike.values() if len({level.lower() for level in own}) > 1]


def _commonest_spellings(spec: FactorSpec, counts: Mapping[str, int]) -> dict[str, str]:
    tidy = {value: tidied(value) or MISSING for value in counts}
    rows: Counter[str] = Counter()
    for value, count in counts.items():
        rows[tidy[value]] += count
    commonest: dict[str, str] = {spec.key(MISSING): MISSING}
    for spelling in sorted(rows, key=lambda text: (-rows[text], text)):
        commonest.setdefault(spec.key(spelling), spelling)
    return {value: commonest[spec.key(spelling)] for value, spelling in tidy.items()}
