"""Set the data as it was read against the totals of the insurer's books."""

from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.formatting import change, words
from tariff_pipeline.ingest.entries import Entries
from tariff_pipeline.review.data import Accounts


def check_accounts(entries: Entries, accounts: Accounts, surplus_exposure: dict[int, float]) -> Finding:
    """Stop on a miss. The data is taken after its filters, and before any cap or adjustment.

    `surplus_exposure` is by how much each year's rows overstate its policy years.
    """
    plan = entries.plan
    read = {row["year"]: row for row in entries.rows("cells/sums.as_read_by_year")}
    for year, surplus in surplus_exposure.items():
        read[year]["exposure"] -= surplus
    years = range(plan.first_year, plan.last_year + 1)
    lines, misses, others = [], [], set()
    for measure, totals in accounts.totals.items():
        others |= set(totals) - set(years)
        for year in sorted(set(totals) & set(years)):
            found, booked = read.get(year, {}).get(measure) or 0.0, totals[year]
            gap = f" ({change(found / booked - 1)})" if booked else ""
            lines.append(
                f"The {words(measure)} of {year} is {found:,.0f} as read, and {booked:,.0f} in the books{gap}."
            )
            if abs(found - booked) > accounts.tolerance * abs(booked) + 1e-6:
                misses.append(lines[-1])
    if not lines:
        message = f"`accounts` has no total for {years[0]} to {years[-1]}. Add those years' totals, or remove the key."
        return Finding("accounts", passed=False, message=message, stops=True)
    if misses:
        remedy = (
            "Check the extract, its filters and the roles of its columns. Premium is as earned in the year, and claims "
            f"are by their year of loss. `accounts.tolerance` is {accounts.tolerance:g}."
        )
        message = "\n".join(["The data does not match the accounts.", *(f"  {miss}" for miss in misses), remedy])
        return Finding("accounts", passed=False, message=message, examples=misses, stops=True)
    message = f"All {len(lines)} totals match the accounts within {accounts.tolerance:.1%}."
    if others:
        message += f" Those of {', '.join(map(str, sorted(others)))} lie outside the review's years."
    return Finding("accounts", passed=True, message=message, examples=lines, stops=True)
