"""From the joint fit to rate tables, their intervals, and what each is worth.

A pair's table is 1 wherever either factor is at its base level. So a factor's own table is its relativity with
the others at their base levels, as in every other tariff.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.dispersion import Dispersion, overdispersion
from tariff_models.estimation.results import interval, parameter_table, student
from tariff_models.graduation.effects import Effect, Key, Table
from tariff_models.graduation.factors import FactorTables
from tariff_models.graduation.joint import Joint, Worth
from tariff_models.tariff import RateTable, Tariff, fixed_tables


class Results:
    """The intervals allow for the variances being estimates, unless they are `held`."""

    def __init__(self, joint: Joint, factors: FactorTables, held: bool = False) -> None:
        self.covariance = joint.posterior.covariance
        if not held:
            doubt = joint.posterior.doubt_of_variances()
            self.covariance = self.covariance + doubt @ doubt.T
        self.joint, self.factors, self.working, self.cells = joint, factors, joint.working, joint.working.cells
        self.bases = {f.name: f.code(f.base) for f in self.cells.factors}
        self.pairs = [effect for effect in joint.effects if len(effect.key) == 2]
        rates = self.working.flat * self.cells.scale * np.exp(self.working.log_rate)
        # Only the Poisson fit balances by itself.
        self.level = float(np.log(self.working.flat * factors.cells.claims.sum() / (self.cells.weight @ rates)))
        self.beyond, freedom, working = Dispersion(), math.inf, self.working
        if not (held or working.given):
            known = working.dispersion * rates ** (working.power - 1)
            self.beyond = overdispersion(replace(self.cells, scatter=None), rates, joint.parameters, known)
            freedom = math.inf if self.cells.target == "frequency" else self.cells.rows.sum() - joint.parameters
        self.quantile = student(max(min(freedom, self.beyond.freedom), 1))

    def tariff(self) -> Tariff:
        keys = [(f.name,) for f in self.cells.factors if f.fixed is None] + [pair.key for pair in self.pairs]
        tables = [RateTable("multiplier", key, np.exp(self._logs(key)).reshape(self._shape(key))) for key in keys]
        base = RateTable.constant("base", np.exp(self.level + self._logs(())[0]))
        return Tariff(self.cells.factors, (base, *tables, *fixed_tables(self.cells.factors))).merged()

    def parameters(self) -> pd.DataFrame:
        rows: list[dict[str, Any]] = [{"kind": "base", **self._interval(())}]
        for f in self.cells.factors:
            place = {"term": f.name, "factor": f.name, "level": f.levels}
            own = self._interval((f.name,)) if f.fixed is None else {"kind": "fixed", "estimate": f.fixed_scale()}
            rows.append({"kind": "multiplier"} | place | own)
        return parameter_table(rows)

    def pair_relativities(self) -> pd.DataFrame:
        parts = []
        for pair in self.pairs:
            first, second = map(self.cells.factor, pair.key)
            place = {
                "factor": first.name,
                "level": np.repeat(np.array(first.levels, dtype=object), len(second.levels)),
                "with": second.name,
                "with_level": np.tile(np.array(second.levels, dtype=object), len(first.levels)),
                "weight": pair.sums(self.cells.weight),
            }
            parts.append(pd.DataFrame(place | self._interval(pair.key)))
        texts = dict.fromkeys(["factor", "level", "with", "with_level"], "str")
        numbers = dict.fromkeys(["weight", "estimate", "std_error", "lower", "upper", "log_std_error"], "float64")
        return (pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=[*texts, *numbers])).astype(
            texts | numbers
        )

    def worth(self, tried: Mapping[Key, float]) -> pd.DataFrame:
        """`tried` has the evidence of the pairs that were scored."""
        joint, rows = self.joint, []
        kept = joint.worth(exactly=True)
        for key in [*((f.name,) for f in self.cells.factors if f.fixed is None), *tried]:
            own, spread, variance = kept.get(key), 0.0, 0.0
            if own is not None:
                tables = [table for table in joint.tables if table.key == key]
                values, weight = sum(table.values for table in tables), tables[0].sums(self.cells.weight)
                spread = float(np.sqrt(np.cov(values, aweights=weight, ddof=0)))
                variance = sum(t.variances.sum() if isinstance(t, Effect) else t.variance for t in tables)
            elif key in joint.dropped or key in tried:
                own = Worth(max(joint.dropped.get(key, tried.get(key, 0.0)), 0.0))
            else:
                own = Worth(self.factors.alone(key[0], self.working).evidence if key[0] in self.factors.shapes else 0)
            rows.append((*(*key, None)[:2], key in kept, own.evidence, own.degrees_of_freedom, spread, variance))
        columns = ["factor", "with", "kept", "evidence", "degrees_of_freedom", "spread", "variance"]
        table = pd.DataFrame(rows, columns=columns).astype({"factor": "str", "with": "str", "kept": bool})
        return table.sort_values(["kept", "evidence"], ascending=False, kind="stable", ignore_index=True)

    def _shape(self, key: Key) -> tuple[int, ...]:
        return tuple(len(self.cells.factor(name).levels) for name in key)

    def _share(self, key: Key, table: Table, rows: Floats) -> Floats:
        """What a table's rows add to the published table `key`."""
        rows = rows.reshape(*table.sizes, -1)[tuple(slice(None) if n in key else self.bases[n] for n in table.key)]
        for axis, name in enumerate(key):
            rows = rows - rows.take([self.bases[name]], axis)
        return rows.reshape(-1, rows.shape[-1])

    def _logs(self, key: Key) -> Floats:
        shares = (self._share(key, t, t.values)[:, 0] for t in self.joint.tables if set(key) <= set(t.key))
        return sum(shares, np.zeros(int(np.prod(self._shape(key)))))

    def _interval(self, key: Key) -> dict[str, Floats]:
        joint, logs = self.joint, self._logs(key)
        variance = np.zeros(len(logs))
        shares = [
            (np.arange(span.start, span.stop), self._share(key, effect, effect.basis))
            for effect, span in zip(joint.effects, joint.posterior.spans, strict=True)
            if set(key) <= set(effect.key)
        ]
        columns = np.concatenate([np.empty(0, dtype=np.intp), *(where for where, _ in shares)])
        rows = np.hstack([np.empty((len(logs), 0)), *(own for _, own in shares)])
        for table in (table for table in joint.long if key in ((), table.key)):
            # A level moves against the coefficients, by as much as it is credible.
            own, base = joint.eliminations[table].variances(self.working.dispersion), self.bases[table.key[0]]
            links, by = joint.eliminations[table].links, own / self.working.dispersion
            moves = links[base] * by[base] - links * by[:, None] if key else -links[[base]] * by[base]
            moves[:, columns] += rows
            columns, rows = np.arange(moves.shape[1]), moves
            variance += (own + own[base]) * (np.arange(len(own)) != base) if key else own[base]
        variance += np.einsum("ij,ij->i", rows @ self.covariance[np.ix_(columns, columns)], rows)
        if len(key) == 1 and key[0] in self.factors.shapes and joint.values(key) is None:
            variance += self.factors.alone(key[0], self.working).doubt(self.bases[key[0]])
        return interval(
            logs if key else logs + self.level,
            np.sqrt(np.maximum(variance, 0) * self.beyond.value),
            True,
            self.quantile,
        )
