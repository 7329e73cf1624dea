"""What changed between two published tariffs, and why."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pydantic import ValidationError

from tariff_models.algebra import base_rate, flat, pair_tables, relativities
from tariff_models.errors import ModelError, listed
from tariff_models.impact import Impact, rate_impact
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.layout import is_in_premium
from tariff_pipeline.published.portfolio import TOTAL, Portfolio, netted
from tariff_pipeline.published.tariff import Published, PublishedTariff, load_tariff
from tariff_pipeline.review import Review


@dataclass(frozen=True)
class Changes:
    """The differences between two published tariffs, as `compare_tariffs` returns them.

    Attributes
    ----------
    old, new : str
        Each tariff's name, year and version.
    base_rates : tuple of float
        The old and the new base rate, without the fixed expense. Both are NaN if either tariff has perils.
    relativities : DataFrame
        A row for each level: `factor`, `level`, `old`, `new`, the relative `change` and, with perils, `peril`.
    impact : tariff_models.impact.Impact or None
        The change of rates on the portfolio of the new tariff's last year. None where it cannot be found from that
        portfolio's cells; `notes` then says why.
    data, settings, code : list of str
        A line for each difference in the inputs, in the review's settings, and in the code and packages.
    notes : list of str
        What to keep in mind when reading the rest.
    perils : dict of str to Changes
        The comparison of each peril that both tariffs have.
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
    """Compare two published tariffs: their rates, and the data, settings and code behind them.

    Parameters
    ----------
    old_folder, new_folder : str or path
        The two tariffs, as for `load_tariff`.

    Returns
    -------
    Changes
        The relativities side by side, the effect on the new tariff's portfolio, and what else differs.

    Raises
    ------
    InputError
        If a tariff cannot be opened, or if the two have different targets.

    Examples
    --------
    >>> from tariff_pipeline import compare_tariffs
    >>> perils = "tests/fixtures/format_2/tariff/v0001/perils"
    >>> changes = compare_tariffs(f"{perils}/fire", f"{perils}/theft")
    >>> changes.relativities.round(2)
      factor level  old  new  change
    0   zone     A  1.0  1.0     0.0
    1   zone     B  2.0  3.0     0.5
    """
    old, new = load_tariff(old_folder), load_tariff(new_folder)
    if old.target != new.target:
        raise InputError(
            f"{old.label} rates {old.target} and {new.label} rates {new.target}. Give two tariffs of one target."
        )
    return _compare(old, new)


def _compare(old: Published, new: Published) -> Changes:
    notes: list[str] = []  # The functions below add to it.
    in_premium = is_in_premium(old.manifest, new.manifest["year"])
    impact = _impact(old, new, in_premium, notes)
    if old.fixed_expense or new.fixed_expense:
        notes.append(f"The fixed expense, added to every rate: {old.fixed_expense:,.6g} -> {new.fixed_expense:,.6g}.")
    perils = {name: _compare(old.parts[name], new.parts[name]) for name in new.parts if name and name in old.parts}
    if isinstance(old, PublishedTariff) and isinstance(new, PublishedTariff):
        if pairs := [" x ".join(key) for key in pair_tables(old.tariff) | pair_tables(new.tariff)]:
            notes.append(f"The relativities are those at the base levels; the overall change has {listed(pairs)} too.")
        old_base_rate = 1.0 if in_premium else base_rate(old.before_expense)
        base_rates = (old_base_rate, base_rate(new.before_expense))
        baseline = replace(new, tariff=flat(new.tariff.factors)) if in_premium else old
        table = _relativities(baseline, new, notes)
    else:
        base_rates = (math.nan, math.nan)
        table = _relativities_of_perils(perils)
        for one, other in ((new, old), (old, new)):
            if unmatched := [name for name in one.parts if name and name not in other.parts]:
                notes.append(
                    f"Only {one.label} has {listed(unmatched, 12)}, so these count only in the overall change."
                )

    def differences(*keys: str) -> list[str]:
        return [line for key in keys for line in _differences(old.manifest.get(key), new.manifest.get(key), key)]

    return Changes(
        old=old.label,
        new=new.label,
        base_rates=base_rates,
        relativities=table,
        impact=impact,
        data=_changed_inputs(old, new) + differences("experience_years"),
        settings=[*_differences(_settings(old), _settings(new)), *differences("overrides", "model")],
        code=differences("code_version", "packages"),
        notes=notes,
        perils=perils,
    )


