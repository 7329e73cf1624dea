"""Which perils a manual has, and which of them each number is for."""

import re

from tariff_pipeline.manual import words
from tariff_pipeline.manual.cells import Cell
from tariff_pipeline.manual.headings import beside_value_word
from tariff_pipeline.manual.layout import Block
from tariff_pipeline.manual.words import mentions, says
from tariff_pipeline.reading.formats.table import header_key

PARTS_OF_TITLE = r"\s+[-\u2013\u2014]\s+|\s*[:,()]\s*"
NAMELESS_SHEET = (
    r"((sheet|table|tab|tabelle|feuil|blad|t) ?\d*|rates?|rating|tariff|manual|relativities|factors|tables)?"
)

Perils = dict[str, str]  # Each name, by its `header_key`.


def column_names(block: Block) -> list[str]:
    """List what tells a table's columns of values apart."""
    if not block.headings:
        return []
    if block.headings.across:
        return [cell.text for cell in block.headings.values]
    return [beside_value_word(cell.text) or "" for cell in block.headings.values]


def find_perils(blocks: list[Block]) -> Perils:
    """Find the perils: those of a column of perils, of several columns of values, or of several base rates."""
    named: list[tuple[str, Cell]] = []
    for block in blocks:
        _read_covers_as_perils(block, blocks)
        named += [(entry.peril, entry.value) for entry in block.entries if entry.peril]
        columns = column_names(block)
        may_be_grid = is_grid(block, perils={}) and not any(entry.amount for entry in block.entries)
        if block.headings and len(columns) > 1 and all(columns) and not may_be_grid:
            named += zip(columns, block.headings.values, strict=True)
    named = named or _perils_of_base_rates(blocks)
    headings = [block.headings.peril for block in blocks if block.headings and block.headings.peril]
    are_declared = any(says(cell.text, words.PERIL) for cell in headings)
    are_perils = are_declared or any(mentions(name, words.A_PERIL) for name, _ in named)
    for name, cell in named:
        if not are_perils or mentions(name, f"{words.EDITION}|total|sum") or says(name, NAMELESS_SHEET):
            raise cell.error(
                f"{name!r} would be added to the others as a peril, but looks like none. Keep only the rates in force, "
                "write the levels of a factor as a grid, and list perils under the headings `peril` and `base rate`."
            )
    return {header_key(name): name for name, _ in reversed(named)}


def _read_covers_as_perils(block: Block, blocks: list[Block]) -> None:
    """Take the levels of a table of base rates for perils, if another table has a column for each."""
    amount = words.amount_named(block.entries[0].heading.text)
    covers = {header_key(label.text) for entry in block.entries for _, label in entry.levels}
    if amount and covers and any(covers == set(map(header_key, column_names(other))) for other in blocks):
        for entry in (entry for entry in block.entries if entry.levels):
            entry.peril, entry.amount, entry.levels = entry.levels[0][1].text, amount, []


def _perils_of_base_rates(blocks: list[Block]) -> list[tuple[str, Cell]]:
    """Tell several base rates apart by the names beside them, or by their sheets."""
    bases = [entry for block in blocks for entry in block.entries if entry.amount == "base rate"]
    # A name beside a base rate may as well be a level, so some table must have it too.
    tables = [block for block in blocks if any(entry.levels for entry in block.entries)]
    in_tables = {header_key(name) for table in tables for name in column_names(table) + _places(table)}
    beside = [entry.qualifier if header_key(entry.qualifier) in in_tables else "" for entry in bases]
    for names in (beside, [entry.value.sheet for entry in bases]):
        if all(names) and len(set(names)) == len(names) > 1:
            return [(name, entry.value) for name, entry in zip(names, bases, strict=True)]
    return []


def _places(block: Block) -> list[str]:
    """List the parts of a block's titles and of its sheet's name, the nearest first."""
    texts = [*(title.text for title in block.titles), block.corner.sheet]
    return [part for text in texts for part in re.split(PARTS_OF_TITLE, text) if part]


def is_grid(block: Block, perils: Perils) -> bool:
    is_across = block.headings and block.headings.across and not block.headings.factor
    return bool(is_across) and not set(map(header_key, column_names(block))) <= set(perils)


def give_perils(block: Block, perils: Perils) -> None:
    columns = dict(zip(block.headings.values, column_names(block), strict=True)) if block.headings else {}
    columns = {} if is_grid(block, perils) else columns
    sheet = header_key(block.corner.sheet)
    around = [*_places(block), *(name for key, name in perils.items() if sheet.startswith(key))]
    for entry in block.entries:
        # A fee or a minimum is the policy's, wherever it stands.
        places = around if entry.amount in (None, "base rate") else []
        names = [entry.peril, columns.get(entry.heading, ""), entry.qualifier, *places]
        entry.peril = next((perils[key] for key in map(header_key, names) if key in perils), "")
        # A heading that says more than its factor's name may be a misspelt peril.
        said, factors = header_key(columns.get(entry.heading, "")), [header_key(name) for name, _ in entry.levels]
        is_in_doubt = block.headings and (block.headings.across or perils) and not entry.peril
        if is_in_doubt and factors and all(name and said not in name for name in factors):
            raise entry.heading.error(f"The column {entry.heading.text!r} names no peril. Call it `relativity`.")
