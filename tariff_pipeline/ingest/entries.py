"""Turn the stored rows into entries: each policy's piece of a year, and each claim with its policy's levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb

from tariff_pipeline.database import Database
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.ingest.plan import Plan, make_plan
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.review import Review

StoredTables = dict[str, tuple[Path, Loaded]]  # The DuckDB file of the `policies` and, if they have one, the `claims`.


@dataclass(frozen=True)
class Entries:
    """A database with the stored rows attached. Statements that are run through it know `plan` and `Status`."""

    database: Database
    plan: Plan

    @classmethod
    def attach(
        cls, database: Database, review: Review, year: int, stored: StoredTables, beside: Sequence[str] = ()
    ) -> "Entries":
        """Attach the stored tables. `beside` are tables of further columns for each line of the policies."""
        for table, (path, loaded) in stored.items():
            further = beside if table == "policies" else ()
            database.run("cells/stored.attach", path=path, table=table, view=loaded.view, beside=further)
        tables = {table: loaded for table, (_, loaded) in stored.items()}
        return cls(database, make_plan(database, review, year, tables))

    def run(self, statement: str, /, **values: object) -> duckdb.DuckDBPyConnection:
        return self.database.run(statement, plan=self.plan, Status=Status, **values)

    def rows(self, statement: str, /, **values: object) -> list[dict[str, Any]]:
        return self.database.rows(statement, plan=self.plan, Status=Status, **values)

    def row(self, statement: str, /, **values: object) -> dict[str, Any]:
        return self.database.row(statement, plan=self.plan, Status=Status, **values)

    def enter_policies(self) -> None:
        """Make the view `policy_entries`, still without folds: whether any are needed depends on its years."""
        self.run("cells/policies.draw_folds", folds=0)
        self.run("cells/policies.enter_earned" if self.plan.dated else "cells/policies.enter_whole")

    def join_claims(self) -> list[str]:
        """Join the claims to the entered policies, draw the folds, and make the view `entries`. Returns notes."""
        notes = []
        if self.plan.claim_values:
            notes = self._respell_keys()
            self.run("cells/claims")
        self.run("cells/policies.draw_folds", folds=self.plan.folds)
        self.run("cells/sums.view_entries")
        return notes

    def years_in(self, table: str) -> list[int]:
        """Return the years that the stored rows of a table have, whether or not they count."""
        return [year for (year,) in self.run("cells/stored.years", table=table).fetchall()]

    def _respell_keys(self) -> list[str]:
        """Match the claims' keys that fit no policy as written, and exactly one as numbers. Returns notes."""
        self.run("cells/keys.respell", any_unmatched=self.row("cells/keys.any_unmatched")["any_unmatched"])
        respelled = self.row("cells/keys.count_respelled")
        if not respelled["keys"]:
            return []
        return [
            f"{respelled['keys']:,} keys of the claims were joined to policies that spell the same number in another "
            f"way, as {respelled['written']!r} to {respelled['key']!r}."
        ]
