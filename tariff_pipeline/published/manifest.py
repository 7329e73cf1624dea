"""What `manifest.json` holds, in every release. `schemas/manifest.schema.json` is generated from these types.

A manifest is a plain dict at run time. The order of its keys counts, since the identity and the checksum hash them.
"""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict  # Pydantic cannot read the standard one before Python 3.12.

from tariff_models.targets import Target
from tariff_pipeline.reading.values.column_formats import ExpressionInput, FactorSource


class FactorCoding(TypedDict):
    """How a factor's level comes from a policy's columns."""

    column: str
    """The column that is read, which may be a derived one."""
    bands: list[float]
    """The lower bounds of all bands but the first; empty for a factor without bands."""
    groups: dict[str, list[str]]
    """Each group's name, with the levels or bands that it merges."""
    case_sensitive: bool
    """Whether levels that differ only in case are kept apart."""
    derive: NotRequired[dict[str, str]]
    """The SQL expressions that the column rests on, in order; absent where it is a column of the source."""
    others: NotRequired[str]
    """In a manual, the level of every value that is not listed. An empty value is not among them."""


class Cover(TypedDict):
    """Which policies have a peril."""

    covered: str
    """The SQL condition that those policies meet."""
    derive: dict[str, str]
    """The SQL expressions that the condition rests on, in order."""


class PublishedFactor(TypedDict):
    """A rating factor. A sum of perils gives only its name and coding; each peril's manifest has the rest."""

    name: str
    """The factor's name, which is also its column in the tables."""
    coding: FactorCoding
    """How its level comes from a policy's columns."""
    levels: NotRequired[list[str]]
    """Its levels, in order."""
    base: NotRequired[str]
    """The level with relativity 1."""
    ordered: NotRequired[bool]
    """Whether the levels are a scale."""
    within: NotRequired[str]
    """The factor that this one is nested in, if the tariff has both."""


class InputFile(TypedDict):
    """A source file, or the result of a query."""

    table: str
    """Whether it holds `policies`, `claims`, a `triangle`, a price `index` or a `manual`."""
    path: str
    """The file, as the review names it."""
    bytes: int | None
    """Its size; null for a query or a DuckDB view."""
    sha256: str
    """The hash of the file or, for a query or a DuckDB view, of its rows."""
    rows: NotRequired[int]
    """The number of rows of a query or a DuckDB view."""
    query: NotRequired[str]
    """The query that was run."""


class ManualFile(TypedDict):
    """The rate manual that a version was imported from."""

    path: str
    """The file's name."""
    sha256: str
    """The file's hash."""
    notes: list[str]
    """The figures in the file that no rate rests on."""


class Approval(TypedDict):
    """A person's approval of a proposed tariff."""

    by: str
    """Who approved."""
    at: str
    """When, as an ISO timestamp in UTC."""
    proposal: str
    """The fingerprint of the proposal that was approved."""


class PublishedPeril(TypedDict):
    """One peril of a sum. Its tariff is in the folder `perils/<name>`, in format 3 under `before_minimum/`."""

    cover: Cover | None
    """Which policies have the peril; null where all have."""
    identity: str
    """The identity of the peril's tariff."""
    model: str
    """The model that its tariff comes from."""
    auto_bands: dict[str, FactorCoding]
    """Its coding of each factor with `bands: auto`."""


class PlainTable(TypedDict):
    """A file under `tables/`."""

    file: str
    """Its path from the manifest's folder."""
    kind: Literal["base", "multiplier", "interaction"]
    """Its place in rate = sum(base) * product(multiplier) + product(interaction)."""
    factors: list[str]
    """The factors that choose its row; none for a single value."""


class PublishedChoice(TypedDict):
    """A relativity that was chosen in `selection.choices`."""

    peril: NotRequired[str]
    """Its peril, in the manifest of a sum of perils."""
    factor: str
    """The factor."""
    level: str
    """The level."""
    base: str
    """The level that it is relative to."""
    selected: float
    """The relativity that is charged."""
    reason: str
    """Why it was chosen."""
    fitted: float | None
    """The indicated relativity."""
    holdout_gain_lost: float | None
    """The held-out gain without this choice, less that with it; null where it cannot be measured."""


class EffectivePeriod(TypedDict):
    """The period that a tariff is for."""

    start: str
    """The first day on which policies are written at these rates, as an ISO date."""
    end: str
    """The last such day."""
    term: int
    """The months of cover of one policy."""


class CostLevel(TypedDict):
    """The claims that the rates are meant to pay for."""

    date: str | None
    """The day whose costs the claims were trended to, as an ISO date; null where they are at past costs."""
    developed: bool
    """Whether the claims were developed to their ultimate value."""
    frequency_trend: float
    """The yearly trend of frequency that was applied."""
    severity_trend: float
    """The yearly trend of the average claim that was applied."""
    valuation_date: str
    """The day up to which the claims were known."""


class RateTaken(TypedDict):
    """How the published rates stand to the previous and the indicated ones, on the policies of the latest year."""

    against: str | None
    """What the changes are measured from: the `previous tariff` or `current premium`; null where there is neither."""
    gives_premiums: bool
    """Whether the rates are at the level of premiums."""
    indicated_change: float | None
    """The change of the total that the claims and loadings call for."""
    overall_change: float | None
    """The change that was taken."""
    charged_over_selected: float
    """What the tariff collects, over what it would without `rate_change`, `policy_change` and `minimum_rate`."""


