"""Where a raw value's term is in a tariff's tables. `tariff rate`, rate.sql and the plain tables all go by this."""

from dataclasses import dataclass

from tariff_models.factors import Factor
from tariff_models.tariff import RateTable, Tariff
from tariff_pipeline.published.coding import PublishedSpec, spec_of
from tariff_pipeline.published.manifest import ManifestBody
from tariff_pipeline.reading.values.levels import levels_of, width_twins

UNSEEN = -1  # The code of a level that the tariff lacks. Any other is a position among the factor's levels.


@dataclass(frozen=True)
class CodedTariff:
    """A tariff that is about to be published, with the manifest that says how its levels come from columns."""

    tariff: Tariff
    manifest: ManifestBody

    def spec(self, factor: Factor) -> PublishedSpec:
        return spec_of(self.manifest["factors"][self.tariff.names.index(factor.name)]["coding"])


def level_codes(factor: Factor, spec: PublishedSpec, rows_by_value: dict[str, int]) -> dict[str, tuple[str, int]]:
    """Return the level and the code of each raw value or, for a banded factor, of each band."""
    code_by_key = {spec.key(level): code for code, level in enumerate(factor.levels)}
    level_of = levels_of(factor.name, spec, rows_by_value).level_of
    level_of = {
        value: level if spec.key(level) in code_by_key else spec.unlisted(level) for value, level in level_of.items()
    }
    codes = {value: (level, code_by_key.get(spec.key(level), UNSEEN)) for value, level in level_of.items()}
    return codes | width_twins(spec, factor.levels, rows_by_value)


def strides_of(table: RateTable) -> dict[str, int]:
    """Return, for each factor of a table, how far its next level lies in the flat list of the table's terms."""
    steps = [stride // table.values.itemsize for stride in table.values.strides]
    return dict(zip(table.factors, steps, strict=True))
