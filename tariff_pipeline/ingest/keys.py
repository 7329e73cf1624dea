"""Join the keys that a spreadsheet or pandas has respelled: 1001.0 for 1001, or 870 for 0870."""

from typing import Any

from tariff_pipeline.database import Database


def respelled_keys(database: Database, plan: dict[str, Any]) -> list[str]:
    """Make the table `respelled` of the claims' keys that fit no policy as written, and exactly one as numbers.

    Returns notes.
    """
    database.run("cells/respelled_keys", any_unmatched=database.row("cells/unmatched_keys")["found"], **plan)
    found = database.row("cells/count_respelled")
    if not found["keys"]:
        return []
    return [
        f"{found['keys']:,} keys of the claims were joined to policies that spell the same number in another way, "
        f"as {found['written']!r} to {found['key']!r}."
    ]
