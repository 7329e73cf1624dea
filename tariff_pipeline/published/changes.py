"""What changed between two published tariffs, and why."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.algebra import base_rate, flat, pair_tables, relativities
from tariff_models.errors import ModelError, listed
from tariff_models.impact import Impact, rate_impact
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.layout import is_in_premium
from tariff_pipeline.published.tariff import PublishedTariff, load_tariff


@dataclass(frozen=True)
class Changes:
    """`impact` is on the portfolio of the new tariff's last year. `data`, `settings` and `code` list differences."""

    old: str
    new: str
    base_rates: tuple[float, float]
    relativities: pd.DataFrame
    impact: Impact | None
    data: list[str]
    settings: list[str]
    code: list[str]
    notes: list[str]


def compare_tariffs(old_folder: str | os.PathLike[str], new_folder: str | os.PathLike[str]) -> Changes:
    old, new = load_tariff(old_folder), load_tariff(new_folder)
    if old.target != new.target:
        raise InputError(
            f"{old.label} rates {old.target} and {new.label} rates {new.target}. Give two tariffs of one target."
        )
    notes, impact = [], None
    if in_premium := is_in_premium(old.manifest, new.manifest["year"]):
        notes.append("The new tariff multiplies premiums that already hold the old one, so it is compared with 1.")
        portfolio, weight = new.portfolio()
        impact = rate_impact(portfolio, weight, np.ones(len(weight)), new.rates_of_levels(portfolio))
    elif recoded := [name for name, coding in old.codings.items() if new.codings.get(name) != coding]:
        notes.append(
            f"{listed(recoded)} are not coded alike in both, so the overall change needs the policies: see the new "
            "review's report, or rate them with each tariff."
        )
    else:
        portfolio, weight = new.portfolio()
        try:
            impact = rate_impact(portfolio, weight, old.rates_of_levels(portfolio), new.rates_of_levels(portfolio))
        except ModelError as error:
            notes.append(str(error))
    if old.fixed_expense or new.fixed_expense:
        notes.append(f"The fixed expense, added to every rate: {old.fixed_expense:,.6g} -> {new.fixed_expense:,.6g}.")
    if pairs := [" x ".join(key) for key in pair_tables(old.tariff) | pair_tables(new.tariff)]:
        notes.append(f"The relativities are those at the base levels; the overall change has {listed(pairs)} too.")

    def differences(*keys: str) -> list[str]:
        return [line for key in keys for line in _differences(old.manifest[key], new.manifest[key], key)]

    hashes = [{file["path"]: file["sha256"][:12] for file in own.manifest["inputs"]} for own in (old, new)]
    moved = sorted(hashes[0].values()) == sorted(hashes[1].values())
    return Changes(
        old.label,
        new.label,
        (1.0 if in_premium else base_rate(old.before_expense), base_rate(new.before_expense)),
        _relativities(replace(new, tariff=flat(new.tariff.factors)) if in_premium else old, new, notes),
        impact,
        data=[*([] if moved else _differences(hashes[0], hashes[1])), *differences("experience_years")],
        settings=[line.removeprefix("review.") for line in differences("review", "overrides", "model")],
        code=differences("code_version", "packages"),
        notes=notes,
    )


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
