"""Shrink towards a manual that is right, too steep, too flat, partly right or scrambled, and measure the error."""

import argparse
from collections.abc import Iterable
from dataclasses import replace
from datetime import date
from functools import partial

import numpy as np
import pandas as pd

import tariff_models as tm
from benchmarks.books import BOOKS, Book
from tariff_models import algebra
from tariff_pipeline.demo import insurer as simulation

NUMBERS = ["driver_age", "power_kw", "bonus_class", "mileage", "vehicle_age"]
CODES = ["region", "fuel", "payment"]
CLAIMS_PER_POLICY = 0.1
MANUALS = ("right", "too steep", "too flat", "half scrambled", "scrambled")


def banded(rows: pd.DataFrame, numbers: list[str], codes: list[str]) -> tuple[pd.DataFrame, list[tm.Factor]]:
    """The rows with every number in auto bands, and the factors."""
    factors, bands = [tm.Factor(name, sorted(rows[name].astype(str).unique())) for name in codes], {}
    for name in numbers:
        bounds = tm.auto_bands(rows[name], rows["exposure"])
        bands[name] = np.searchsorted(bounds, rows[name], "right")
        factors.append(tm.Factor(name, range(len(bounds) + 1), ordered=True))
    return rows.assign(**bands), factors


class Simulated:
    """A simulated book with about so many `claims` in some `years`, at one level of costs."""

    def __init__(self, seed: int, claims: int, years: int = 1) -> None:
        size, end = round(claims / years / CLAIMS_PER_POLICY), date(2025, 12, 31)
        insurer = simulation.simulate(seed, policies=size, first_year=2026 - years, inflation=0)
        policies, parts = insurer.policies, []
        for year in range(2026 - years, 2026):
            start, last = policies["start"].clip(lower=f"{year}-01-01"), policies["end"].clip(upper=f"{year}-12-31")
            part = policies.assign(start=start, end=last, year=year, exposure=((last - start).dt.days + 1) / 365)
            parts.append(part[part["exposure"] > 0])
        self.risks = risks = pd.concat(parts, ignore_index=True)
        losses = insurer.claims.merge(risks[["policy", "start", "end"]].reset_index(), on="policy")
        amounts = losses[losses["loss_date"].between(losses["start"], losses["end"])].groupby("index")["amount"]
        rows = risks.assign(claim_count=amounts.size(), claim_amount=amounts.sum()).fillna(0)
        self.rows, self.factors = banded(rows, NUMBERS, CODES)
        self.truth = np.log(insurer.true_cost(risks, end))
        self.seed = seed

    def manual(self, kind: str = "right") -> tm.Tariff:
        """The insurer's manual on the book's levels. Even the right one lacks the mileage."""
        random, tables = np.random.default_rng(self.seed), [tm.RateTable.constant("base", 1)]
        spoilt = random.permutation(len(self.factors)) < {"half scrambled": 4, "scrambled": 8}.get(kind, 0)
        for factor, is_spoilt in zip(self.factors, spoilt, strict=True):
            one_risk = self.risks.iloc[[0] * len(self.risks)].reset_index(drop=True)
            logs = np.log(simulation.manual_relativity(one_risk.assign(**{factor.name: self.risks[factor.name]})))
            by_level = pd.Series(logs).groupby(self.rows[factor.name].astype(str)).mean().reindex(factor.levels)
            values, band = np.unique(by_level.ffill().bfill().round(9), return_inverse=True)
            values = random.permutation(values) if is_spoilt else values
            steepness = {"too steep": 1.5, "too flat": 0.6}.get(kind, 1)
            tables.append(tm.RateTable("multiplier", (factor.name,), np.exp(steepness * values[band])))
        return tm.Tariff(tuple(replace(f, base=f.levels[0]) for f in self.factors), tuple(tables))

    def error(self, tariff: tm.Tariff) -> float:
        """The root mean square error of the log rate, whatever the tariff's level."""
        errors = np.log(tariff.predict(self.rows)) - self.truth
        return float(np.sqrt(np.cov(errors, aweights=self.rows["exposure"], ddof=0)))


def product(rows: pd.DataFrame, factors: list[tm.Factor], prior: tm.Tariff | None = None) -> tm.Fit:
    method = partial(tm.gam, prior=prior)
    return tm.frequency_severity(tm.Cells.from_frame(rows, factors), method, method)


