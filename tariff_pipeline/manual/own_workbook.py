"""Read the workbook that a review wrote, with any edits to its rates.

The terms are the tariff. The base rate and the relativities repeat them, and count where only they were edited.
"""

import base64
import json
import math
import zlib
from itertools import product
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from tariff_models import algebra
from tariff_models.factors import Factor
from tariff_models.tariff import Kind, RateTable, Tariff
from tariff_pipeline.errors import InputError
from tariff_pipeline.manual.cells import CODING_SHEET, Cell, Sheet
from tariff_pipeline.manual.factors import Column
from tariff_pipeline.manual.reading import Manual, Part, policy_keys
from tariff_pipeline.published.tariff import Published
from tariff_pipeline.review.section import tidied
from tariff_pipeline.storage.files import json_safe

LONGEST_TEXT = 30_000  # Of a cell.
MANIFEST_KEYS = ("expression_inputs", "rows_by_cover", "policy_headers", "target", "year", "experience_years")
ONLY_NUMBERS = "Only its numbers may be edited; for other changes, write the tables as a manual."

Place = tuple[str, int, int]  # A sheet's name, a line and a column.


class TermPlace(TypedDict):
    """Where a table's first term is. A grid has the `starts` of its rows and columns among the levels."""

    kind: Kind
    factors: list[str]
    first: Place
    starts: list[list[int]]


def coding_texts(
    published: Published, terms: dict[str, list[TermPlace]], levels: dict[str, dict[str, Place]], sheets: list[str]
) -> list[str]:
    """Pack what the cells do not tell: how levels come from columns, where the rates are, and what was shown.

    `terms` and `levels` are by peril, and `levels` has the place of each factor's first level.
    """
    parts = {
        name: {
            "factors": part.manifest["factors"],
            "sources": part.manifest["sources"],
            "cover": published.cover(name),
            "fee": part.fixed_expense,
            "base_rate": algebra.base_rate(part.before_expense),
            "relativities": {f: algebra.relativities(part.before_expense, f).tolist() for f in part.tariff.names},
            "terms": terms.get(name),
            "levels": levels[name],
        }
        for name, part in published.parts.items()
    }
    manifest: dict[str, Any] = dict(published.manifest)
    description = {
        "parts": parts,
        "fee": published.fixed_expense,
        "minimum": published.minimum_rate,
        "policies": policy_keys(manifest["review"]),
        "manifest": {key: manifest[key] for key in MANIFEST_KEYS if key in manifest},
        "sheets": sheets,
        "gives_premiums": published.gives_premiums,
    }
    packed = base64.b64encode(zlib.compress(json.dumps(json_safe(description)).encode())).decode()
    return [packed[start : start + LONGEST_TEXT] for start in range(0, len(packed), LONGEST_TEXT)]


def is_own_workbook(sheets: dict[str, Sheet]) -> bool:
    return {"Tariff", "Calculator"} <= set(sheets) and not {CODING_SHEET, "Diagnostics"}.isdisjoint(sheets)


def read_own_workbook(path: Path, sheets: dict[str, Sheet]) -> Manual:
    try:
        packed = "".join(cell.text for cell in list(sheets[CODING_SHEET].values())[1:])
        description = json.loads(zlib.decompress(base64.b64decode(packed)))
    except (KeyError, ValueError, zlib.error):
        raise InputError(
            f"{path} is a review's workbook, but its hidden sheet {CODING_SHEET!r} is missing or changed, so its "
            "levels cannot be told from columns. Run the review again for a new one, or use the tariff's folder."
        ) from None
    if added := [name for name in sheets if name not in description["sheets"]]:
        raise InputError(f"{path}: The sheet {added[0]!r} was added to a review's workbook. {ONLY_NUMBERS}")
    book = _Workbook(path, sheets)
    has_perils = "" not in description["parts"]
    parts = {name: book.part(name, described) for name, described in description["parts"].items()}
    fee = book.amount("Fixed expense", description["fee"]) if has_perils else 0.0
    minimum = book.amount("Minimum rate", description["minimum"])
    book.refuse_other_numbers()
    notes = ["Of a review's workbook, only the base rates, relativities, terms, fee and minimum are read."]
    if not description.get("gives_premiums", True):
        notes.append("The review's rates were no premiums, since they had no loadings.")
    return Manual(parts, fee, minimum, notes, description["policies"], description["manifest"])


