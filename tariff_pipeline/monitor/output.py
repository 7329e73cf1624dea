"""Write a look's tables and its page."""

import shutil
import tempfile
from pathlib import Path

import pandas as pd

from tariff_pipeline.monitor.look import Look
from tariff_pipeline.report import charts
from tariff_pipeline.report.page import page_templates
from tariff_pipeline.storage.files import put_in_place
from tariff_pipeline.storage.parquet import write_table

MOST_LEVELS_DRAWN = 24
MOST_FACTORS_DRAWN = 6
MOST_MOVES_LISTED = 10
VISIBLE_MOVE = 0.01


def write_look(look: Look) -> None:
    """Replace the folder of this date, whole."""
    look.folder.parent.mkdir(exist_ok=True)
    origin = {"tariff": look.published.label, "identity": look.published.manifest["identity"]}
    with tempfile.TemporaryDirectory(prefix=".", dir=look.folder.parent) as scratch:
        folder = Path(scratch, "look")
        for name, table in {"summary": pd.DataFrame([look.summary]), **look.tables}.items():
            write_table(folder / f"{name}.parquet", table, origin)
        (folder / "report.html").write_text(_page(look), encoding="utf-8")
        shutil.rmtree(look.folder, ignore_errors=True)
        put_in_place(folder, look.folder)


def _page(look: Look) -> str:
    parts = _parts(look.tables) if look.totals else {}
    return page_templates().get_template("monitor.html").render(look=look, summary=look.summary, **parts)


def _parts(tables: dict[str, pd.DataFrame]) -> dict[str, object]:
    by_period = {
        (peril, measure): charts.actual_to_expected(rows, [str(end) for end in rows["end"]])
        for (peril, measure), rows in tables["periods"].groupby(["peril", "measure"], sort=False)
    }
    levels = tables["levels"]
    suffix = "_count" if "actual_count" in levels else ""
    factors = [
        rows for _, rows in levels[levels["exposure"] > 0].groupby(["peril", "factor"], sort=False) if len(rows) > 1
    ]
    by_level = {}
    for rows in sorted(factors, key=lambda rows: not rows["flagged"].any())[:MOST_FACTORS_DRAWN]:
        drawn = rows.sort_values(["flagged", "exposure"], ascending=False).head(MOST_LEVELS_DRAWN).sort_index()
        chart = charts.actual_to_expected(drawn, list(drawn["level"]), suffix)
        by_level[rows["peril"].iloc[0], rows["factor"].iloc[0]] = chart
    mix = levels.drop_duplicates(["factor", "level"]).assign(
        move=lambda rows: (rows["share"] - rows["share_before"]).abs()
    )
    mix = mix[mix["is_new"] | (mix["move"] >= VISIBLE_MOVE)].sort_values(["is_new", "move"], ascending=False)
    return {
        "totals": tables["totals"].to_dict("records"),
        "by_period": by_period,
        "by_level": by_level,
        "levels_measure": "claim_count" if suffix else "claim_amount",
        "flagged": levels[levels["flagged"]].to_dict("records"),
        "mix": mix.head(MOST_MOVES_LISTED).assign(new=mix["is_new"].map({True: "new", False: ""})).to_dict("records"),
    }
