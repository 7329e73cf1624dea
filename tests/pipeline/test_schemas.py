"""The packaged JSON Schemas are up to date, accept what the code accepts or writes, and refuse typical mistakes."""

import json
import re
from functools import cache
from itertools import chain

import pytest
import yaml
from jsonschema import Draft7Validator

from tariff_pipeline import InputError, load_review
from tariff_pipeline.demo import REVIEW
from tariff_pipeline.draft.drafting import draft_review
from tariff_pipeline.schemas import schema_path
from tariff_pipeline.schemas.generation import SCHEMAS
from tests.pipeline.helpers import COLUMNS, motor, policies, run_steps
from tests.shared import ROOT, shared

MINIMAL = """\
name: motor
policies: {path: policies.csv, year: year, exposure: exposure, claim_count: claims, claim_amount: amount}
factors: {zone: {}, age: {bands: [25, 60]}}
"""


class EditorLoader(yaml.SafeLoader):
    """Like an editor's parser, it leaves dates as text."""


EditorLoader.add_constructor("tag:yaml.org,2002:timestamp", yaml.SafeLoader.construct_scalar)


@cache
def schema(name):
    return json.loads(schema_path(name).read_text(encoding="utf-8"))


def sections(document):
    """Of a section that has a shorthand, its form with keys."""
    return [document, *(section.get("anyOf", [section])[0] for section in document["definitions"].values())]


def mistakes(document, value):
    return [f"{error.json_path}: {error.message}" for error in Draft7Validator(document).iter_errors(value)]


def mistakes_in_review(text):
    """The way through JSON makes every key a text, as it is for an editor."""
    typed = json.loads(json.dumps(yaml.load(text, EditorLoader)))
    return mistakes(schema("review"), typed)


def mistakes_in_manifests(folder):
    """A key that the schema does not describe counts too, though readers must allow it."""
    strict = json.loads(json.dumps(schema("manifest")))
    for section in sections(strict):
        section["additionalProperties"] = False
    manifests = [json.loads(path.read_bytes()) for path in folder.rglob("manifest.json")]
    assert manifests
    return list(chain.from_iterable(mistakes(strict, manifest) for manifest in manifests))


def minimal_with(text):
    """MINIMAL, with the top-level keys of the text replaced or added."""
    replaced = tuple(f"{key}:" for key in yaml.safe_load(text))
    return "".join(line for line in MINIMAL.splitlines(keepends=True) if not line.startswith(replaced)) + text


@pytest.mark.parametrize("name", SCHEMAS)
def test_the_packaged_schema_is_up_to_date(name):
    assert schema(name) == SCHEMAS[name](), "Run `python -m tariff_pipeline.schemas`."
    Draft7Validator.check_schema(schema(name))


@pytest.mark.parametrize("name", SCHEMAS)
def test_every_key_has_a_description(name):
    for section in sections(schema(name)):
        assert [key for key, rules in section["properties"].items() if not rules.get("description")] == []


@pytest.mark.parametrize("fixture", ["format_1", "format_2"])
def test_the_manifests_of_earlier_releases_are_valid(fixture):
    assert mistakes_in_manifests(ROOT / "tests/fixtures" / fixture) == []


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize("has_perils", [False, True])
def test_a_fresh_manifest_is_valid(tmp_path, has_perils):
    keys = {
        "policies": {"path": "policies.csv", **COLUMNS, "derive": {"area": "left(zone, 1)"}},
        "factors": {"area": {}, "zone": {"within": "area"}, "age": {"bands": "auto"}},
        "models": {"gam": {"method": "gam", "pairs": []}},
        "selection": {"loadings": {"fixed_expense": 10}},
    }
    if has_perils:
        keys["perils"] = {"fire": {"claim_count": "claims", "claim_amount": "amount", "covered": "cover > 1"}}
    assert mistakes_in_manifests(run_steps(motor(tmp_path, **keys)) / "tariff") == []


@pytest.mark.parametrize("change", [{"format_version": 4}, {"year": "2024"}, {"factors": [{"name": "zone"}]}])
def test_a_wrong_manifest_is_refused(change):
    manifest = json.loads((ROOT / "tests/fixtures/format_1/tariff/v0001/manifest.json").read_bytes())
    assert mistakes(schema("manifest"), manifest | {"key_of_a_later_release": 1}) == []
    assert mistakes(schema("manifest"), manifest | change)


