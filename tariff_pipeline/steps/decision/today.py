"""Today's prices as a reader knows them: what they are called, and whether two kinds of them are really one."""

from tariff_pipeline.engine.context import Row
from tariff_pipeline.published.layout import read_manifest
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.results import CURRENT_PREMIUM, PREVIOUS_TARIFF

# The manual agrees with current premiums if it reproduces so many of them, and the overall changes are so close.
AGREEING_SHARE = 0.99
AGREEING_CHANGES = 0.001


def name_of_prices(context: Context, against: str | None) -> str:
    """What a sentence calls the prices that the proposal is compared with."""
    if against == CURRENT_PREMIUM:
        return "current premiums"
    previous = context.graph.previous()
    return "the manual" if previous and "manual" in read_manifest(previous) else "the previous tariff"


def name_of_policies(context: Context) -> str:
    """What a sentence calls the policies on which prices are compared."""
    has_years = context.review.policies.has_years
    return f"the policies of {context.cells_result.years[-1]}" if has_years else "the policies in the data"


def distinct_comparisons(context: Context) -> list[Row]:
    """The rows of `impact/summary`, each with the `name` of its prices.

    Where the manual agrees with current premiums, one row `stands_for_both`.
    """
    rows: dict[str, Row] = {
        row["against"]: row | {"name": name_of_prices(context, row["against"]), "stands_for_both": False}
        for row in context.rows_of("impact/summary")
    }
    book = context.whole_book
    proof = book.inputs["manual"].figures if "manual" in book.inputs else {}
    if len(rows) == 2 and proof.get("reproduced_share", 0) >= AGREEING_SHARE:
        premiums, manual = rows[CURRENT_PREMIUM], rows[PREVIOUS_TARIFF]
        is_close = abs(premiums["overall_change"] - manual["overall_change"]) < AGREEING_CHANGES
        if is_close and premiums["holdout_verdict"] == manual["holdout_verdict"]:
            # Limits are measured from the manual. A cost of claims reads better as a share of the premium.
            return [(manual if book.rates_are_premiums else premiums) | {"stands_for_both": True}]
    return list(rows.values())
