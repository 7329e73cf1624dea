"""What lets another system rate without our code or formula: plain tables, and one SELECT."""

import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.factors import MISSING, Factor
from tariff_models.tariff import RateTable, Tariff
from tariff_pipeline.database import name as quoted
from tariff_pipeline.database import render
from tariff_pipeline.published.coding import derivation_of, spec_of
from tariff_pipeline.published.manifest import ManifestBody
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.values.derived import condition_of
from tariff_pipeline.reading.values.levels import band_names, levels_of, width_twins
from tariff_pipeline.review.data import FactorSpec
from tariff_pipeline.review.section import FULL_WIDTH
from tariff_pipeline.storage.files import identifier

UNSEEN = -1
# All that Python's str.split takes for a space, beside the space itself.
SPACES = [code for code in range(0x3001) if chr(code).isspace() and code != 32]


def level_codes(factor: Factor, spec: FactorSpec, values: dict[str, int]) -> dict[str, tuple[str, int]]:
    """For raw values with their rows, or for the bands: each one's level, and its position or `UNSEEN`."""
    position = {spec.key(level): code for code, level in enumerate(factor.levels)}
    found = levels_of(factor.name, spec, values).level_of
    codes = {value: (level, position.get(spec.key(level), UNSEEN)) for value, level in found.items()}
    return codes | width_twins(spec, factor.levels, values)


@dataclass(frozen=True)
class Consumers:
    tariff: Tariff
    manifest: ManifestBody

    def tables(self) -> Iterator[tuple[str, RateTable, pd.DataFrame]]:
        """Each table's file name, and a row for each of its levels or, where they are grouped, of its bands."""
        taken: set[str] = set()
        for table in self.tariff.merged().tables:
            prefix = [] if table.kind == "multiplier" and table.factors else [table.kind]
            name = "__".join([*prefix, *map(identifier, table.factors)])[:120]
            if name == "interaction" and len(self.tariff.of_kind("interaction")) == 1:
                name = "fixed_expense"
            while name.lower() in taken:
                name += "_"
            taken.add(name.lower())
            sides = [self._rows(self.tariff.factor(own)) for own in table.factors]
            rows: Any = np.indices([len(side) for side in sides]).reshape(len(sides), -1) if sides else []
            parts = [side.iloc[own] for side, own in zip(sides, rows, strict=True)]
            values = np.atleast_1d(table.values[tuple(part.index.to_numpy() for part in parts)])
            frame = pd.concat(
                [*(part.reset_index(drop=True) for part in parts), pd.DataFrame({"value": values})], axis=1
            )
            yield f"{name}.parquet", table, frame

    def coding(self, factor: Factor, derived: Mapping[str, str]) -> dict[str, Any]:
        """How rate.sql finds a factor's level. `derived` has the SQL of the derived columns, by their keys."""
        spec, source = self.spec(factor), self.manifest["sources"][factor.name]
        column = derived.get(header_key(str(spec.column))) or f"q.{quoted(source['header'])}"
        if not spec.bands:
            return {"column": column, "bounds": []} | self._spellings(factor, spec)
        codes = [code for _, code in level_codes(factor, spec, {}).values()]
        return {"column": column, "bounds": spec.bounds, "codes": codes, "comma": source["decimal"] == ","}

    def spec(self, factor: Factor) -> FactorSpec:
        return spec_of(self.manifest["factors"][self.tariff.names.index(factor.name)]["coding"])

    def _rows(self, factor: Factor) -> pd.DataFrame:
        """Indexed by the level's position. A band runs from its lower bound up to, not including, its upper."""
        spec, taken = self.spec(factor), {name.lower() for name in self.tariff.names}

        def column(suffix: str) -> str:
            return column(f"{suffix}_") if (name := f"{factor.name}_{suffix}").lower() in taken else name

        if not spec.bands:
            rows = pd.DataFrame({factor.name: pd.array(factor.levels, dtype="str")})
            members = {spec.key(group): own for group, own in spec.groups.items()}
            if members:
                rows[column("members")] = [members.get(spec.key(level), [level]) for level in factor.levels]
            return rows
        found = level_codes(factor, spec, {})
        codes = np.array([found[band][1] for band in band_names(spec.bounds)])
        ends = {column("from"): [-np.inf, *spec.bounds, np.nan], column("to"): [*spec.bounds, np.inf, np.nan]}
        rows = pd.DataFrame({factor.name: pd.array(np.array(factor.levels)[codes], dtype="str")} | ends, index=codes)
        return rows[rows.index != UNSEEN]

    def _spellings(self, factor: Factor, spec: FactorSpec) -> dict[str, Any]:
        """SQL has no common way to compose accents, and some databases lower only ASCII. So both are spelled out."""
        named = [*factor.levels, *spec.groups, *(member for own in spec.groups.values() for member in own), "", MISSING]
        codes = {
            spec.key(value): code for value, (_, code) in level_codes(factor, spec, dict.fromkeys(named, 1)).items()
        }
        keys = {
            unicodedata.normalize(form, key): code
            for key, code in codes.items()
            for form in ("NFC", "NFD")
            if code != UNSEEN
        }
        letters = {} if spec.case_sensitive else {c.upper(): c for c in "".join(keys) if not c.isascii()}
        letters = {
            upper: lower
            for upper, lower in sorted(letters.items())
            if len(upper) == 1 and upper.lower() == lower != upper
        }
        # The empty level keeps the list from being empty, and has no code unless the tariff has one.
        return {"spellings": {"": UNSEEN} | keys, "lowered": not spec.case_sensitive, "letters": letters}


