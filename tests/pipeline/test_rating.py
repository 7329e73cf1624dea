"""The ways of rating agree, on quotes as the review's policies were written; no base level moves a comparison."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import compare_tariffs, load_tariff, rate_file, rate_frame
from tests.pipeline.helpers import COLUMNS, motor, policies, rates_by_sql, run_steps, write_review
from tests.postgres import postgres

NUMBERS = ["round(worth / age, 1)", "worth // 7 % 5", "ln(worth)", "date_sub('month', since, DATE '2025-02-28') / 12"]
LEVELS = [
    "substring(code, -2)",
    "code SIMILAR TO 'AB.*'",
    "regexp_matches(code, '[0-9]$')",
    "concat(age > 40, upper(left(code, 1)))",
    "'n' || round(worth / 40) || (age % 2)",
    "sign(worth) / (age % 3)",
]


@pytest.fixture(scope="module")
def server():
    with postgres() as run:
        yield run


def awkward_book(random, rows):
    book = pd.DataFrame(
        {
            "code": random.choice(["AB1", "ab12", "éAB", "ÉB 9", "XAB", "b", None], rows),
            "worth": random.choice([-20, -2.5, 0, 0.25, 20, 26.75, 60, np.nan], rows),
            "age": random.integers(18, 80, rows),
            "since": pd.Timestamp("2020-01-31") + pd.to_timedelta(random.integers(1500, size=rows), "D"),
            "extra": random.choice([0, 1], rows),
            "exposure": 1.0,
        }
    )
    frequency = np.where((book["age"] > 40) & (book["worth"] > 0), 3, 1)
    book = book.assign(claims=random.poisson(frequency) + 1, thefts=random.poisson(frequency) * book["extra"])
    return book.assign(amount=100.0 * book["claims"], stolen=40.0 * book["thefts"])


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=pytest.mark.slow if seed < 2 else pytest.mark.long) for seed in range(8)]
)
def test_every_way_of_rating_gives_one_rate_for_a_random_tariff(tmp_path, server, seed):
    random = np.random.default_rng(seed)
    first, second = random.choice(LEVELS, 2, replace=False).tolist()
    derive = {"number": f"least(greatest({NUMBERS[seed // 2]}, -9), 9)", "a": first, "b": second, "older": "age > 40"}
    measures = {"claim_count": "claims", "claim_amount": "amount"}
    keys = {
        "policies": {"path": "policies.csv", "exposure": "exposure", "derive": derive},
        "factors": {"number": {"bands": [0.5, 2.5, 4]}, "a": {}, "b": {}, "older": {}},
        "models": {"m": {"method": "gam", "pairs": [["number", "older"], ["a", "b"]]}},
        "selection": {"loadings": {"fixed_expense": 10, "expenses": 0.2}},
    }
    if seed % 2:
        theft = {"claim_count": "thefts", "claim_amount": "stolen", "covered": "extra / 2 > 0 OR code LIKE '%B'"}
        keys["perils"] = {"fire": measures, "theft": theft}
    else:
        keys["policies"] |= measures
    minimum = 320 if seed % 4 in (1, 2) else 0
    if minimum:
        keys["selection"]["minimum_rate"] = minimum
    folder = run_steps(motor(tmp_path, awkward_book(random, 1500), **keys))
    assert load_tariff(folder).manifest["sql_engines"] == ["duckdb", "postgresql"]

    quotes = awkward_book(random, 150).replace({"code": {"b": "Q7"}})
    rates = rate_frame(folder, quotes, unseen="null").to_numpy()
    assert np.isfinite(rates).mean() > 0.6
    assert np.nanmin(rates) >= minimum and (not minimum or 0.05 < np.mean(rates == minimum) < 0.9)
    assert rates_by_sql(folder, quotes, server) == approx(np.array([rates] * 2), rel=1e-12, nan_ok=True)
    quotes.to_csv(tmp_path / "quotes.csv", index=False)
    rate_file(folder, tmp_path / "quotes.csv", tmp_path / "rated.csv", unseen="average")
    averaged = pd.read_csv(tmp_path / "rated.csv")["rate"].to_numpy()
    assert (averaged >= minimum).all() and averaged == approx(np.where(np.isnan(rates), averaged, rates), rel=1e-12)


def test_what_postgresql_might_misprice_is_announced_and_fails_there(tmp_path, server):
    section = {"path": "policies.csv", **COLUMNS, "derive": {"zone": "reverse(zone)"}}
    folder = run_steps(motor(tmp_path, policies(rows=300), policies=section, factors={"zone": {}}))
    manifest, quotes = load_tariff(folder).manifest, policies(rows=5)
    assert manifest["sql_engines"] == ["duckdb"] and "compute `reverse(" in manifest["notes"][0]
    assert rates_by_sql(folder, quotes)[0] == approx(rate_frame(folder, quotes).to_numpy())
    with pytest.raises(AssertionError, match="Only DuckDB can rate with this tariff"):
        rates_by_sql(folder, quotes, server)


def test_the_reviews_options_settle_what_a_file_of_quotes_leaves_in_doubt(tmp_path):
    lines = ["town~since~sum~exposure~claims~amount", "Łódź~23-06-14~1.250~1~1~400", "Łódź~08-03-22~900~1~1~100"]
    (tmp_path / "policies.csv").write_text("\n".join(lines), encoding="cp1250")
    options = {"encoding": "cp1250", "delimiter": "~", "decimal": "comma", "date_format": "%y-%m-%d"}
    derive = {"risk": "town || (year(since) > 2020) || (sum > 1000)"}
    section = {"path": "policies.csv", **COLUMNS, **options, "derive": derive}
    folder = run_steps(write_review(tmp_path, policies=section, factors={"risk": {}}))
    (tmp_path / "usual.csv").write_text("town,since,sum\nŁódź,2023-06-14,1250.5\nŁódź,2008-03-22,9.5", encoding="utf-8")
    for quotes in ("policies.csv", "usual.csv"):
        rate_file(folder, tmp_path / quotes, tmp_path / "rated.csv")
        assert list(pd.read_csv(tmp_path / "rated.csv")["rate"]) == approx([400, 100])
    quote = pd.DataFrame({"town": ["Łódź"], "since": "23-06-14", "sum": 1250})
    assert list(rate_frame(folder, quote)) == approx([400])


@pytest.mark.slow
def test_base_levels_the_order_of_factors_and_spellings_move_no_comparison(tmp_path):
    book = policies()
    book["amount"] = 100.0 * book["exposure"] * np.where((book["age"] < 30) & (book["zone"] == "East"), 3, 1)
    book["claims"] = 1
    term = {"name": "young in the east", "where": {"age": "<30", "zone": "East"}}
    model = {"method": "grm", "family": "normal", "base": [], "terms": [term]}

    def published(name, frame, factors):
        return run_steps(motor(tmp_path / name, frame, factors=factors, models={"m": model}))

    age = {"bands": [30]}
    first = published("first", book, {"zone": {"base": "North"}, "age": age | {"base": "30+"}})
    respelled = book.replace({"zone": {"South": "SOUTH"}})
    second = published("second", respelled, {"age": age | {"base": "<30"}, "zone": {"base": "SOUTH"}})
    same = compare_tariffs(first, second)
    assert same.relativities[["change", "effect_change"]].to_numpy() == approx(np.zeros((5, 2)), abs=1e-6)
    assert same.base_rates == approx((100, 100))

    dearer = book.assign(amount=book["amount"] * np.where(book["zone"] == "North", 1.2, 1))
    latest = book[book["year"] == 2024]
    average = 1.2 ** np.average(latest["zone"] == "North", weights=latest["exposure"])
    for base in ("North", "East"):
        new = published(base, dearer, {"zone": {"base": base}, "age": age})
        moved = compare_tariffs(second, new).relativities.set_index("level")["effect_change"] + 1
        expected = {"North": 1.2 / average, "South": 1 / average, "East": 1 / average, "<30": 1, "30+": 1}
        assert moved.to_dict() == approx(expected)
