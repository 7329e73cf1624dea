"""Which columns identify a policy or a claim."""

import numpy as np

from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import Section
from tariff_pipeline.draft.sample import SampleColumn, count_combinations
from tariff_pipeline.ingest.ledgers import CLAIM_NUMBER
from tariff_pipeline.reading.formats.table import header_key


def is_identifier(column: SampleColumn) -> bool:
    """Whether a column seems to identify policies or people.

    Without a name to say so, numbers must be serial, or evenly spread. Sums insured are skewed.
    """
    rows = len(column.codes)
    if (
        not column.may_be_code
        or column.holds_only_dates
        or column.is_called(names.INSURED, names.AMOUNT, names.PREMIUM)
    ):
        return False
    if column.is_called(names.IDENTIFIER) and not column.is_called(names.CODE):
        return column.distinct > 0.1 * rows or column.is_called(names.POLICY, "customer|client|member")
    if column.distinct < max(0.15 * rows, min(0.95 * rows, 200), 30) or column.is_called(names.CODE, names.DATE):
        return False
    if column.numbers is None:
        return column.distinct > 0.5 * rows or bool(column.values.str.contains(r"\d{4}").all())
    low, median, high = np.quantile(column.filled, [0, 0.5, 1])
    is_even = column.distinct == rows and abs(median - (low + high) / 2) < 0.1 * (high - low)
    return bool(is_even or high - low < 3 * column.distinct or (low >= 1e5 and high < 2 * low))


def is_claim_number(column: SampleColumn) -> bool:
    """Whether a column is named for the number of a claim, and is no count of claims."""
    is_named = bool(CLAIM_NUMBER.search(header_key(column.name))) or column.is_called(names.BARE_CLAIM)
    is_count = column.within(-3, 30) and np.median(column.filled) <= 2
    return is_named and column.may_be_code and not is_count


def settle_key(policies: Section) -> None:
    """Settle the key of policies that hold their claims themselves. It matters only where a policy has several rows."""
    rows = policies.sample.rows
    codes = [
        column
        for column in policies.unused
        if column.is_blank.mean() < 0.2 and not column.is_called(names.CLAIM, names.TRANSACTION, names.ROW)
    ]
    identifiers = [column for column in codes if is_identifier(column)]
    identifiers.sort(key=lambda column: (column.is_called(names.POLICY), column.distinct < rows, column.distinct))
    named = [column for column in reversed(identifiers) if column.is_called(names.IDENTIFIER)]
    repeating = [column for column in reversed(identifiers) if column.distinct < rows]
    # A number that never repeats may be the row's. Of several that do, a customer's is coarser than a policy's.
    rivals = [column for column in repeating if not (column in named and named[0].is_called(names.POLICY))]
    if named and (named[0].distinct < rows or not rivals):
        policies.use("key", named[0], "it identifies the policy")
    elif repeating:
        policies.choose_column("key", "Which column is the policy's number?", repeating + named[:1])
    key = policies.columns_for("key")
    for column in codes if key else []:
        # A further column joins the key if it numbers a policy's risks, and so makes the rows all but unique.
        is_risk = column.is_called(names.IDENTIFIER) and column.is_called(names.RISK) and column not in key
        if is_risk and count_combinations([*key, column]) > max(count_combinations(key), 0.99 * rows):
            policies.use("key", key := [*key, column], "they identify the risk")