def rating_warnings(manifest: ManifestBody) -> list[str]:
    """What a caller must know before adding up the rates of rows."""
    if not (manifest.get("fixed_expense") and manifest.get("rows_by_cover")):
        return []
    return [
        f"Each row's rate has the fixed expense of {manifest['fixed_expense']:,.6g}, and the review's policies had a "
        "row for each cover. If these do too, add up the perils' rates and charge the expense once."
    ]


def rating_sql(manifest: ManifestBody, parts: Mapping[str, Consumers]) -> str:
    """`parts` are the perils by their names, or the one tariff by no name."""
    columns = [str(part.spec(f).column) for part in parts.values() for f in part.tariff.factors]
    derivation = derivation_of(manifest).for_columns([*columns, *map(condition_of, parts)])
    read = list({(header_key(own.column), derivation.kind(name, own)): None for name, own in derivation.inputs()})
    compiled = derivation.compiled({own: f"i.input{number}" for number, own in enumerate(read)}, "d{}.value")
    derived = {header_key(name): f"d{number}.value" for number, name in enumerate(compiled)}
    factors: list[dict[str, Any]] = []  # Perils share those that they code alike.
    rates = []
    for name, part in parts.items():
        codings = {f.name: part.coding(f, derived) for f in part.tariff.factors}
        factors += [own for own in codings.values() if own not in factors]
        slots = {factor: factors.index(own) for factor, own in codings.items()}
        tables = [
            {
                "kind": table.kind,
                "axes": [(slots[own], n // 8) for own, n in zip(table.factors, table.values.strides, strict=True)],
                "terms": ",".join(map(repr, table.values.ravel().tolist())),
            }
            for table in part.tariff.merged().tables
        ]
        cover = derived.get(header_key(condition_of(name)))
        rates.append({"name": name, "slots": [*slots.values()], "tables": tables, "cover": cover})
    return render(
        "rate/portable",
        factors=factors,
        rates=rates,
        expense=manifest.get("fixed_expense"),
        warnings=rating_warnings(manifest),
        inputs=[(manifest["expression_inputs"][key], kind) for key, kind in read],
        derived=list(compiled.values()),
        spaces=SPACES,
        widths=["".join(map(chr, own)) for own in (FULL_WIDTH, FULL_WIDTH.values())],
        empty_values=manifest["review"]["policies"]["empty_values"],
    )