def test_the_reviews_in_the_docs_are_valid():
    pages = "".join(page.read_text(encoding="utf-8") for page in sorted((ROOT / "docs").glob("*.md")))
    examples = re.findall(r"^```yaml\n(.*?)^```", pages, re.DOTALL | re.MULTILINE)
    assert len(examples) > 10
    for example in examples:
        is_added_to_selection = example.startswith(" ")  # As in the tutorial.
        assert mistakes_in_review(minimal_with("selection:\n" * is_added_to_selection + example)) == []


def test_the_demo_and_a_draft_are_valid(tmp_path):
    policies(rows=500).to_csv(tmp_path / "policies.csv", index=False)
    assert mistakes_in_review(REVIEW) == []
    assert mistakes_in_review(draft_review(tmp_path / "policies.csv")) == []
    assert mistakes_in_review(MINIMAL + "questions:\n  - Which column is the exposure?\n") == []


def test_the_reviews_of_real_portfolios_are_valid():
    for file in shared("reviews").glob("*.yaml"):
        assert mistakes_in_review(file.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "text",
    [
        "factors: [zone, age]",
        "factors: {zone: , age: {bands: auto, column: }}",
        "factors: {bonus: {levels: [1, 2.5, no], base: 1, groups: {low: 1}, fixed: {1: 1.0}, ordered: 'yes'}}",
        "policies: {path: [a.csv, b.csv], exposure: 1, claim_amount: 2024, empty_values: [null, 999], cap: 1e5}",
        "policies: {path: a.csv, start: from, end: to, valuation_date: 2025-06-30, claim_amount: paid, filter: {a: 1}}",
        "claims: {path: claims.csv, key: policy, amount: [paid, reserve]}",
        "models:\nsubdivisions:\nselection:\ntarget:\nclaims:",
        "models: {m: {method: grm, power: estimate, base: {value: age}, terms: [zone, {name: i, where: {zone: 1}}]}}",
        "models: {m: {method: gam, pairs: [[zone, age]]}, n: {method: gam, pairs: auto, factors: zone}}",
        "adjustments: {development: {claim_amount: {2024: '1.1'}}, trend: }",
        "effective: {from: '{year+1}-07-01', term: 6}",
        "adjustments: {trend: {frequency: 0, index: prices.csv, expected: 0.04}}",
        "upstream: warehouse/policies",
        "upstream: [warehouse/policies, [warehouse, claims]]",
    ],
)
def test_a_shorthand_is_valid_for_the_schema_and_the_loader(tmp_path, text):
    (tmp_path / "review.yaml").write_text(minimal_with(text), encoding="utf-8")
    assert load_review(tmp_path / "review.yaml").name == "motor"
    assert mistakes_in_review(minimal_with(text)) == []


@pytest.mark.parametrize(
    "text",
    [
        "name:",
        "factor: [zone]",
        "factors: []",
        "factors: {age: {band: [25]}}",
        "factors: {age: {bands: 25}}",
        "factors: {age: {ordered: maybe}}",
        "target: frequencies",
        "max_rejected: 5%",
        "experience_years: 0",
        "policies: policies.csv",
        "policies: {path: a.csv, start: from, end: to, valuation_date: 30.06.2025, claim_amount: paid}",
        "models: {m: {family: gamma}}",
        "models: {m: {method: grm, base: [{value: age, power: 2}]}}",
        "adjustments: {on_level: {last: 1.1}}",
        "adjustments: {development: automatic}",
        "adjustments: {trend: {severity: fast}}",
        "effective: {start: 2026-07-01}",
        "selection: {loadings: {expenses: 25}}",
        "perils: {fire: {cover: has_fire}}",
    ],
)
def test_a_mistake_is_refused_by_the_schema_and_the_loader(tmp_path, text):
    (tmp_path / "review.yaml").write_text(minimal_with(text), encoding="utf-8")
    with pytest.raises(InputError):
        load_review(tmp_path / "review.yaml")
    assert mistakes_in_review(minimal_with(text))
