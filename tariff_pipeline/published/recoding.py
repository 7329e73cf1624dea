"""A manual in another tariff's factors and levels, so that the two can be compared without their policies."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import replace

from tariff_models.factors import MISSING, Factor, as_number
from tariff_models.tariff import RateTable
from tariff_pipeline.published.level_codes import UNSEEN, level_codes
from tariff_pipeline.published.manifest import PublishedFactor
from tariff_pipeline.published.tariff import Published, PublishedPerils, PublishedTariff
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.values.levels import band_names


def recoded(manual: Published, other: Published) -> Published:
    """Give each factor of a manual the other tariff's name and, where none straddles a step, its levels."""
    if isinstance(manual, PublishedTariff):
        return _recoded_part(manual, list(other.parts.values()))
    same = {header_key(name): name for name in other.parts}
    perils, described = {}, {}
    for own_name, part in manual.perils.items():
        name = same.get(header_key(own_name), own_name)
        perils[name] = _recoded_part(part, [other.parts[name]] if name in other.parts else list(other.parts.values()))
        cover = manual.cover(own_name) or (other.cover(name) if name in other.parts else None)
        described[name] = manual.manifest["perils"][own_name] | {"cover": cover}
    return PublishedPerils(manual.folder, manual.manifest | {"perils": described}, perils)


def _recoded_part(manual: PublishedTariff, others: list[PublishedTariff]) -> PublishedTariff:
    counterparts = {
        header_key(spelling): (other, name)
        for other in reversed(others)
        for name, coding in other.codings.items()
        for spelling in (coding["column"], name)
    }
    factors: list[Factor] = []
    published, tables = [], list(manual.tariff.tables)
    for factor in manual.tariff.factors:
        old_name, coding = factor.name, manual.codings[factor.name]
        rows = list(range(len(factor.levels)))
        found = counterparts.get(header_key(old_name)) or counterparts.get(header_key(coding["column"]))
        if found and found[1] not in {*manual.tariff.names, *(earlier.name for earlier in factors)} - {old_name}:
            other, name = found
            factor = replace(factor, name=name)
            codes = {
                level: _codes_of(level, other, name, manual, old_name) for level in other.tariff.factor(name).levels
            }
            rated = {level: min(of_level) for level, of_level in codes.items() if of_level != {UNSEEN}}
            if rated and all(len(of_level) == 1 for of_level in codes.values()):
                base = other.tariff.factor(name).base
                factor = Factor(name, tuple(rated), factor.ordered, base if base in rated else next(iter(rated)))
                coding, rows = other.codings[name], list(rated.values())
        for position, (table, written) in enumerate(zip(tables, manual.tariff.tables, strict=True)):
            if old_name in written.factors:
                axis = written.factors.index(old_name)
                names = (*table.factors[:axis], factor.name, *table.factors[axis + 1 :])
                tables[position] = RateTable(table.kind, names, table.values.take(rows, axis))
        factors.append(factor)
        published.append(PublishedFactor(name=factor.name, coding=coding))
    tariff = replace(manual.tariff, factors=tuple(factors), tables=tuple(tables))
    return PublishedTariff(manual.folder, manual.manifest | {"factors": published}, tariff)


def _codes_of(level: str, other: PublishedTariff, name: str, manual: PublishedTariff, old_name: str) -> set[int]:
    """Return the manual's codes of the values that one of the other tariff's levels holds."""
    spec, own = other.spec(name), manual.spec(old_name)
    lowest, highest = other.manifest["sources"][name].get("range") or (-math.inf, math.inf)
    ends = zip([lowest, *spec.bounds], [*spec.bounds, math.nextafter(highest, math.inf)], strict=True)
    spans = dict(zip(band_names(spec.bounds), ends, strict=False)) if spec.bands else {}
    members = spec.groups.get(level, [level])
    if own.key(level) in own.spellings(manual.tariff.factor(old_name).levels):
        members = [level]
    values = []
    for member in members:
        number = as_number(member)
        low, high = spans.get(member) or ((number, number) if number is not None else (None, None))
        if own.bands and low is not None and high is not None:
            first = bisect_right(own.bounds, low)
            values += band_names(own.bounds)[first : max(bisect_left(own.bounds, high), first) + 1]
        elif spec.bands and member not in (MISSING, *manual.tariff.factor(old_name).levels):
            return {UNSEEN, 0}  # A band may hold any number of the manual's single values.
        else:
            values.append(member)
    codes = level_codes(manual.tariff.factor(old_name), own, dict.fromkeys(values, 1))
    return {codes[value][1] if value in codes else UNSEEN for value in values}
