"""What a table's numbers mean: relativities, discounts or surcharges, or base rates."""

from dataclasses import replace
from typing import Literal

from tariff_pipeline.manual import words
from tariff_pipeline.manual.rows import Entry, Label
from tariff_pipeline.manual.tables import Table
from tariff_pipeline.manual.words import mentions, says
from tariff_pipeline.reading.formats.table import header_key

LEAST_MONEY = 20  # A table whose numbers are all larger holds no relativities.
LARGEST_RELATIVITY = 200
LIKE_MULTIPLIERS = 0.8  # Discounts or surcharges that are all this large may be multipliers.
LIKE_DISCOUNTS = 0.5  # Multipliers that are all this small may be the discounts that their title speaks of.
OTHER_MONEY = r"add|additional|additive|extra|fees?|minimum"

FOR_ALL = (  # The words beside a fee or a minimum that limit it to nobody.
    r"|all|any|each|every|per|a|in|of|to|added|policy|policies|cover|year|annual|annum"
    r"|flat|fixed|fee|min|minimum|premium|rate|amount"
)

OPPOSITES = {"yes": "no", "y": "n", "true": "false", "1": "0"}

Direction = Literal["discount", "surcharge", "change"]


def holds_base_rates(table: Table) -> bool:
    """Whether a table gives money by level, in place of one base rate."""
    heading = table.entries[0].heading.text
    if any(entry.value.is_percent for entry in table.entries) or _direction(heading):
        return False
    if words.amount_named(heading, may_be_short=False) == "base rate":
        return True
    caption = f"{heading} {table.caption}"
    says_money = mentions(caption, "base|premiums?") or says(heading, "rates?")
    is_other = mentions(caption, f"{OTHER_MONEY}|per|monthly") or mentions(heading, words.RELATIVITY)
    return says_money and not is_other and all(entry.value.number > LEAST_MONEY for entry in table.entries)


def money(entry: Entry) -> float:
    cell = entry.value
    is_qualified = entry.qualifier and header_key(entry.qualifier) != header_key(entry.peril)
    is_for_some = entry.amount != "base rate" and not all(says(word, FOR_ALL) for word in entry.qualifier.split())
    if is_qualified and (is_for_some or not words.amount_named(f"base rate ({entry.qualifier})")):
        raise cell.error(f"The {entry.amount} is for {entry.qualifier!r}. Give one for a year of any policy.")
    if cell.is_percent or cell.number < 0 or (cell.number == 0 and entry.amount in (None, "base rate")):
        raise cell.error(f"The {entry.amount or 'base rate'} is {cell.text}. Give it as a positive amount of money.")
    return cell.number


def multipliers(table: Table) -> list[float]:
    """Read each entry of a table as what the rate is multiplied by."""
    caption = " ".join([*table.factors, table.caption])
    shares = [_share(entry, table) for entry in table.entries]
    given = {share for share in shares if share is not None}
    lowest, highest = min(given, default=0), max(given, default=0)
    is_signed = any(entry.value.digits[0] in "+-" for entry in table.entries)
    numbers = {entry.value.number for entry in table.entries}
    values = []
    for entry, share in zip(table.entries, shares, strict=True):
        cell, direction = entry.value, _direction(_heading(entry, table))
        if share is None:
            if max(numbers) <= LIKE_DISCOUNTS:
                direction = direction or _direction(caption)
            # A loading may be a multiplier, which its base level shows.
            if direction and not (cell.number == 0 or (1 in numbers and 0 not in numbers and direction != "discount")):
                raise cell.error(
                    f"The {direction} {cell.text} may be a share, a percentage, a multiplier or money. "
                    "Write it with %, or as a multiplier under `relativity`."
                )
            value = 1.0 if direction and cell.number == 0 else cell.number
        elif not direction and not is_signed and 1 in given and 0 not in given:
            value = share
        else:
            direction = direction or _direction(caption) or ("change" if is_signed else None)
            is_two_ways = direction == "discount" and is_signed and highest > 0
            may_multiply = (lowest > 0 and 1 in given) or (lowest >= LIKE_MULTIPLIERS and not is_signed)
            if not direction or is_two_ways or may_multiply:
                raise cell.error(
                    f"It is not clear what {cell.text} does to the rate. Head the column `discount` or `surcharge`, "
                    "with 0% at the base level and no signs, or give multipliers."
                )
            value = round(1 - abs(share) if direction == "discount" else 1 + share, 15)
        if not 0 < value <= LARGEST_RELATIVITY:
            raise cell.error(f"{cell.text} would multiply the rate by {value:,.6g}. Give a relativity such as 1.25.")
        values.append(value)
    heading = _heading(table.entries[0], table)
    says_money = mentions(heading, f"{OTHER_MONEY}|amounts?|premiums?") and not mentions(heading, words.RELATIVITY)
    if min(values) > LEAST_MONEY or (says_money and not given and 1 not in values):
        raise table.cell.error(
            f"{table.cell.text} is no relativity. Write 1.25 or 125%. Money can only be a base rate, the fixed fee or "
            "the minimum premium."
        )
    return values


def implied_level(table: Table) -> Label | None:
    """Return the `no` of a discount or a surcharge that is given only for `yes`."""
    entry, *others = table.entries
    if others or len(entry.levels) > 1 or not (entry.value.is_percent or _direction(entry.heading.text)):
        return None
    _, label = entry.levels[0]
    opposite = OPPOSITES.get(label.text.lower())
    return Label(replace(label.cell, value=opposite)) if opposite else None


def _share(entry: Entry, table: Table) -> float | None:
    """Read a percentage as a share. None for any other number."""
    cell = entry.value
    if cell.is_percent:
        return cell.number
    heading = _heading(entry, table)
    if "%" not in heading and not mentions(heading, "percent(age)?|per cent|pct"):
        return None
    if cell.number and all(abs(other.value.number) < 1 for other in table.entries):
        raise cell.error(f"{cell.text} may mean {cell.number:.6g}% or {100 * cell.number:.6g}%. Write it with %.")
    return cell.number / 100


def _heading(entry: Entry, table: Table) -> str:
    """Return the words over a number. A grid has levels there, so its caption serves."""
    is_grid = len(entry.levels) > 1 and entry.levels[-1][1].cell is entry.heading
    return table.caption if is_grid else entry.heading.text


def _direction(text: str) -> Direction | None:
    lowers, raises = mentions(text, words.DISCOUNT), mentions(text, words.SURCHARGE)
    if mentions(text, words.RELATIVITY):
        return None
    if lowers != raises:
        return "discount" if lowers else "surcharge"
    return "change" if mentions(text, words.CHANGE) or lowers else None