class PriorSource(TypedDict):
    """The tariff that a prior was first taken from."""

    label: str
    """Its name, year and version."""
    target: Target
    """What it rates."""
    experience_years: list[int]
    """The years that it was fitted to; none for a manual."""


class ManifestBody(TypedDict):
    """The keys that are known before a tariff is written as a version."""

    name: str
    """The review's name, or that of a manual's file."""
    year: int
    """The review year, which is the last year of experience; 0 for a manual that is no review's workbook."""
    manual: NotRequired[ManualFile]
    """Only in a version that was imported: its rates are premiums, and it has no portfolio."""
    peril: NotRequired[str]
    """The peril's name, in the manifest of one peril."""
    target: Target
    """What a rate estimates."""
    model: str
    """The name of the model that the tariff comes from."""
    model_chosen_because: str
    """Why that model was published."""
    model_settings: NotRequired[dict[str, dict[str, Any]]]
    """Without perils: the settings of that model and of those that it is made of, with the keys of the review file."""
    overrides: dict[str, dict[str, Any]]
    """Settings that were changed for a run in Dagster, by step."""
    controls: NotRequired[dict[str, str]]
    """Without perils: the level at which each control was left out of the tariff."""
    choices: NotRequired[list[PublishedChoice]]
    """The relativities that were chosen, with their reasons; absent where there are none."""
    balance: NotRequired[float | None]
    """What the tariff collects before loadings and before any `transition`, over the claims."""
    caveats: NotRequired[list[str]]
    """The promises that the tariff does not keep."""
    transition: NotRequired[RateTaken]
    """The change that was taken, where the review has `rate_change`, `policy_change` or `minimum_rate`."""
    experience_years: list[int]
    """The years that were fitted."""
    effective: NotRequired[EffectivePeriod | None]
    """The period that the tariff is for; null where the review names none."""
    cost_level: NotRequired[CostLevel]
    """The cost level of the rates. In a sum of perils, each peril's manifest has its own, and this is their average."""
    previous: str | None
    """The name, year and version of the tariff that changes were measured from, if any."""
    prior: NotRequired[PriorSource]
    """Without perils: the source of prior.parquet, which has what was known before this version's claims."""
    factors: list[PublishedFactor]
    """The rating factors."""
    relativities: NotRequired[dict[str, list[float | None]]]
    """Without perils: each factor's relativities in the order of its levels, without the fixed expense."""
    sources: NotRequired[dict[str, FactorSource]]
    """Without perils: how each factor's column was written in the source."""
    expression_inputs: NotRequired[dict[str, ExpressionInput]]
    """How each column that an expression reads was written, by its name without case, spaces or underscores."""
    auto_bands: NotRequired[dict[str, FactorCoding]]
    """The coding of each factor with `bands: auto`, which the next review keeps."""
    perils: NotRequired[dict[str, PublishedPeril]]
    """With perils: the perils, by name."""
    fixed_expense: NotRequired[float]
    """With perils: the fixed expense with its loadings, which is added to the sum of the perils."""
    minimum_rate: NotRequired[float]
    """Format 3: the least rate of a whole policy, with its loadings and the fixed expense."""
    portfolio_columns: NotRequired[dict[str, FactorCoding | Cover]]
    """With perils: what each column of levels or of covers in portfolio.parquet stands for."""
    rows_by_cover: NotRequired[bool]
    """With perils: whether the review's policies had a row for each cover."""
    policy_headers: NotRequired[dict[str, str]]
    """With perils: how the source spells the columns of a policy's key, and of its year or start."""
    inputs: list[InputFile]
    """The data that was read."""
    review: dict[str, Any]
    """The review file with its defaults filled in, as the release that published it understood it."""
    approval: Approval | None
    """The approval, where the review asks for one."""
    packages: dict[str, str]
    """The versions of Python and of the main packages."""
    code_version: str
    """A hash of the source code and of those versions."""
    run_id: str
    """The Dagster run that published the version."""
    step_runs: dict[str, str]
    """The Dagster run that computed each step."""
    published_at: str
    """When the version was published, as an ISO timestamp in UTC."""


class Manifest(ManifestBody):
    """The description of a published tariff: what it is, how to rate with it, and where it came from.

    Later releases may add keys. An optional key belongs to some tariffs only, or is lacking in the earliest versions.
    """

    format_version: Literal[1, 2, 3]
    """1 for a single tariff, which may be that of one peril; 2 for a sum of perils; 3 for either with a minimum."""
    version: str
    """The version's folder, such as `v0001`."""
    identity: str
    """A hash of the inputs and the rates: a rerun with the same identity makes no new version."""
    notes: list[str]
    """Remarks on the files, such as why rates.parquet is left out."""
    sql_engines: NotRequired[list[str]]
    """The databases that can run rate.sql: `duckdb` and, unless `notes` say why not, `postgresql`."""
    tables: NotRequired[list[PlainTable]]
    """Formats 1 and 2: the plain tables, from which another system can rate."""
    tables_before_minimum: NotRequired[list[PlainTable]]
    """Format 3: the plain tables. A rate is the larger of what they give and `minimum_rate`."""
    files: dict[str, str]
    """The SHA-256 of every other file of the version, by its path from the manifest's folder."""
    checksum: str
    """A hash of all the other keys of the manifest."""
