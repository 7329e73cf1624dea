"""What a draft implies, year by year. The figures come from the code that loads and sums the rows of a run."""

import json
import tempfile
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tariff_pipeline.database import connect
from tariff_pipeline.draft.sample import part_of
from tariff_pipeline.errors import TariffError
from tariff_pipeline.formatting import percent
from tariff_pipeline.ingest.aggregate import sum_rows
from tariff_pipeline.ingest.load import latest_year, load_table
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.review import Review, load_review

HEADINGS = {
    "policies": "policies",
    "exposure": "years of cover",
    "claim_count": "claims",
    "claim_amount": "cost",
    "premium": "premium",
}
RATIOS = {"frequency": ("claim_count", "exposure"), "loss ratio": ("claim_amount", "premium")}


class Totals(NamedTuple):
    """The sums by year, and for `all`; empty if the rows cannot be summed. The `remarks` say why a run would stop."""

    sums: pd.DataFrame
    remarks: list[str]

    def shown(self) -> pd.DataFrame:
        """Write the sums and their ratios as text."""
        sums = self.sums
        table = sums.map(lambda value: f"{value:,.{0 if value >= 100 or value % 1 == 0 else 2}f}")
        for name, (above, below) in RATIOS.items():
            if above in sums and below in sums:
                table[name] = (sums[above] / sums[below].where(sums[below] != 0)).map(percent)
        return table.rename(columns=HEADINGS)


def totals_of(keys: dict[str, Any], share: float) -> Totals:
    """Sum the rows as the review with these `keys` reads them: as reported, and of only a `share` of the policies."""
    keys = {key: value for key, value in keys.items() if key not in ("questions", "adjustments", "effective")}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        file = Path(name) / "draft.yaml"
        file.write_text(json.dumps(keys, ensure_ascii=False), encoding="utf-8")
        try:
            return _sum(load_review(file), share)
        except TariffError as error:
            return Totals(pd.DataFrame(), [f"A run would stop: {str(error).replace(f'{file}, line 1, ', '')}"])


def _sum(review: Review, share: float) -> Totals:
    folder, remarks = review.file.parent, []
    paths = {table: [Path(getattr(review, table).path[0])] for table in review.tables}
    if share < 1:
        remarks.append(f"These figures are of a sample: {share:.1%} of the policies, with their claims.")
        for table, (path,) in paths.items():
            source, paths[table] = getattr(review, table), [folder / f"{table}.parquet"]
            part_of(path, source, source.key, share).to_parquet(paths[table][0], index=False)
    year = latest_year(review, paths["policies"]) if review.policies.has_years else date.today().year - 1
    stored = {
        table: (folder / f"{table}.db", load_table(review, table, paths[table], folder / f"{table}.db", year))
        for table in paths
    }
    with connect(folder) as database:
        summed = sum_rows(database, review.whole_book, year, stored)
        counts = database.run("draft/totals.policies", keyed=bool(review.policies.key), Status=Status).df()
    sums = summed.cells.groupby("year")[review.measures].sum()
    sums["exposure"] -= pd.Series(summed.surplus_exposure, dtype=float).reindex(sums.index, fill_value=0)
    sums = pd.concat([sums.rename(str)[: None if review.policies.has_years else 0], sums.sum().to_frame("all").T])
    sums.insert(0, "policies", counts.set_index("year")["policies"].reindex(sums.index, fill_value=0))
    remarks += [f"A run would stop: {found.message}" for found in summed.findings if found.stops and not found.passed]
    if len(summed.rejected) and summed.findings[1].passed:
        remarks.append(summed.findings[1].message)
    return Totals(sums, remarks)
