"""A simulated insurer: policies that renew, claims that develop and inflate, and a manual that has been raised."""

from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_pipeline.demo import truth
from tariff_pipeline.demo.manual import write_manual

RATE_CHANGES = {date(2019, 4, 1): 0.05, date(2021, 7, 1): 0.06, date(2023, 1, 1): 0.08, date(2024, 10, 1): 0.07}
BASE_PREMIUM = 199  # After all the changes.
COST_DATE = np.datetime64("2025-07-01")  # The frequency and the sizes in `truth` are those of this day.
DAYS_IN_YEAR = 365.25
LATE_SHARE, DAYS_TO_PROMPT_REPORT = 0.1, 5
RESERVED_SHARES = (0.6, 0.85)  # Of a claim's cost, when it is opened and when it is revalued.


class Peril(NamedTuple):
    """A peril's shares of the ordinary and of the large claims, and its average delays."""

    ordinary_share: float
    large_share: float
    days_to_late_report: float
    days_to_settle: float


ALL_CLAIMS = Peril(1, 1, days_to_late_report=300, days_to_settle=300)
PERILS = {
    "damage": Peril(0.8, 0.1, days_to_late_report=30, days_to_settle=30),
    "injury": Peril(0.2, 0.9, days_to_late_report=300, days_to_settle=700),
}


@dataclass(frozen=True, eq=False)
class Insurer:
    """An insurer's extracts at its valuation date, and the truth behind them.

    `policies` has a row for each term, whose `end` is its last day. `ledger` has a row for each movement that is
    booked. `claims` is what the insurer cannot know: each loss so far, reported or not, with its final `amount`.
    """

    policies: pd.DataFrame
    ledger: pd.DataFrame
    claims: pd.DataFrame
    rate_changes: dict[date, float]
    valuation: date
    inflation: float
    frequency_trend: float

    @property
    def ultimates(self) -> pd.DataFrame:
        """The true `count` and `amount` of each accident year."""
        years = self.claims["loss_date"].dt.year.rename("year")
        return self.claims.groupby(years).agg(count=("amount", "size"), amount=("amount", "sum"))

    def positions(self) -> pd.DataFrame:
        """Restate each known claim at each year's end, and at the valuation date."""
        snapshots = []
        for year in range(self.ledger["booked"].min().year, self.valuation.year + 1):
            valued = pd.Timestamp(min(date(year, 12, 31), self.valuation))
            booked = self.ledger[self.ledger["booked"] <= valued]
            incurred = (booked["paid"] + booked["reserve_change"]).groupby(booked["claim"]).transform("sum")
            known = booked.drop(columns=["reported", "booked", "paid", "reserve_change"])
            snapshots.append(known.assign(valued=valued, incurred=incurred.round(2)).drop_duplicates("claim"))
        return pd.concat(snapshots, ignore_index=True)

    def true_cost(self, policies: pd.DataFrame, on: date, peril: str | None = None) -> Floats:
        """Return each row's expected claims in a year of cover, at the cost level of a day: all, or one peril's."""
        shares = PERILS[peril] if peril else ALL_CLAIMS
        ordinary = (1 - truth.LARGE_SHARE) * shares.ordinary_share * truth.MEAN_ORDINARY
        large = truth.LARGE_SHARE * shares.large_share * truth.MEAN_LARGE
        frequency, size = truth.relativities_of(policies)
        level = _grown(self.inflation, np.datetime64(on)) * _grown(self.frequency_trend, np.datetime64(on))
        return truth.BASE_FREQUENCY * frequency * (ordinary + large) * size * level

    def premium_today(self, policies: pd.DataFrame) -> Floats:
        """Return each row's yearly premium at the rates of the valuation date."""
        return BASE_PREMIUM * manual_relativity(policies) * _rate_level(np.datetime64(self.valuation))

    def with_more_claims(self, share: float, since: date, where: str = "premium > 0", seed: int = 0) -> "Insurer":
        """The same insurer, with a `share` more claims from a day on for the policies that meet `where`."""
        random, last_day = np.random.default_rng(seed), np.datetime64(self.valuation)
        terms = self.policies[self.policies["end"] >= pd.Timestamp(since)].query(where)
        more = _draw_claims(random, terms, last_day, self.inflation, self.frequency_trend, "peril" in self.claims)
        more = more[(more["loss_date"] >= pd.Timestamp(since)) & (random.random(len(more)) < share)]
        more = more.assign(claim=serial_numbers("M", len(more)))
        return replace(
            self,
            ledger=pd.concat([self.ledger, _draw_ledger(random, more, last_day)], ignore_index=True),
            claims=pd.concat([self.claims, more.drop(columns="days_open")], ignore_index=True),
        )

    def write(self, folder: Path) -> None:
        """Write policies.csv, and the ledger as claims.csv."""
        folder.mkdir(parents=True, exist_ok=True)
        self.policies.to_csv(folder / "policies.csv", index=False)
        self.ledger.to_csv(folder / "claims.csv", index=False)

    def write_manual(self, path: Path) -> None:
        """Write the manual that is in force on the valuation date, as a workbook."""
        write_manual(path, BASE_PREMIUM * float(_rate_level(np.datetime64(self.valuation))))


