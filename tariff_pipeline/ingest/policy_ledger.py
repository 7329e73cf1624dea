"""Policies that have several rows: the movements of a ledger, a row for each claim, or a date of cancellation."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any

from tariff_models.factors import MISSING
from tariff_pipeline.database import Database
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.ingest.row_layout import RowLayout
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.review.data import Policies

# Cover goes on while its net daily premium is over this share of its largest row's. A cancellation refunds more than
# the rest even at short rates, and a discount seldom does.
LEAST_SHARE_IN_FORCE = 1 / 3
# The premium of cancelled policies is judged by its slope in their share of the term, if that is known so well.
LARGEST_ERROR_OF_SLOPE = 0.15


class PolicyLedger:
    """Runs the statements of `sql/load/policy_ledger.sql` on the stored policies."""

    def __init__(self, database: Database, policies: Policies, layout: RowLayout, loaded: Loaded) -> None:
        self.database = database
        self.policies = policies
        self.layout = layout
        self.loaded = loaded

    def prepare(self) -> None:
        """Do what must come before the perils get their views of the rows."""
        if self.policies.has_pieces:
            self._run("add_columns")
        if self.policies.is_dated_ledger:
            self._run("sign_movements")
        if self.policies.claim_id:
            if "claim_count" not in self.loaded.numbers:
                self.database.run("load/store.add_claim_count")
                self.loaded.numbers.append("claim_count")
            self._run("count_claims_by_number")

    def net_by_day(self) -> Iterator[str]:
        """Net a dated ledger's movements to the cover in force on each day. Yields notes on what it guessed."""
        if not self.policies.is_dated_ledger:
            return
        if not self.layout.key_parts:
            yield (
                "The ledger has no key, so each row gives or takes back its days, even one that changes only the "
                "premium. Give `policies.key` to net each policy by day."
            )
            return
        if unclear := self._run("find_movements")["unclear_policies"]:
            yield (
                f"{unclear:,} policies begin with several risks, so each of their rows gives or takes back its days. "
                "To net them by day, name the column of the vehicle or cover in `policies.risk`."
            )
        found = self._run("net_movements")
        if not self.policies.cancellations and (found["cancellations"] or found["refunds"]):
            yield (
                f"Of the rows with negative premium, {found['cancellations']:,} were taken to end the cover, and "
                f"{found['refunds']:,} to change only the premium. `policies.cancellations` settles which do."
            )
        if not self.policies.risk and found["replacements"]:
            yield (
                f"{found['replacements']:,} rows bring other levels in mid-term, and were taken to replace their "
                "policy's risk. If they add a vehicle or cover, name its column in `policies.risk`."
            )

    def _run(self, statement: str) -> dict[str, Any]:
        layout, policies = self.layout, self.policies
        prefixes = [peril.prefix for peril in layout.perils]
        of_perils = [peril.prefix + key for peril in layout.perils for key in peril.numbers]
        numbers = [*self.loaded.numbers, *of_perils]
        valuation = policies.valuation_date and layout.booked_until
        return self.database.row(
            f"load/policy_ledger.{statement}",
            peril_prefixes=prefixes,
            passes=[f"{prefix}passes" for prefix in prefixes],
            numbers=numbers,
            claim_columns=[key for key in numbers if "claim_" in key],
            count_columns=[key for key in numbers if key.endswith("claim_count")],
            factors=list(layout.factors),
            blank_codes={
                key: levels.index(MISSING)
                for key, levels in zip(layout.factors, self.loaded.levels.values(), strict=True)
                if MISSING in levels
            },
            times=[key for key in ("year", "first_day", "last_day") if key in self.loaded.columns],
            end_inclusive=self.loaded.end_inclusive,
            earned_until=valuation + timedelta(days=1) if valuation else date.max,
            is_cancellable=bool(policies.cancelled),
            names_cancellations=bool(policies.cancellations),
            names_risk=bool(policies.risk),
            least_share=LEAST_SHARE_IN_FORCE,
            Status=Status,
        )


def return_premium(database: Database, policies: Policies, column: str, end_inclusive: bool) -> tuple[float, list[str]]:
    """Where cancelled policies still show the premium of their whole term, keep only that of their cover.

    Returns the premium that was taken off the stored `column`, and notes.
    """
    premium = database.row("load/cancellations.compare_premium", premium=column, end_inclusive=end_inclusive)
    if not premium["shown"]:
        return 0.0, []
    is_guess = policies.cancelled_premium is None
    remedy = "To say which it is, set `policies.cancelled_premium`."
    if not (_looks_like_whole_term(premium) if is_guess else policies.cancelled_premium == "whole_term"):
        note = f"The cancelled policies' premium was taken as that of their days of cover. {remedy}"
        return 0.0, [note] if is_guess else []
    database.run("load/cancellations.return_premium", premium=column, end_inclusive=end_inclusive)
    note = (
        f"The cancelled policies' premium looks like that of their whole term, so {premium['unearned']:,.0f} was taken "
        f"off for the days without cover. {remedy}"
    )
    return premium["unearned"], [note] if is_guess else []


def _looks_like_whole_term(premium: dict[str, Any]) -> bool:
    # Those who cancel may be dearer than the rest, but only a premium that is pro rata grows with the days of cover.
    if premium["error_of_slope"] is not None and premium["error_of_slope"] < LARGEST_ERROR_OF_SLOPE:
        return bool(premium["slope"] < 0.5)
    # The line between the two readings is their geometric mean.
    return bool(premium["daily_rate"] and premium["shown"] ** 2 >= premium["for_whole_term"] * premium["for_cover"])
