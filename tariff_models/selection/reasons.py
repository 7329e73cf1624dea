"""Follow each relativity through the rules, to say which of them changed it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Codes
from tariff_models.average_effects import average_effects, level_shares
from tariff_models.cells import Cells
from tariff_models.selection.credibility import Credibility
from tariff_models.selection.rules import Overrides, is_overridden
from tariff_models.subdivision.classes import class_factor
from tariff_models.tariff import Tariff


class Reasons:
    """Every tariff given to it is as it would be printed: without controls, and with the base levels of `fitted`."""

    def __init__(self, fitted: Tariff, overrides: Overrides) -> None:
        self.fitted = fitted
        self.overrides = overrides
        self._latest = {name: algebra.relativities(fitted, name) for name in fitted.names}
        self._reasons: dict[str, list[list[str]]] = {f.name: [[] for _ in f.levels] for f in fitted.factors}

    def record(self, tariff: Tariff, reason: str) -> None:
        """Give the reason to each relativity that has moved. Only the override and rounding count at an override."""
        for factor in self.fitted.factors:
            before, after = self._latest[factor.name], algebra.relativities(tariff, factor.name)
            overridden = is_overridden(factor, self.overrides)
            if reason not in ("refitted", "rounding"):
                after = np.where(overridden, before, after)
            for code in np.flatnonzero(~np.isclose(after, before, rtol=1e-9, atol=0, equal_nan=True)):
                is_override = overridden[code] and reason == "refitted"
                self._reasons[factor.name][code].append("override" if is_override else reason)
            self._latest[factor.name] = after

    def table(
        self,
        selected: Tariff,
        previous: Tariff | None,
        cells: Cells,
        credibility: Mapping[str, Credibility],
        classes: Mapping[str, Codes],
    ) -> pd.DataFrame:
        """`Selection.relativities`."""
        previous = algebra.rebased(previous or algebra.flat([]), {f.name: f.base for f in selected.factors})
        tariffs = {"fitted": self.fitted, "selected": selected, "previous": previous}
        effects = {kind: average_effects(tariff, level_shares(tariff, cells)) for kind, tariff in tariffs.items()}
        parts = []
        for factor in selected.factors:
            name = factor.name
            rows = pd.DataFrame({"factor": name, "level": factor.levels, "weight": cells.level_weights[name]})
            for kind, tariff in tariffs.items():
                rows[kind] = rows[f"{kind}_effect"] = np.nan
                if name in tariff.names:
                    relativity = algebra.relativities_at(tariff, factor)
                    rows[kind] = relativity / relativity[factor.base_code]
                    rows[f"{kind}_effect"] = algebra.values_at(factor, tariff.factor(name), effects[kind][name])
            rows["credibility"] = credibility[name].z if name in credibility else np.nan
            rows["credibility_constant"] = credibility[name].constant if name in credibility else np.nan
            rows["reason"] = [", ".join(reasons) for reasons in self._reasons[name]]
            names = np.array(class_factor(factor, classes[name]).levels)[classes[name]] if name in classes else None
            rows["class"] = pd.Series(names, rows.index, dtype="str")
            parts.append(rows)
        table = pd.concat(parts, ignore_index=True)
        return table[sorted(table.columns, key=lambda column: column.endswith("_effect"))]
