"""Guess which column holds what, from its name and from its values."""

from collections.abc import Callable, Iterable
from difflib import SequenceMatcher
from typing import NamedTuple

from tariff_models.errors import listed
from tariff_pipeline.draft.sample import SampleColumn

EXPOSURE = r"expo|durat|dauer|^insured$|earned_(years|days|months)|(policy|car|risk)_?years|jahreseinh"
COUNT = r"n_?claims?|claims?_?(count|nb|no|n$|num)|num\w*claims|^claims$|^count$|antskad|anzahl|nb_?sin"
AMOUNT = r"amount|amt|cost|kost|paid|payment|incurred|loss|aufwand|montant|charge"
PREMIUM = r"prem|pr[aä]e?mie|^prime"
YEAR = r"^(\w+_)?(year|yr|jahr|ann[eé]e|jaar|år)$"
NOT_EXPERIENCE_YEAR = r"birth|buil|model|veh|car|constr|manuf|licen|regist"
START, END = r"start|begin|incept|from|effective|d[eé]but", r"(^|_)(end|to|until|fin)(_|$)|expir|ablauf|ende"
IDENTIFIER = r"^id|_id$|(^|_)(key|no|nr|number|ref)$|^polic[ye]$"

# Where several names fit, these win.
PLAINEST = {
    "exposure": "expo",
    "claim_count": r"^n?_?claims?(_count|_nb)?$",
    "claim_amount": "incurred",
    "amount": "incurred",
}

Roles = dict[str, "Guess"]


class Guess(NamedTuple):
    column: SampleColumn
    why: str


def policy_roles(columns: list[SampleColumn], with_claims: bool) -> Roles:
    roles: Roles = {}
    numeric = [c for c in columns if c.numbers is not None]
    dates = [c for c in columns if c.is_date]
    counts = [c for c in numeric if c.is_whole and _within(c, 0, 1e9)]

    _take(roles, "premium", sorted(numeric, key=_total, reverse=True), PREMIUM)
    _take(roles, "exposure", numeric, EXPOSURE)
    if "exposure" not in roles and any(c.is_called(START) for c in dates) and any(c.is_called(END) for c in dates):
        _take(roles, "start", dates, START)
        _take(roles, "end", dates, END)
    else:
        _take(
            roles,
            "exposure",
            numeric,
            test=lambda c: not c.is_whole and _within(c, 0, 1.01),
            why="its values lie between 0 and 1",
        )
        years = [c for c in columns if (c.is_date or _within(c, 1950, 2100)) and not c.is_called(NOT_EXPERIENCE_YEAR)]
        _take(roles, "year", years, YEAR)
    if with_claims:
        return roles

    # Of a count and a flag that both fit, the count is the larger.
    counts.sort(key=_total, reverse=True)
    _take(roles, "claim_count", counts, COUNT)
    rare = [c for c in counts if c.is_nothing.mean() > 0.6 and _within(c, 0, 30) and c.distinct > 1]
    paired = [c for c in rare if any(follows(other, c) and not _within(other, 0, 30) for other in numeric)]
    _take(roles, "claim_count", paired or rare, why="it holds small whole numbers, mostly zero")
    amounts = [c for c in numeric if not c.is_called(r"aver|avg|mean|insured|" + PREMIUM)]
    _take(roles, "claim_amount", sorted(amounts, key=lambda c: -c.is_nothing.mean()), AMOUNT)
    if count := roles.get("claim_count"):
        following = sorted(
            (c for c in amounts if follows(c, count.column) and not _within(c, 0, 30)),
            key=_total,
            reverse=True,
        )
        _take(roles, "claim_amount", following, why="it is zero where there is no claim")
    return roles


def claim_roles(claims: list[SampleColumn], policies: list[SampleColumn]) -> tuple[Roles, SampleColumn | None]:
    """The roles in the claims table, and the policies' column that its key matches."""
    roles: Roles = {}
    _take(roles, "amount", [c for c in claims if c.numbers is not None], AMOUNT)
    dates = [c for c in claims if c.is_date and (c.numbers is None or c.is_called("date|dat$"))]
    _take(roles, "date", dates, r"occur|accident|loss|incident|surven")
    _take(roles, "date", dates, why="it is the first column of dates")
    if "date" not in roles:
        _take(roles, "year", [c for c in claims if _within(c, 1950, 2100)], YEAR)
    taken = [guess.column for guess in roles.values()]
    keys = [
        p
        for p in policies
        if p.distinct > 0.1 * len(p.texts) and (p.numbers is None or p.is_whole or p.is_called(IDENTIFIER))
    ]
    # Two serial numbers match by chance, so a claim's own number comes last, and like names first.
    pairs = [
        ((not c.is_called("claim"), SequenceMatcher(None, c.name.lower(), p.name.lower()).ratio()), share, c, p)
        for c in claims
        for p in keys
        if c not in taken and (share := c.texts.isin(p.texts).mean())
    ]
    _, share, own, theirs = max(pairs, key=lambda pair: pair[:2], default=(None, 0.0, None, None))
    if not (own and share):
        return roles, None
    roles["key"] = Guess(own, f"{share:.0%} of its sampled values are among the policies sampled")
    _take(
        roles,
        "amount",
        [c for c in claims if c.numbers is not None and not c.is_called(IDENTIFIER)],
        why="it holds numbers",
    )
    return roles, theirs


def follows(column: SampleColumn, claims: SampleColumn) -> bool:
    """Whether a column says something nearly exactly where there is a claim."""
    has_claim = ~claims.is_nothing
    if column is claims or not 0 < has_claim.mean() < 1:
        return False
    otherwise = column.texts[~has_claim].mode().iloc[0]
    usual = column.is_nothing if column.is_nothing[~has_claim].all() else column.texts == otherwise
    return bool(usual[~has_claim].mean() > 0.995 and usual[has_claim].mean() < 0.3)


def _take(
    roles: Roles,
    role: str,
    columns: Iterable[SampleColumn],
    pattern: str = "",
    test: Callable[[SampleColumn], bool] = lambda column: True,
    why: str = "its name",
) -> None:
    taken = [guess.column for guess in roles.values()]
    fitting = [c for c in columns if c not in taken and c.is_called(pattern) and test(c)]
    if role not in roles and fitting:
        found = next((c for c in fitting if c.is_called(PLAINEST.get(role, ""))), fitting[0])
        others = [c.name for c in fitting if c is not found]
        roles[role] = Guess(found, why + (f"; or else {listed(others, 3)}" if others and pattern else ""))


def _within(column: SampleColumn, low: float, high: float) -> bool:
    return column.numbers is not None and bool(column.numbers.dropna().between(low, high).mean() > 0.999)


def _total(column: SampleColumn) -> float:
    return 0.0 if column.numbers is None else float(column.numbers.sum())
