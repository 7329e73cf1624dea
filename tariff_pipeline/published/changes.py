"""What changed between two published tariffs, and why."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pydantic import ValidationError

from tariff_models.algebra import anchored, base_rate, flat, rebased, relativities, two_way_multipliers
from tariff_models.arrays import Floats, totals
from tariff_models.average_effects import average_effects
from tariff_models.errors import ModelError, listed
from tariff_models.factors import positions
from tariff_models.impact import Impact, rate_impact
from tariff_models.tariff import Tariff
from tariff_pipeline.errors import InputError
from tariff_pipeline.formatting import of_peril
from tariff_pipeline.published.layout import is_in_premium
from tariff_pipeline.published.portfolio import TOTAL, Portfolio, netted
from tariff_pipeline.published.recoding import recoded
from tariff_pipeline.published.tariff import Published, PublishedTariff, load_tariff
from tariff_pipeline.review import Review

COLUMNS = ["factor", "level", "old", "new", "change", "old_effect", "new_effect", "effect_change"]


@dataclass(frozen=True)
class Changes:
    """The differences between two published tariffs, as `compare_tariffs` returns them.

    Attributes
    ----------
    old, new : str
        Each tariff's name, year and version.
    base_rates : tuple of float
        The old and the new rate at the new base levels, without the fixed expense and the minimum. Both are NaN if
        either tariff has perils.
    relativities : DataFrame
        A row for each level: `factor`, `level`, and with perils `peril`. `old`, `new` and their relative `change` are
        relativities at the new base levels. `old_effect`, `new_effect` and `effect_change` are the level's average
        effect on the new portfolio, pairs included, which no choice of base level moves.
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
    >>> changes.relativities[["factor", "level", "old", "new", "change"]].round(2)
      factor level  old  new  change
    0   zone     A  1.0  1.0     0.0
    1   zone     B  2.0  3.0     0.5
    """
    old, new = load_tariff(old_folder), load_tariff(new_folder)
    if old.target != new.target:
        raise InputError(
            f"{old.label} rates {old.target} and {new.label} rates {new.target}. Give two tariffs of one target."
        )
    if old.is_manual:
        old = recoded(old, new)
    elif new.is_manual:
        new = recoded(new, old)
    return _compare(old, new)


def _compare(old: Published, new: Published) -> Changes:
    notes: list[str] = []  # The functions below add to it.
    in_premium = is_in_premium(old.manifest, new.manifest["year"])
    impact = _impact(old, new, in_premium, notes)
    if old.fixed_expense or new.fixed_expense:
        notes.append(f"The fixed expense, added to every rate: {old.fixed_expense:,.6g} -> {new.fixed_expense:,.6g}.")
    if old.minimum_rate or new.minimum_rate:
        before_and_after = " -> ".join(
            f"{side.minimum_rate:,.6g}" if side.minimum_rate else "none" for side in (old, new)
        )
        notes.append(f"The minimum rate, which base rates and relativities leave out: {before_and_after}.")
    perils = {name: _compare(old.parts[name], new.parts[name]) for name in new.parts if name and name in old.parts}
    if isinstance(old, PublishedTariff) and isinstance(new, PublishedTariff):
        if pairs := {" x ".join(sorted(pair)) for side in (old, new) for pair in two_way_multipliers(side.tariff)}:
            notes.append(f"A level's effect includes what {listed(sorted(pairs))} does to it on average.")
        baseline = flat(new.tariff.factors) if in_premium else _in_terms_of(new, old.before_expense, notes)
        before, after = (anchored(side, two_way_multipliers(side)) for side in (baseline, new.before_expense))
        base_rates = (base_rate(before), base_rate(after))
        weights = _level_weights(new if in_premium else old, new), _level_weights(new, old)
        table = _relativities(before, after, *weights)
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

    has_reviews = not (old.is_manual or new.is_manual)
    settings = [*_differences(_settings(old), _settings(new)), *differences("overrides")] if has_reviews else []
    return Changes(
        old=old.label,
        new=new.label,
        base_rates=base_rates,
        relativities=table,
        impact=impact,
        data=_changed_inputs(old, new) + differences("experience_years"),
        settings=[*settings, *differences("model"), *_differences(_choices(old), _choices(new), "choices")],
        code=differences("code_version", "packages"),
        notes=notes,
        perils=perils,
    )


def _impact(old: Published, new: Published, in_premium: bool, notes: list[str]) -> Impact | None:
    """Rate the new tariff's portfolio with both tariffs. `in_premium` says that premiums already hold the old one."""
    if old.is_manual and new.is_manual:
        notes.append("A manual has no portfolio, so there is no overall change: rate the policies with each.")
        return None
    owner, other = (old, new) if new.is_manual else (new, old)
    if new.is_manual:
        notes.append(f"A manual has no portfolio, so that of {old.label} stands in.")
    portfolio = Portfolio.of(owner)
    if in_premium:
        notes.append("The new tariff multiplies premiums that already hold the old one, so it is compared with 1.")
    elif unlike := portfolio.missing_columns(other):
        notes.append(
            f"{listed(unlike)} are not coded alike in both, so the overall change needs the policies: see the new "
            "review's report, or rate them with each tariff."
        )
        return None
    before = np.ones(len(portfolio.cells)) if in_premium else portfolio.charged_by(old)
    after = portfolio.charged_by(new)
    notes += portfolio.notes_on_previous(old, before, after)
    try:
        cells = netted(portfolio.levels(owner.codings), portfolio.shares(TOTAL), portfolio.weight, before, after)
        return rate_impact(*cells)
    except ModelError as error:
        notes.append(str(error))
        return None