class _Workbook:
    def __init__(self, path: Path, sheets: dict[str, Sheet]) -> None:
        self._path = path
        self._sheets = sheets
        self._read: set[Place] = set()
        self._sheets_of_rates = {"Tariff"}  # These hold no other numbers.

    def part(self, peril: str, described: dict[str, Any]) -> Part:
        if not described["terms"]:
            raise InputError(f"{self._path} lacks the terms, which are too many for it. Use the tariff's folder.")
        factors = {f["name"]: Factor(f["name"], f["levels"], f["ordered"], f["base"]) for f in described["factors"]}
        tariff = Tariff(tuple(factors.values()), tuple(self._table(place, factors) for place in described["terms"]))
        plain, fee = algebra.split_fixed_expense(tariff, described["fee"])

        edits = []
        for name, factor in factors.items():
            cells = self._relativities(factor, described["levels"][name])
            figures = zip(cells, described["relativities"][name], algebra.relativities(plain, name), strict=True)
            ratios = [_ratio(plain, [cell], *known) for cell, *known in figures]
            edits.append(RateTable("multiplier", (name,), np.array(ratios)))
        base_cells = self._beside("Tariff", peril or "Base rate")[:1]
        base_ratio = _ratio(plain, base_cells, described["base_rate"], algebra.base_rate(plain))
        new_fee = fee if peril else _settled(self._amount_cells("Fixed expense"), described["fee"], fee)
        edits = [table for table in edits if (table.values != 1).any()]
        if edits or base_ratio != 1 or new_fee != fee:
            tariff = algebra.scaled(Tariff(plain.factors, (*plain.tables, *edits)), base_ratio)
            tariff = algebra.plus(tariff, new_fee) if new_fee else tariff
        columns = {
            f["name"]: Column(f["name"], f["coding"], described["sources"][f["name"]]) for f in described["factors"]
        }
        return Part(tariff, columns, new_fee, described["cover"])

    def amount(self, label: str, written: float) -> float:
        return _settled(self._amount_cells(label), written, written)

    def refuse_other_numbers(self) -> None:
        for name in sorted(self._sheets_of_rates):
            for cell in self._sheets[name].values():
                if cell.is_stored_number and (name, cell.line, cell.column) not in self._read:
                    raise cell.error(f"{cell.text} was added to a review's workbook. {ONLY_NUMBERS}")

    def _cell(self, place: Place, label: str | None = None) -> Cell:
        """Return a cell, which must be filled and, if it is given, have the `label` or a span that begins with it."""
        sheet, line, column = place
        cell = self._sheets.get(sheet, {}).get((line, column))
        if not cell or (label and cell.text != tidied(label) and not cell.text.startswith(f"{tidied(label)} .. ")):
            expected = repr(label) if label else "a number, or a formula that has been calculated"
            raise Cell(str(self._path), sheet, line, column, "").error(f"This should hold {expected}. {ONLY_NUMBERS}")
        self._read.add(place)
        return cell

    def _beside(self, sheet: str, label: str) -> list[Cell]:
        cells = self._sheets[sheet]
        lines = [line for (line, column), cell in cells.items() if column == 0 and cell.text == label]
        found = [cell for line in lines for column in (1, 2) if (cell := cells.get((line, column))) and cell.is_number]
        if sheet == "Tariff" and lines and not found:
            raise cells[lines[0], 0].error(f"{label} has no number beside it. Give one.")
        self._read |= {(sheet, cell.line, cell.column) for cell in found}
        return found

    def _amount_cells(self, label: str) -> list[Cell]:
        return self._beside("Tariff", label) + self._beside("Calculator", label)

    def _table(self, place: TermPlace, factors: dict[str, Factor]) -> RateTable:
        (sheet, line, column), used = place["first"], [factors[name] for name in place["factors"]]
        self._sheets_of_rates.add(sheet)
        if place["starts"]:
            rows, columns = place["starts"]
            for i, start in enumerate(rows):
                self._cell((sheet, line + i, 0), used[0].levels[start])
            for j, start in enumerate(columns):
                self._cell((sheet, line - 1, column + j), used[1].levels[start])
            grid = [
                [self._cell((sheet, line + i, column + j)).number for j in range(len(columns))]
                for i in range(len(rows))
            ]
            spans = [
                np.searchsorted(starts, range(len(f.levels)), "right") - 1
                for starts, f in zip(place["starts"], used, strict=True)
            ]
            return RateTable(place["kind"], tuple(place["factors"]), np.array(grid)[np.ix_(*spans)])
        values = []
        for row, levels in enumerate(product(*(factor.levels for factor in used)), line):
            self._cell((sheet, row, 0), place["kind"])
            for factor, level in zip(used, levels, strict=True):
                self._cell((sheet, row, 1 + list(factors).index(factor.name)), level)
            values.append(self._cell((sheet, row, column)).number)
        return RateTable(place["kind"], tuple(place["factors"]), np.reshape(values, [len(f.levels) for f in used]))

    def _relativities(self, factor: Factor, first: Place) -> list[Cell]:
        sheet, line, _ = first
        self._cell((sheet, line - 1, 1), "relativity")
        for row, level in enumerate(factor.levels, line):
            self._cell((sheet, row, 0), level)
        if added := self._sheets[sheet].get((line + len(factor.levels), 0)):
            raise added.error(f"The level {added.text!r} was added to a review's workbook. {ONLY_NUMBERS}")
        return [self._cell((sheet, line + i, 1)) for i in range(len(factor.levels))]


def _settled(cells: list[Cell], written: float, by_terms: float) -> float:
    """Settle a figure that `cells` show: as it is `by_terms`, unless a cell differs from what was `written` there."""
    value = by_terms
    for cell in cells:
        if _are_equal(cell.number, written) or _are_equal(cell.number, value):
            continue
        if not _are_equal(value, written) or cell.number < 0:
            raise cell.error(f"This was edited to {cell.text}, but elsewhere it is {value:,.6g}. Edit it in one place.")
        value = cell.number
    return value


def _ratio(tariff: Tariff, cells: list[Cell], written: float, by_terms: float) -> float:
    """Return what an edit of a relativity or a base rate multiplies the terms by."""
    value = _settled(cells, written, by_terms)
    if value == by_terms:
        return 1.0
    if not (algebra.is_product(tariff) and value * by_terms > 0):
        raise cells[0].error("The terms cannot follow this edit, since they do not all multiply. Edit them instead.")
    return value / by_terms


def _are_equal(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-12)
