"""Whether a claim's rows are movements, which add up, or positions, of which the latest counts."""

from typing import Literal

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.errors import listed
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.sample import SampleColumn

Reading = Literal["movements", "positions", "either", "unclear"]


def settle_rows(claims: Section, claim_of_row: Codes) -> Mask:
    """Settle `rows`, or ask, where claims have several. Return which rows count towards their claims' amounts."""
    amounts, booked = claims.columns_for("amount"), claims.column_for("booked")
    every_row = np.ones(len(claim_of_row), bool)
    if not (amounts and claims.column_for("id")):
        return every_row
    if not booked:
        if any(_by_name(column) == "positions" for column in amounts):
            _ask(claims, "if each restates its claim, give `claims.rows: positions` and their date as `claims.booked`")
        return every_row

    steps = {column: _steps(column, claim_of_row, booked) for column in amounts}
    readings = {_by_values(column, *steps[column]) for column in amounts} - {"either"}
    named = {_by_name(column) for column in amounts} - {"either"}
    is_valued = booked.is_called(names.VALUED)
    if readings | named <= {"movements"} and (named or not is_valued):
        return every_row
    # Equal or rising payments look like positions too, so a name or an outstanding reserve must bear the values out.
    stands_still = any(
        column.is_called(names.INCURRED) and np.equal(*steps[column]).sum() > 0.1 * len(steps[column][0])
        for column in amounts
    )
    if readings | named == {"positions"} and (named or is_valued or stands_still or len(amounts) > 1):
        claims.settings["rows"] = Setting("positions", "each row restates its claim, so the latest counts")
        return np.asarray(booked.days == booked.days.groupby(claim_of_row).transform("max"))
    if readings == {"movements", "positions"}:
        _ask(
            claims,
            "payments do, but an outstanding reserve does not. Give the change of reserve in `claims.amount`, "
            "or the total so far with `claims.rows: positions`",
        )
    else:
        _ask(claims, "if each restates its claim, give `claims.rows: positions`")
    return every_row


def _ask(claims: Section, remedy: str) -> None:
    amounts = listed(column.name for column in claims.columns_for("amount"))
    claims.questions.append(f"Do a claim's rows of {amounts} add up? The draft takes it that they do; {remedy}.")


def _by_name(column: SampleColumn) -> Reading:
    if column.is_called(names.MOVEMENT):
        return "movements"
    return "positions" if column.is_called(names.POSITION) else "either"


def _steps(column: SampleColumn, claim_of_row: Codes, booked: SampleColumn) -> tuple[Floats, Floats]:
    """Pair each positive figure of a claim with that of its next date."""
    figures = pd.Series(column.filled).groupby([claim_of_row, booked.days]).sum()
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
