import pytest

from tariff_pipeline import InputError, load_review

GOOD = """\
name: motor
policies:
  path: policies.csv
  exposure: exposure
  claim_count: claims
  claim_amount: amount
factors:
  zone: {}
  age: {bands: [30, 55]}
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "review.yaml").write_text(text, encoding=encoding)
    return load_review(tmp_path / "review.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_defaults(tmp_path, encoding):
    review = load(tmp_path, GOOD, encoding)
    assert list(review.models) == ["bailey_simon", "marginal_totals", "ml_special", "anova", "grm"]
    assert {name: spec.factors for name, spec in review.subdivisions.items()} == {"zone": ["zone"], "age": ["age"]}
    assert (review.target, review.published_model, review.experience_years, review.max_rejected) == (
        "pure_premium",
        "marginal_totals",
        5,
        0.01,
    )
    assert load(tmp_path, GOOD + "models: {mine: {method: anova}}").published_model == "mine"


def test_unquoted_levels_stay_as_typed(tmp_path):
    factor = load(
        tmp_path, GOOD + "  code:\n    groups: {no: [0870, 870, yes, 1E5, NA, 1.10, null, F]}\n    base: 010\n"
    ).factors["code"]
    assert factor.groups == {"no": ["0870", "870", "yes", "1E5", "NA", "1.10", "null", "F"]}
    assert factor.base == "010"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + "targt: frequency", "line 10, key `targt`: There is no such key. Did you mean 'target'?"),
        (GOOD.replace("bands", "band"), "line 9, key `factors.age.band`.*Did you mean 'bands'?"),
        (GOOD.replace("30, 55", "55, 30"), "line 9, key `factors.age.bands`: List the lower bounds in rising order"),
        (GOOD.replace("30, 55", "30, old"), "line 9, key `factors.age.bands`: Give a number.*Found 'old'"),
        (GOOD + "target: cost", "line 10, key `target`: This should be 'frequency'"),
        (GOOD + "target: loss_ratio", "line 10, key `target`: The target loss_ratio needs `policies.premium`"),
        (GOOD.replace("  path: policies.csv\n", ""), "line 2, key `policies.path`: This key is required"),
        (GOOD + "  zone: {}", "line 10, key `factors.zone`: This key is given twice"),
        (GOOD + "  Rate: {}", "line 10, key `factors.Rate`: The output has a column of this name.*Rate_level"),
        (GOOD + "  x: {groups: {a: [1], b: [1]}}", "key `factors.x.groups.b`: '1' is in two groups"),
        (GOOD + "".join(f"  f{i}: {{}}\n" for i in range(99)), "101 factors.*Keep the strongest"),
        (GOOD + "  x: {bands: auto, groups: {a: [1]}}", "key `factors.x.groups`.*List the bands"),
        (GOOD + "  x: {bands: automatic}", "key `factors.x.bands`.*`auto`"),
        (GOOD + "  x: {within: y}\n  y: {within: x}", "key `factors.x.within`: A factor cannot be within itself"),
        (GOOD + "  x: {location: [long]}", "key `factors.x.location`.*longitude and latitude"),
        (GOOD + "models:\n  m: {method: gam, pairs: [zone, age]}", "key `models.m.pairs`.*lists of two"),
        (GOOD + "models:\n  m: {method: gam, factors: age, pairs: [[zone, age]]}", "no estimated factor 'zone'"),
        (GOOD + "models: {m: {method: gam, factors: age}}\nselection: {classes: {zone: 2}}", "`factors` of 'm'"),
        (GOOD.replace("motor", "../motor"), "line 1, key `name`: '../motor' names a folder"),
        (GOOD + "models:\n  ../m: {method: anova}", "line 11.*names a folder"),
        (
            GOOD + "models:\n  m: {method: anova, family: gamma}",
            "key `models.m.family`: This key belongs to `method: grm`",
        ),
        (GOOD + "models:\n  m: {method: grm, base: [zome]}", "line 11, key `models.m.base`.*Did you mean 'zone'?"),
        (
            GOOD + "models:\n  m: {method: grm, base: [{value: age, power: 2}]}",
            "key `models.m.base.power`.*no such key",
        ),
        (GOOD + "publish: {model: glm}", "key `publish.model`: There is no model 'glm'"),
        (GOOD + "selection: {monotone: {zone: increasing}}", "'zone' has no order"),
        (GOOD + "schedule: {time_zone: Mars}", "key `schedule.time_zone`.*Europe/Zurich"),
        (GOOD + "\tbad: [", "line 10: This is not valid YAML"),
        ("", "key `name`: This key is required"),
        ("- a list", "Give keys with values"),
    ],
)
def test_mistakes_name_their_key_line_and_remedy(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_several_aliases_merge_with_the_first_winning(tmp_path):
    merged = "  a: &a {ordered: true, base: x}\n  b: &b {base: y, case_sensitive: true}\n  c: {<<: [*a, *b]}\n"
    factor = load(tmp_path, GOOD + merged).factors["c"]
    assert (factor.ordered, factor.base, factor.case_sensitive) == (True, "x", True)
    with pytest.raises(InputError, match=r"line 10.*Give an alias"):
        load(tmp_path, GOOD + "  c: {<<: zone}\n")
