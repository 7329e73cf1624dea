"""Whether a claim's rows are movements, which add up, or positions, of which the latest counts."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.errors import listed
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.sample import SampleColumn

Reading = Literal["movements", "positions", "either", "unclear"]


def has_positions(claims: Section) -> bool:
    """Whether the claims' rows were settled as positions."""
    return "rows" in claims.settings and claims.settings["rows"].value == "positions"


def settle_rows(claims: Section, claim_of_row: Codes) -> Mask:
    """Settle `rows`, or ask, where claims have several. Return which rows count towards their claims' amounts."""
    amounts, booked = claims.columns_for("amount"), claims.column_for("booked")
    every_row = np.ones(len(claim_of_row), bool)
    if not (amounts and claims.column_for("id")):
        return every_row
    # Without dates, a later loss run stands below an earlier one.
    order = booked.times if booked else pd.Series(range(len(claim_of_row)))
    steps = {column: _steps(column, claim_of_row, order) for column in amounts}
    readings = {_by_values(column, *steps[column]) for column in amounts} - {"either"}
    named = {_by_name(column) for column in amounts} - {"either"}
    is_valued = bool(booked and booked.is_called(names.VALUED))
    if readings | named <= {"movements"} and (named or not is_valued):
        return every_row
    if readings == {"movements", "positions"}:
        claims.ask(
            f"Do a claim's rows of {listed(column.name for column in amounts)} add up? Payments do, but an outstanding "
            "reserve does not. Give the change of reserve in `claims.amount`, or the total so far with "
            "`claims.rows: positions`."
        )
        return every_row
    # Equal or rising payments look like positions too, so a name or an outstanding reserve must bear the values out.
    is_borne_out = named or is_valued or any(column.is_called(names.RESERVE, names.INCURRED) for column in amounts)
    is_settled = bool(booked and is_borne_out and readings | named == {"positions"})
    choices = {"each restates its claim, so the latest counts": "positions", "they add up": "movements"}
    if not is_borne_out:
        choices = dict(reversed(choices.items()))
    question = (
        f"Do a claim's rows of {listed(column.name for column in amounts)} add up, or does each restate the claim?"
    )
    claims.settings["rows"] = Setting(*claims.choose(question, choices, is_settled))
    return np.asarray(order == order.groupby(claim_of_row).transform("max")) if has_positions(claims) else every_row


def _by_name(column: SampleColumn) -> Reading:
    if column.is_called(names.MOVEMENT):
        return "movements"
    return "positions" if column.is_called(names.POSITION) else "either"


def _steps(column: SampleColumn, claim_of_row: Codes, order: "pd.Series[Any]") -> tuple[Floats, Floats]:
    """Pair each positive figure of a claim with that of its next date."""
    figures = pd.Series(column.filled).groupby([claim_of_row, order]).sum()
    following = figures.groupby(level=0).shift(-1)
    is_pair = (figures > 0) & following.notna()
    return figures[is_pair].to_numpy(), following[is_pair].to_numpy()


def _by_values(column: SampleColumn, before: Floats, after: Floats) -> Reading:
    """Positions are hardly ever negative. What is paid so far does not fall, and what is incurred seldom halves."""
    if (column.filled < 0).sum() > 0.02 * np.count_nonzero(column.filled):
        return "movements"
    if not len(before):  # Nothing follows a figure, so the sum is the latest.
        return "either"
    if column.is_called(names.RESERVE):
        return "positions"
    falls, halves, stays = (after < before).mean(), (after < before / 2).mean(), (after == before).mean()
    if column.is_called(names.INCURRED) and not column.is_called(names.MOVEMENT):
        return "positions" if halves < 0.25 else "unclear"
    if falls < 0.05:
        return "either" if column.is_called(names.MOVEMENT) else "positions"
    return "movements" if halves > 0.15 and stays < 0.3 else "unclear"