def simulate(
    seed: int = 1,
    *,
    policies: int = 40_000,
    first_year: int = 2017,
    valuation: date = date(2025, 12, 31),
    inflation: float = 0.06,
    frequency_trend: float = 0.0,
    growth: float = 0.0,
    term: int = 12,
    perils: bool = False,
) -> Insurer:
    """Simulate an insurer from 1 January of `first_year`, when it has `policies` in force, each for `term` months.

    The terms that run into that day are cut to begin on it, with their premium, so no cover lacks its claims.
    `inflation` of the claims' sizes, `frequency_trend` and the `growth` of the book are yearly rates.
    """
    random, last_day = np.random.default_rng(seed), np.datetime64(valuation)
    terms = _draw_terms(random, policies, np.datetime64(date(first_year, 1, 1)), last_day, growth, term)
    claims = _draw_claims(random, terms, last_day, inflation, frequency_trend, perils)
    ledger = _draw_ledger(random, claims, last_day)
    changes = {day: change for day, change in RATE_CHANGES.items() if day <= valuation}
    return Insurer(terms, ledger, claims.drop(columns="days_open"), changes, valuation, inflation, frequency_trend)


def manual_relativity(risks: pd.DataFrame) -> Floats:
    """Rate each row by the insurer's manual, which is right but for lacking the mileage."""
    frequency, size = truth.relativities_of(risks, without="mileage")
    return frequency * size


def serial_numbers(prefix: str, count: int) -> "pd.Index[str]":
    return pd.Index([f"{prefix}{number:07d}" for number in range(1, count + 1)])


