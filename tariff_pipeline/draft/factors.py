"""Which of the remaining columns could be factors, and how to band them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats
from tariff_models.cells import Cells
from tariff_models.errors import AliasedError
from tariff_models.estimation.structure import multiplicative_structure
from tariff_pipeline.draft.roles import AMOUNT, IDENTIFIER, PREMIUM, Roles, follows
from tariff_pipeline.draft.sample import SampleColumn

BANDS = 5
MOST_NUMBERS, MOST_TEXTS = 12, 30
MOST_FACTORS, MOST_COMBINATIONS = 10, 1_000_000
PLACE = r"post_?(al_?)?code|zip|plz|^(lat|latitude|lon|long|lng|longitude)$"


@dataclass
class Proposal:
    column: SampleColumn
    codes: Codes
    bands: list[float] = field(default_factory=list)


def propose_factors(columns: list[SampleColumn], roles: Roles, weight: Floats) -> tuple[list[Proposal], dict[str, str]]:
    """The factors, and why each other column is left out."""
    proposals: list[Proposal] = []
    left_out = {}
    for column in columns:
        if column in [guess.column for guess in roles.values()]:
            continue
        if not (reason := _why_not(column, roles)):
            proposal = _proposal(column, weight)
            reason = _why_not_beside(proposal, proposals, weight)
        if reason:
            left_out[column.name] = reason
        else:
            proposals.append(proposal)
    return proposals, left_out


def balanced_bands(numbers: Floats, weight: Floats) -> list[float]:
    """Lower bounds that give bands of about equal weight, rounded to two digits where that keeps them so."""
    known = np.isfinite(numbers)
    values, position = np.unique(numbers[known], return_inverse=True)
    volume = np.bincount(position, weight[known])
    below = (volume.cumsum() - volume) / volume.sum()
    bounds = set()
    for step in range(1, BANDS):
        at = 1 + int(np.argmin(np.abs(below[1:] - step / BANDS)))
        rounded = float(f"{values[at]:.2g}")
        near = values[0] < rounded <= values[-1] and abs(below[np.searchsorted(values, rounded)] - below[at]) < 0.02
        bounds.add(rounded if near else float(values[at]))
    return sorted(bounds)


def _why_not(column: SampleColumn, roles: Roles) -> str | None:
    claims = [roles[role].column for role in ("claim_count", "claim_amount") if role in roles]
    unique = column.distinct > 0.3 * len(column.texts) and column.distinct > MOST_TEXTS
    if any(follows(column, own) for own in claims) or (
        column.is_called(AMOUNT + "|claim") and not column.is_called("insured|no_claim|free|prior|prev")
    ):
        return "it seems to be derived from the claims"
    if column.distinct < 2:
        return "it has one value"
    if column.is_date and (column.numbers is None or column.is_called("date")):
        return "it holds dates"
    serial = (
        column.is_whole and column.distinct > 0.95 * len(column.texts) and not column.is_called("sum|value|insured")
    )
    if (column.is_called(IDENTIFIER) and (unique or column.distinct == len(column.texts))) or (
        unique and (serial or column.numbers is None)
    ):
        return "it seems to be an identifier"
    if column.is_called(PREMIUM):
        return "it seems to be a premium"
    if column.distinct > MOST_TEXTS and (column.numbers is None or column.is_called(PLACE)):
        return f"it has {column.distinct:,} values, and needs `groups`"
    return None


def _proposal(column: SampleColumn, weight: Floats) -> Proposal:
    if (
        column.numbers is None
        or column.distinct <= MOST_NUMBERS
        or column.numbers.nunique() < 2
        or column.is_called(PLACE)
    ):
        return Proposal(column, pd.factorize(column.texts.str.lower())[0])
    numbers = column.numbers.to_numpy()
    bands = balanced_bands(numbers, weight)
    return Proposal(column, pd.factorize(np.where(np.isnan(numbers), -1, np.digitize(numbers, bands)))[0], bands)


def _why_not_beside(new: Proposal, earlier: list[Proposal], weight: Floats) -> str | None:
    both = [*earlier, new]
    if len(both) > MOST_FACTORS or np.prod([p.codes.max() + 1.0 for p in both]) > MOST_COMBINATIONS:
        return "the draft has enough factors; swap it in if it matters more"
    frame = pd.DataFrame({str(i): p.codes for i, p in enumerate(both)})
    try:
        multiplicative_structure(
            Cells.from_frame(frame.assign(exposure=weight, claim_count=weight), list(frame.columns), "frequency")
        )
    except AliasedError:
        return "it cannot be told apart from the factors above"
    return None
