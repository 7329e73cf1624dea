"""What to do about rows that were set aside: where the data may be right, the key that would mend it."""

import pandas as pd

from tariff_models.errors import listed

# By a part of the reason. `{table}` is `policies` or `claims`.
REMEDIES = {
    "is before the loss": "Check which date is which. If bookings bear their month's first day, `derive` its last.",
    "is negative": "If such rows reverse others, set `policies.transactions: true`.",
    "is not a year": "If the column holds periods in another form, make a year of it in `{table}.derive`.",
    "is not a date": "If the dates are written in another way, give `{table}.date_format`.",
    "is not a number": "If the numbers are written in another way, give `{table}.decimal`, or mend them in `derive`.",
    "the end is before the start": "If day and month are swapped, give `policies.date_format`.",
    "no real end date": "If such policies are still in force, give `policies.valuation_date`, or `derive` their end.",
    "there is no policy with the key": (
        "If the tables write their keys in different ways, make them alike in `derive`. If such claims belong to other "
        "business, leave them out with `claims.where`."
    ),
    "there is no policy at that time": (
        "If cover goes by another date than `claims.date`, as with claims-made policies, give that one; if by "
        "underwriting year, give `claims.year`.{other_times}"
    ),
    "the transactions of its cell": (
        "If a factor describes the transaction and not the risk, remove it from `factors`. With dates, `policies.key` "
        "nets each policy by day."
    ),
    "the row has": "If the fields are separated in another way, give `{table}.delimiter`.",
    "is empty": "If such rows do not belong to the review, leave them out with `{table}.where`.",
}


def remedy_for(rows: pd.DataFrame, max_rejected: float, other_times: list[str]) -> str:
    """`rows` were set aside for one reason. `other_times` are the claims' unread columns of dates or years."""
    table, reason = rows["table"].iloc[0], rows["reason"].iloc[0].partition(":")[0]
    general = f"correct the data, or raise `max_rejected` from {max_rejected:g}."
    words = rows["reason"].str.extract(r"is not a number: ([^\d,]{1,12})$")[0].dropna()
    if len(words) > len(rows) / 2:
        word = words.mode().iloc[0]
        remedy = f"If {word} means that the field is empty, give `{table}.empty_values: [{word}]`."
        return remedy if word.lower() in ("na", "n/a", "null", "none") else f"{remedy} Otherwise {general}"
    for part, remedy in REMEDIES.items():
        if part in reason:
            others = f" The claims also have {listed(other_times)}." if other_times else ""
            return f"{remedy.format(table=table, other_times=others)} Otherwise {general}"
    return general[0].upper() + general[1:]
