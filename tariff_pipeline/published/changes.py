"""What changed between two published tariffs, and why."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.algebra import base_rate, flat, pair_tables, relativities
from tariff_models.errors import ModelError, listed
from tariff_models.impact import Impact, rate_impact
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.layout import is_in_premium
from tariff_pipeline.published.portfolio import TOTAL, Portfolio, netted
from tariff_pipeline.published.tariff import Published, PublishedTariff, load_tariff


@dataclass(frozen=True)
class Changes:
    """`impact` is on the portfolio of the new tariff's last year. `data`, `settings` and `code` list differences.

    A sum of perils has no base rate; `perils` compares each that both tariffs have.
    """

    old: str
    new: str
    base_rates: tuple[float, float]
    relativities: pd.DataFrame
    impact: Impact | None
    data: list[str]
    settings: list[str]
    code: list[str]
    notes: list[str]
    perils: dict[str, "Changes"] = field(default_factory=dict)


def compare_tariffs(old_folder: str | os.PathLike[str], new_folder: str | os.PathLike[str]) -> Changes:
    old, new = load_tariff(old_folder), load_tariff(new_folder)
    if old.target != new.target:
        raise InputError(
            f"{old.label} rates {old.target} and {new.label} rates {new.target}. Give two tariffs of one target."
        )
    return _changes(old, new)


def _changes(old: Published, new: Published) -> Changes:
    notes: list[str] = []
    in_premium = is_in_premium(old.manifest, new.manifest["year"])
    impact = _impact(old, new, in_premium, notes)
    if old.fixed_expense or new.fixed_expense:
        notes.append(f"The fixed expense, added to every rate: {old.fixed_expense:,.6g} -> {new.fixed_expense:,.6g}.")
    perils = {name: _changes(old.parts[name], own) for name, own in new.parts.items() if name and name in old.parts}
    if isinstance(old, PublishedTariff) and isinstance(new, PublishedTariff):
        if pairs := [" x ".join(key) for key in pair_tables(old.tariff) | pair_tables(new.tariff)]:
            notes.append(f"The relativities are those at the base levels; the overall change has {listed(pairs)} too.")
        base_rates = 1.0 if in_premium else base_rate(old.before_expense), base_rate(new.before_expense)
        table = _relativities(replace(new, tariff=flat(new.tariff.factors)) if in_premium else old, new, notes)
    else:
        base_rates = math.nan, math.nan
        nothing = pd.DataFrame(columns=["factor", "level", "old", "new", "change", "peril"]).astype({"change": float})
        parts = [own.relativities.assign(peril=name) for name, own in perils.items()]
        table = pd.concat(parts, ignore_index=True) if parts else nothing
        for one, other in ((new, old), (old, new)):
            if alone := [name for name in one.parts if name and name not in other.parts]:
                notes.append(f"Only {one.label} has {listed(alone, 12)}, so these count only in the overall change.")

    def differences(*keys: str) -> list[str]:
        return [line for key in keys for line in _differences(old.manifest[key], new.manifest[key], key)]

    hashes = [{file["path"]: file["sha256"][:12] for file in own.manifest["inputs"]} for own in (old, new)]
    moved = sorted(hashes[0].values()) == sorted(hashes[1].values())
    return Changes(
        old.label,
        new.label,
        base_rates,
        table,
        impact,
        data=[*([] if moved else _differences(hashes[0], hashes[1])), *differences("experience_years")],
        settings=[line.removeprefix("review.") for line in differences("review", "overrides", "model")],
        code=differences("code_version", "packages"),
        notes=notes,
        perils=perils,
    )


def _impact(old: Published, new: Published, in_premium: bool, notes: list[str]) -> Impact | None:
    portfolio = Portfolio.of(new)
    if in_premium:
        notes.append("The new tariff multiplies premiums that already hold the old one, so it is compared with 1.")
    elif recoded := portfolio.lacking(old):
        notes.append(
            f"{listed(recoded)} are not coded alike in both, so the overall change needs the policies: see the new "
            "review's report, or rate them with each tariff."
        )
        return None
    before = np.ones(len(portfolio.cells)) if in_premium else portfolio.charged(portfolio.rates(old))[TOTAL]
    after, shares = portfolio.charged(portfolio.rates(new))[TOTAL], portfolio.shares(TOTAL)
    notes += portfolio.doubts_about(old, before, after)
    try:
        return rate_impact(*netted(portfolio.levels(new.codings), shares, portfolio.weight, before, after))
    except ModelError as error:
        notes.append(str(error))
        return None


def _relativities(old: PublishedTariff, new: PublishedTariff, notes: list[str]) -> pd.DataFrame:
    parts = []
    for name in dict.fromkeys([*new.codings, *old.codings]):
        sides = {
            side: pd.Series(relativities(own.before_expense, name), own.tariff.factor(name).levels)
            for side, own in (("new", new), ("old", old))
            if name in own.codings
        }
        table = pd.concat(sides, axis=1).reindex(columns=["old", "new"])
        if len(sides) == 2 and (base := str(new.tariff.factor(name).base)) != old.tariff.factor(name).base:
            table["old"] /= sides["old"].get(base, float("nan"))
            notes.append(f"The base level of {name!r} has moved. Its old relativities are shown against {base!r}.")
        parts.append(table.rename_axis("level").reset_index().assign(factor=name))
    table = pd.concat(parts, ignore_index=True)[["factor", "level", "old", "new"]]
    return table.assign(change=table["new"] / table["old"] - 1)


def _differences(old: Any, new: Any, path: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            yield from _differences(old.get(key), new.get(key), f"{path}.{key}".removeprefix("."))
    elif old != new and not (old is None and new in ({}, [])):  # A later release has more keys.
        shown = [
            "none" if value is None else "given" if isinstance(value, dict) else str(value)[:80] for value in (old, new)
        ]
        yield f"{path}: {shown[0]} -> {shown[1]}"