def _draw_terms(
    random: np.random.Generator,
    places: int,
    first_day: np.datetime64,
    last_day: np.datetime64,
    growth: float,
    term: int,
) -> pd.DataFrame:
    """Fill each place in the book with one term after another. A policy that lapses leaves its place to a new one."""
    years = float(_days(last_day - first_day)) / DAYS_IN_YEAR
    most_places = round(places * max((1 + growth) ** years, 1))
    first_months = first_day.astype("datetime64[M]") - random.integers(1, term + 1, (most_places, 1))
    months = first_months + term * np.arange(int(years * 12 / term) + 3)
    days_in_month = _days((months + 1).astype("datetime64[D]") - months)
    renewals = months + (random.random((most_places, 1)) * days_in_month).astype("timedelta64[D]")
    start, end = renewals[:, :-1], renewals[:, 1:] - 1

    # The first policies have been there for as long as those of any later day, so the mix stays the same.
    lapse_rate = 1 - (1 - truth.LAPSE_RATE) ** (term / 12)
    is_new = random.random(start.shape) < lapse_rate
    position = np.arange(start.shape[1])
    first_position = np.maximum.accumulate(
        np.where(is_new, position, -random.geometric(lapse_rate, (most_places, 1))), 1
    )
    is_new[:, 0] = True

    size_of_book = places * (1 + growth) ** (_days(start - first_day) / DAYS_IN_YEAR + term / 24)
    is_written = (np.arange(most_places)[:, None] < size_of_book) & (end >= first_day) & (start <= last_day)
    holder, _ = pd.factorize(is_new.cumsum()[is_written.ravel()])
    terms = truth.draw_risks(random, holder, tenure=(position - first_position)[is_written] * term // 12)
    start, end = start[is_written], end[is_written]
    cut_start = np.maximum(start, first_day)
    years_charged = term / 12 * _days(end + 1 - cut_start) / _days(end + 1 - start)
    terms.insert(0, "policy", serial_numbers("P", holder.max() + 1)[holder])
    terms.insert(1, "start", cut_start)
    terms.insert(2, "end", end)
    terms["premium"] = (BASE_PREMIUM * manual_relativity(terms) * _rate_level(cut_start) * years_charged).round(2)
    return terms


def _draw_claims(
    random: np.random.Generator,
    terms: pd.DataFrame,
    last_day: np.datetime64,
    inflation: float,
    frequency_trend: float,
    has_perils: bool,
) -> pd.DataFrame:
    """Draw the losses up to the last day, each with its report, its final amount and the days that it stays open."""
    start, end = (terms[column].to_numpy("datetime64[D]") for column in ("start", "end"))
    days = _days(np.minimum(end, last_day) + 1 - start)
    frequency, size = truth.relativities_of(terms)
    # Losses are drawn at the highest frequency of each term, and thinned to that of their own day.
    peak = np.maximum(_grown(frequency_trend, start), _grown(frequency_trend, end))
    expected = truth.BASE_FREQUENCY * frequency * peak * days / DAYS_IN_YEAR
    owner = np.repeat(np.arange(len(terms)), random.poisson(expected))
    loss_date = start[owner] + (random.random(len(owner)) * days[owner]).astype(int)
    is_kept = random.random(len(owner)) * peak[owner] < _grown(frequency_trend, loss_date)
    owner, loss_date, count = owner[is_kept], loss_date[is_kept], int(is_kept.sum())

    amount, is_large = truth.draw_sizes(random, count)
    damage = PERILS["damage"]
    peril = (random.random(count) >= np.where(is_large, damage.large_share, damage.ordinary_share)).astype(int)
    perils = pd.DataFrame(PERILS.values() if has_perils else [ALL_CLAIMS] * len(PERILS)).iloc[peril]
    is_late = random.random(count) < LATE_SHARE
    days_to_report = random.exponential(np.where(is_late, perils["days_to_late_report"], DAYS_TO_PROMPT_REPORT))
    # Large claims stay open longer. Inflation makes none large, so the pattern is the same in every year.
    days_to_settle = perils["days_to_settle"].to_numpy() * (amount / truth.MEAN_ORDINARY) ** 0.3
    claims = pd.DataFrame(
        {
            "policy": terms["policy"].array[owner],
            "peril": pd.Index(list(PERILS))[peril],
            "loss_date": loss_date,
            "reported": loss_date + days_to_report.astype(int),
            "amount": (amount * size[owner] * _grown(inflation, loss_date)).round(2),
            "days_open": 2 + random.gamma(2, days_to_settle / 2),
        }
    ).sort_values("reported", kind="stable", ignore_index=True)
    claims.insert(0, "claim", serial_numbers("C", count))
    return claims if has_perils else claims.drop(columns="peril")


def _draw_ledger(random: np.random.Generator, claims: pd.DataFrame, last_day: np.datetime64) -> pd.DataFrame:
    """Open each claim with a reserve, revalue it, and pay it. Keep what is booked by the last day."""
    amount, days_open, nothing = claims["amount"].to_numpy(), claims["days_open"].to_numpy(), np.zeros(len(claims))
    opened, revalued = ((share * amount * random.gamma(40, 1 / 40, len(claims))).round(2) for share in RESERVED_SHARES)
    days = np.column_stack([nothing, 1 + (days_open - 2) * random.uniform(0.2, 0.7, len(claims)), days_open])
    ledger = claims.drop(columns=["amount", "days_open"]).take(np.repeat(np.arange(len(claims)), 3))
    ledger["booked"] = ledger["reported"].to_numpy("datetime64[D]") + days.ravel().astype(int)
    ledger["paid"] = np.column_stack([nothing, nothing, amount]).ravel()
    ledger["reserve_change"] = np.column_stack([opened, revalued - opened, -revalued]).ravel().round(2)
    return ledger[ledger["booked"] <= last_day].reset_index(drop=True)


def _rate_level(start: Any) -> Floats:
    """Return the level of the rates for terms that start on some days, as a share of that after all the changes."""
    later_changes = [np.where(start < np.datetime64(day), 1 + change, 1) for day, change in RATE_CHANGES.items()]
    return np.asarray(1 / np.prod(later_changes, axis=0))


def _grown(yearly_rate: float, days: Any) -> Floats:
    return np.asarray((1 + yearly_rate) ** (_days(days - COST_DATE) / DAYS_IN_YEAR))


def _days(span: Any) -> Floats:
    return np.asarray(span / np.timedelta64(1, "D"))