def _in_terms_of(new: PublishedTariff, old: Tariff, notes: list[str]) -> Tariff:
    """State the old rates with the new tariff's spellings, and from its base levels."""
    factors = []
    for factor in old.factors:
        if factor.name in new.codings:
            spec, new_factor = new.spec(factor.name), new.tariff.factor(factor.name)
            spellings = spec.spellings(new_factor.levels)
            levels = tuple(spellings.get(spec.key(level), level) for level in factor.levels)
            if len(set(levels)) == len(levels):  # Unless only the old tariff heeds case.
                factor = replace(factor, levels=levels, base=levels[factor.base_code])
            if factor.base != new_factor.base:
                notes.append(
                    f"The base level of {factor.name!r} has moved. "
                    f"Its old relativities are shown against {new_factor.base!r}."
                )
        factors.append(factor)
    return rebased(replace(old, factors=tuple(factors)), {factor.name: factor.base for factor in new.tariff.factors})


def _level_weights(published: PublishedTariff, other: PublishedTariff) -> dict[str, Floats]:
    """Sum the weight of each level in a tariff's portfolio or, for a manual, in the other's."""
    tariff, sums = published.tariff, {}
    levels, weight = (other if published.is_manual else published).portfolio()
    for name, codes in tariff.codes_of(levels.reindex(columns=list(tariff.names))).items():
        sums[name] = totals(codes[codes >= 0], weight[codes >= 0], len(tariff.factor(name).levels)).clip(min=0)
    return sums


def _relativities(
    old: Tariff, new: Tariff, old_weights: dict[str, Floats], new_weights: dict[str, Floats]
) -> pd.DataFrame:
    """Set the old and new relativities side by side, and the average effects."""
    shared = [name for name in new.names if name in old.names]
    for name in shared:
        # Both are averaged over the same customers, unless the levels are too different for that.
        old_codes = positions(new.factor(name).levels, old.factor(name).levels)
        in_both = new_weights[name] * (old_codes >= 0)
        if in_both.sum() > new_weights[name].sum() / 2:
            new_weights[name] = in_both
            old_weights[name] = totals(old_codes.clip(min=0), in_both, len(old_weights[name]))

    def side(label: str, tariff: Tariff, weights: dict[str, Floats]) -> pd.DataFrame:
        shares = {name: w / w.sum() if w.any() else np.full(len(w), 1 / len(w)) for name, w in weights.items()}
        effects = average_effects(tariff, shares)
        by_factor = {
            f.name: pd.DataFrame({label: relativities(tariff, f.name), f"{label}_effect": effects[f.name]}, f.levels)
            for f in tariff.factors
        }
        return pd.concat(by_factor, names=["factor", "level"])

    table = pd.concat([side("new", new, new_weights), side("old", old, old_weights)], axis=1)
    table = table.loc[list(dict.fromkeys([*new.names, *old.names]))].reset_index()
    without_base = [name for name in shared if old.factor(name).base != new.factor(name).base]
    table["old"] = table["old"].mask(table["factor"].isin(without_base))
    table["change"] = table["new"] / table["old"] - 1
    table["effect_change"] = table["new_effect"] / table["old_effect"] - 1
    return table[COLUMNS]


def _relativities_of_perils(perils: dict[str, Changes]) -> pd.DataFrame:
    if not perils:
        return pd.DataFrame(columns=[*COLUMNS, "peril"]).astype(dict.fromkeys(COLUMNS[2:], float))
    return pd.concat([changes.relativities.assign(peril=name) for name, changes in perils.items()], ignore_index=True)


def _changed_inputs(old: Published, new: Published) -> list[str]:
    """List the source files whose hashes differ, unless the same files have only moved."""

    def hashes(published: Published) -> dict[str, str]:
        return {file["path"]: file["sha256"][:12] for file in published.manifest["inputs"]}

    if sorted(hashes(old).values()) == sorted(hashes(new).values()):
        return []
    return list(_differences(hashes(old), hashes(new)))


def _choices(tariff: Published) -> dict[str, str]:
    choices = {}
    for choice in tariff.manifest.get("choices", []):
        level = of_peril(choice.get("peril", ""), f"{choice['factor']} = {choice['level']}")
        choices[level] = f"{choice['selected']:g} ({choice['reason']})"
    return choices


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