def by_manual(seeds: Iterable[int], claims: int, kinds: Iterable[str] = MANUALS) -> pd.DataFrame:
    results = []
    for seed in seeds:
        book = Simulated(seed, claims)
        plain = book.error(product(book.rows, book.factors).tariff)
        for kind in kinds:
            fit = product(book.rows, book.factors, manual := book.manual(kind))
            errors = {"the manual": book.error(manual), "gam": plain, "with the prior": book.error(fit.tariff)}
            results.append(
                {"claims": claims, "manual": kind, **errors, "trust": fit.parts[1].statistics["prior_trust"]}
            )
    return pd.DataFrame(results).groupby(["claims", "manual"], sort=False).mean()


def year_by_year(seeds: Iterable[int], claims_a_year: int) -> pd.DataFrame:
    """Three reviews in a row, on three, four and five years, by three ways of carrying the manual forward."""
    results = []
    for seed in seeds:
        book = Simulated(seed, 5 * claims_a_year, years=5)
        manual, year = book.manual(), book.rows["year"]
        for last in (2023, 2024, 2025):
            once = product(book.rows[year <= last], book.factors, manual).tariff
            if last == 2023:
                twice = stepwise = once
            else:
                twice = product(book.rows[year <= last], book.factors, twice).tariff
                stepwise = product(book.rows[year == last], book.factors, stepwise).tariff
            ways = {
                "all claims against the manual": once,
                "the new year against last year's fit": stepwise,
                "all claims against last year's fit": twice,
            }
            results.append({"year": last, **{way: book.error(tariff) for way, tariff in ways.items()}})
    return pd.DataFrame(results).groupby("year").mean()


def on_portfolio(book: Book, claims: int, draws: int) -> pd.Series:
    """The percent of the flat rate's deviance that is saved on the test rows.

    The manual is a plain fit to half of the learning rows, in few bands, and the book is a small part of the rest.
    """
    rows, factors = banded(book.rows, book.numbers, [name for name in book.codes if name not in book.location])
    test, learn = rows[rows["test"]], rows[~rows["test"]]
    observed, weight = test["claim_amount"] / test["exposure"], test["exposure"]

    def deviance(rates: pd.Series) -> float:
        rates = rates * np.average(observed, weights=weight) / np.average(rates, weights=weight)
        return float(weight @ (np.sqrt(observed) - np.sqrt(rates)).pow(2).div(np.sqrt(rates)))

    results = []
    for draw in range(draws):
        shuffled = learn.sample(frac=1, random_state=draw)
        earlier, rest = shuffled[: len(learn) // 2], shuffled[len(learn) // 2 :]
        own = rest[rest["claim_count"].cumsum() <= claims]
        manual = product(earlier, factors).tariff
        for factor in factors:
            if factor.ordered and len(factor.levels) > 10:
                volume = np.bincount(rows[factor.name], rows["exposure"], len(factor.levels)) + 1e-9
                classes = np.unique(
                    (6 * (volume.cumsum() - volume / 2) / volume.sum()).astype(int), return_inverse=True
                )
                manual = algebra.pooled(manual, manual.factor(factor.name), classes[1], volume)
        tariffs = {"the manual": manual, "gam": product(own, factors).tariff}
        tariffs["with the prior"] = product(own, factors, manual).tariff
        results.append({name: deviance(tariff.predict(test)) for name, tariff in tariffs.items()})
    return 100 * (1 - pd.DataFrame(results).mean() / deviance(0 * observed + 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["manuals", "years", "portfolios"], nargs="+")
    wanted = parser.parse_args().only or ["manuals", "years", "portfolios"]
    # The method's constants were chosen on seeds below 100, and on a fold of the portfolios' learning rows.
    if "manuals" in wanted:
        for claims, seeds in ((250, 30), (760, 15), (10_000, 4)):
            print(by_manual(range(101, 101 + seeds), claims).round(3), flush=True)
    if "years" in wanted:
        print(year_by_year(range(101, 121), claims_a_year=150).round(3).to_string(), flush=True)
    if "portfolios" in wanted:
        for name, claims in (("Motorcycle", 100), ("Belgian", 250), ("Belgian", 2000)):
            print(name, claims, on_portfolio(BOOKS[name](), claims, draws=6).round(2).to_dict(), flush=True)


if __name__ == "__main__":
    main()