def _impact(old: Published, new: Published, in_premium: bool, notes: list[str]) -> Impact | None:
    """Rate the new tariff's portfolio with both tariffs. `in_premium` says that premiums already hold the old one."""
    portfolio = Portfolio.of(new)
    if in_premium:
        notes.append("The new tariff multiplies premiums that already hold the old one, so it is compared with 1.")
    elif recoded := portfolio.missing_columns(old):
        notes.append(
            f"{listed(recoded)} are not coded alike in both, so the overall change needs the policies: see the new "
            "review's report, or rate them with each tariff."
        )
        return None
    before = np.ones(len(portfolio.cells)) if in_premium else portfolio.charged(portfolio.rates(old))[TOTAL]
    after = portfolio.charged(portfolio.rates(new))[TOTAL]
    notes += portfolio.notes_on_previous(old, before, after)
    try:
        cells = netted(portfolio.levels(new.codings), portfolio.shares(TOTAL), portfolio.weight, before, after)
        return rate_impact(*cells)
    except ModelError as error:
        notes.append(str(error))
        return None


def _relativities(old: PublishedTariff, new: PublishedTariff, notes: list[str]) -> pd.DataFrame:
    """Set the old and new relativities side by side, both against the new base levels."""
    by_factor = []
    for name in dict.fromkeys([*new.codings, *old.codings]):
        sides = {
            side: pd.Series(relativities(published.before_expense, name), published.tariff.factor(name).levels)
            for side, published in (("new", new), ("old", old))
            if name in published.codings
        }
        table = pd.concat(sides, axis=1).reindex(columns=["old", "new"])
        if len(sides) == 2:
            base = str(new.tariff.factor(name).base)
            if base != old.tariff.factor(name).base:
                table["old"] /= sides["old"].get(base, math.nan)
                notes.append(f"The base level of {name!r} has moved. Its old relativities are shown against {base!r}.")
        by_factor.append(table.rename_axis("level").reset_index().assign(factor=name))
    table = pd.concat(by_factor, ignore_index=True)[["factor", "level", "old", "new"]]
    return table.assign(change=table["new"] / table["old"] - 1)


def _relativities_of_perils(perils: dict[str, Changes]) -> pd.DataFrame:
    if not perils:
        return pd.DataFrame(columns=["factor", "level", "old", "new", "change", "peril"]).astype({"change": float})
    return pd.concat([changes.relativities.assign(peril=name) for name, changes in perils.items()], ignore_index=True)


def _changed_inputs(old: Published, new: Published) -> list[str]:
    """List the source files whose hashes differ, unless the same files have only moved."""

    def hashes(published: Published) -> dict[str, str]:
        return {file["path"]: file["sha256"][:12] for file in published.manifest["inputs"]}

    if sorted(hashes(old).values()) == sorted(hashes(new).values()):
        return []
    return list(_differences(hashes(old), hashes(new)))


def _settings(tariff: Published) -> object:
    """The review behind a tariff, with the defaults of the keys that later releases have added."""
    written = tariff.manifest["review"]
    try:
        return Review.model_validate(written).model_dump(mode="json")
    except ValidationError:  # It is from a later release.
        return written


def _differences(old: object, new: object, path: str = "") -> Iterator[str]:
    """Yield a line `path: old -> new` for each value that differs between two pieces of JSON."""
    is_new_empty_key = old is None and new in ({}, [])  # A later release has more keys.
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            yield from _differences(old.get(key), new.get(key), f"{path}.{key}".removeprefix("."))
    elif old != new and not is_new_empty_key:
        yield f"{path}: {_in_brief(old)} -> {_in_brief(new)}"


def _in_brief(value: object) -> str:
    if value is None:
        return "none"
    return "given" if isinstance(value, dict) else str(value)[:80]
