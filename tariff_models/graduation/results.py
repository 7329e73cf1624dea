"""From the joint fit to rate tables, their intervals, and what each adds.

A pair's table is 1 wherever either factor is at its base level. So a factor's own table is its relativity with
the others at their base levels, as in every other tariff.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, along
from tariff_models.average_effects import Shares
from tariff_models.dispersion import Dispersion, overdispersion
from tariff_models.estimation.results import average_interval, interval, parameter_table, student_quantile
from tariff_models.graduation.effects import Effect, Key, LongEffect, Start, Table
from tariff_models.graduation.evidence import Contribution, variances_about_mean
from tariff_models.graduation.factors import FactorTables
from tariff_models.graduation.joint import JointFit
from tariff_models.tariff import RateTable, Tariff, fixed_tables


class Results:
    """Reads a finished joint fit. The intervals allow for the variances being estimates, unless they are known."""

    def __init__(
        self, joint: JointFit, factors: FactorTables, starts: Sequence[Start] = (), *, variances_known: bool = False
    ) -> None:
        self.joint = joint
        self.factors = factors
        self.likelihood = likelihood = joint.likelihood
        self.cells = cells = likelihood.cells
        self.starts = starts
        self._tables: list[Effect | LongEffect | Start] = [*joint.tables, *starts]
        self.pairs = list({table.key: table for table in self._tables if len(table.key) == 2}.values())
        # A table is measured from a mix of levels: from the base levels alone, or from the whole portfolio.
        self._bases: Shares = {f.name: 1.0 * (np.arange(len(f.levels)) == f.base_code) for f in cells.factors}
        self._portfolio: Shares = {name: weight / weight.sum() for name, weight in cells.level_weights.items()}
        self._factor_keys: list[Key] = [(f.name,) for f in cells.factors if f.fixed is None]
        self._free_keys = {(name,) for name in factors.shapes}
        self._covariance = joint.posterior.covariance
        if not variances_known:
            self._covariance = self._covariance + joint.posterior.covariance_from_variances()

        # Only the Poisson fit balances by itself. The total is that of the claims before any were limited or lifted.
        rates = likelihood.rates
        self._log_flat_rate = float(np.log(likelihood.flat_rate * factors.cells.claims.sum() / (cells.weight @ rates)))

        # How much more the cells vary than their rows explain.
        self.cell_overdispersion = Dispersion()
        freedom = math.inf
        if not (variances_known or likelihood.known_dispersion):
            explained = likelihood.dispersion * rates ** (likelihood.power - 1)
            self.cell_overdispersion = overdispersion(replace(cells, scatter=None), rates, joint.parameters, explained)
            if cells.target != "frequency":
                freedom = cells.rows.sum() - joint.parameters
        self._quantile = student_quantile(max(min(freedom, self.cell_overdispersion.freedom), 1))

    def tariff(self) -> Tariff:
        tables = [RateTable.constant("base", np.exp(self._log_flat_rate + self._logs((), self._bases)[0]))]
        for key in self._factor_keys + [pair.key for pair in self.pairs]:
            tables.append(RateTable("multiplier", key, np.exp(self._logs(key, self._bases)).reshape(self._sizes(key))))
        return Tariff(self.cells.factors, (*tables, *fixed_tables(self.cells.factors))).merged()

    def parameters(self) -> pd.DataFrame:
        """Return the base rate and each factor's relativities and average effects, with their intervals."""
        groups: list[dict[str, Any]] = [{"kind": "base", **self._interval(())}]
        for factor in self.cells.factors:
            labels = {"term": factor.name, "factor": factor.name, "level": factor.levels}
            if factor.fixed is None:
                key = (factor.name,)
                logs, variances = self._logs(key, self._portfolio), self._log_variances(key, self._portfolio)
                average = average_interval(logs, variances, self._quantile)
                groups.append({"kind": "multiplier", **labels, **self._interval(key), **average})
            else:
                groups.append({"kind": "fixed", **labels, "estimate": factor.fixed_scale()})
        return parameter_table(groups)

    def pair_relativities(self) -> pd.DataFrame:
        """Return every entry of the pairs' tables, with its weight and interval."""
        parts = []
        for pair in self.pairs:
            first, second = map(self.cells.factor, pair.key)
            entries = {
                "factor": first.name,
                "level": np.repeat(np.array(first.levels, dtype=object), len(second.levels)),
                "with": second.name,
                "with_level": np.tile(np.array(second.levels, dtype=object), len(first.levels)),
                "weight": pair.sums(self.cells.weight),
            }
            parts.append(pd.DataFrame(entries | self._interval(pair.key)))
        texts = dict.fromkeys(["factor", "level", "with", "with_level"], "str")
        numbers = dict.fromkeys(["weight", "estimate", "std_error", "lower", "upper", "log_std_error"], "float64")
        table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=[*texts, *numbers])
        return table.astype(texts | numbers)

    def contributions(self, pair_evidence: Mapping[Key, float]) -> pd.DataFrame:
        """Return what each factor adds, and each pair that was tried, with the strongest of those kept first."""
        kept = self.joint.contributions(exactly=True)
        rows = []
        in_tariff = {table.key for table in self._tables}
        for key in dict.fromkeys([*self._factor_keys, *pair_evidence, *(pair.key for pair in self.pairs)]):
            contribution = kept[key] if key in kept else Contribution(self._evidence_of_absent(key, pair_evidence))
            spread, variance = self._spread_and_prior_variance(key) if key in in_tariff else (0.0, 0.0)
            rows.append(
                {
                    "factor": key[0],
                    "with": key[1] if len(key) == 2 else None,
                    "kept": key in in_tariff,
                    "evidence": contribution.evidence,
                    "degrees_of_freedom": contribution.degrees_of_freedom,
                    "spread": spread,
                    "variance": variance,
                    "share_kept": self.joint.shares.get(key, 1.0) if key in kept else 0.0,
                }
            )
        columns = ["factor", "with", "kept", "evidence", "degrees_of_freedom", "spread", "variance", "share_kept"]
        table = pd.DataFrame(rows, columns=columns).astype({"factor": "str", "with": "str", "kept": bool})
        return table.sort_values(["kept", "evidence"], ascending=False, kind="stable", ignore_index=True)

    def _spread_and_prior_variance(self, key: Key) -> tuple[float, float]:
        """Return the weighted standard deviation of a log table, and the sum of its shapes' variances."""
        tables = [table for table in self._tables if table.key == key]
        values = sum(table.values for table in tables)
        spread = float(np.sqrt(np.cov(values, aweights=tables[0].sums(self.cells.weight), ddof=0)))
        fitted = [table for table in self.joint.tables if table.key == key]
        return spread, float(sum(t.variances.sum() if isinstance(t, Effect) else t.variance for t in fitted))

    def _evidence_of_absent(self, key: Key, pair_evidence: Mapping[Key, float]) -> float:
        """Return the evidence of a factor or pair that was dropped, or never entered."""
        if key in self.joint.dropped:
            return max(self.joint.dropped[key], 0.0)
        if key in pair_evidence:
            return max(pair_evidence[key], 0.0)
        return self.factors.fit_alone(key[0], self.likelihood).evidence if key in self._free_keys else 0

    def _sizes(self, key: Key) -> tuple[int, ...]:
        return tuple(len(self.cells.factor(name).levels) for name in key)

    def _part_in(self, key: Key, table: Table, rows: Floats, origin: Shares) -> Floats:
        """Return what a fitted table adds to the published table `key`. `rows` are its values, or its basis.

        Its other factors are averaged over the mix of levels in `origin`, and those of `key` are measured from it.
        """
        rows = rows.reshape(*table.sizes, -1)
        for axis, name in enumerate(table.key):
            mean = along(origin[name][None], rows, axis)
            rows = rows - mean if name in key else mean
        return rows.reshape(-1, rows.shape[-1])

    def _logs(self, key: Key, origin: Shares) -> Floats:
        """Return the log of a published table, flattened. The empty key gives the base rate over the flat rate."""
        logs: Floats = np.zeros(math.prod(self._sizes(key)))
        for table in self._tables:
            if set(key) <= set(table.key):
                logs = logs + self._part_in(key, table, table.values, origin)[:, 0]
        # The levels of one band must agree to the last digit, or the base band would not be stored as 1.
        return logs.round(12) if len(key) == 2 else logs

    def _interval(self, key: Key) -> dict[str, Floats]:
        logs = self._logs(key, self._bases)
        if not key:
            logs = logs + self._log_flat_rate
        error = np.sqrt(self._log_variances(key, self._bases))
        return interval(logs, error, logs=True, quantile=self._quantile)

    def _log_variances(self, key: Key, origin: Shares) -> Floats:
        """Return the posterior variance of each entry of `_logs`."""
        joint, dispersion = self.joint, self.likelihood.dispersion
        variance = np.zeros(math.prod(self._sizes(key)))

        # `gradient` says how each entry moves with the coefficients numbered in `columns`.
        column_blocks = [np.empty(0, dtype=np.intp)]
        gradient_blocks: list[Floats] = [np.empty((len(variance), 0))]
        for effect, span in zip(joint.effects, joint.posterior.spans, strict=True):
            if set(key) <= set(effect.key):
                column_blocks.append(np.arange(span.start, span.stop))
                gradient_blocks.append(self._part_in(key, effect, effect.basis, origin))
        columns, gradient = np.concatenate(column_blocks), np.hstack(gradient_blocks)

        for long_effect, elimination in joint.eliminations.items():
            if key not in ((), long_effect.key):
                continue
            shares = origin[long_effect.key[0]]
            level_variances = elimination.level_variances(dispersion)
            # A level moves against the coefficients, by as much as it is credible.
            links, response = elimination.links, level_variances / dispersion
            mean_gradient = -(shares * response)[None] @ links
            full_gradient = -links * response[:, None] - mean_gradient if key else mean_gradient
            variance += variances_about_mean(level_variances, shares) if key else shares**2 @ level_variances
            full_gradient[:, columns] += gradient
            columns, gradient = np.arange(full_gradient.shape[1]), full_gradient

        variance += np.einsum("ij,ij->i", gradient @ self._covariance[np.ix_(columns, columns)], gradient)
        variance /= self.likelihood.response
        for start in self.starts:
            if set(key) <= set(start.key):
                mean = np.average(start.errors, axis=0, weights=start.sums(self.likelihood.information))
                variance += (self._part_in(key, start, start.errors - mean, origin) ** 2).sum(axis=1)
        if not key:
            variance += self._variance_from_large_claims()
        elif key in self._free_keys:
            # A faded table is held to less variance than the data allows.
            table = joint.log_table(key)
            if faded := 1 if table is None else 1 - joint.shares.get(key, 1):
                table = np.zeros(len(variance)) if table is None else table
                fit = self.factors.fit_alone(key[0], self.likelihood, current=table)
                variance += faded * fit.squared_error_of(table, origin[key[0]])
        return np.maximum(variance, 0) * self.cell_overdispersion.value

    def _variance_from_large_claims(self) -> float:
        """Return what the claims above their caps add to the variance of the log of the total."""
        capped, uncapped, rates = self.cells, self.likelihood.uncapped_cells, self.likelihood.rates
        added = (uncapped.squares_about(rates) - capped.squares_about(rates)).sum()
        return float(max(added, 0) / self.factors.cells.claims.sum() ** 2)
