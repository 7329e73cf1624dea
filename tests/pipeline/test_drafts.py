"""`tariff init`: a draft is right, or it asks."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

from tariff_pipeline import InputError, load_review, rate_frame
from tariff_pipeline.draft.drafting import draft_review
from tariff_pipeline.draft.extracts import Extracts
from tariff_pipeline.draft.writing import as_yaml
from tariff_pipeline.schemas import schema_path
from tests.pipeline import perils
from tests.pipeline.drafts import drafted
from tests.pipeline.helpers import policies, run_steps, summed
from tests.shared import shared

RANDOM = np.random.default_rng(1)
BOOK = policies(rows=8000).drop(columns=["year", "premium"])
ROWS, TOTALS = len(BOOK), BOOK[["exposure", "claims", "amount"]].sum().tolist()


def totals(folder, year=2024):
    return summed(folder / "review.yaml", year).cells[["exposure", "claim_count", "claim_amount"]].sum().tolist()


@pytest.mark.long
def test_an_untouched_draft_publishes_the_cost_of_claims(tmp_path):
    draft = drafted(tmp_path, BOOK.assign(sex=RANDOM.choice(["M", "F"], ROWS)))
    assert draft["factors"] == {"zone": {}, "age": {"bands": "auto"}, "cover": {"bands": "auto"}, "sex": {}}
    assert "unlawful" in (tmp_path / "review.yaml").read_text(encoding="utf-8")
    folder = run_steps(tmp_path / "review.yaml")
    assert rate_frame(folder, BOOK) @ BOOK["exposure"] == approx(BOOK["amount"].sum())
    assert pd.read_parquet(folder / "comparison.parquet")["converged"].all()


@pytest.mark.slow
def test_values_without_names_give_the_choices(tmp_path):
    frame = BOOK.assign(had=BOOK["claims"] > 0, serial=range(ROWS), share=RANDOM.random(ROWS))
    answers = ["the count 'e', and the amount \"f\"", "'d', in years"]
    draft = drafted(tmp_path, frame.set_axis(list("abcdefghi"), axis=1), answers=answers, sep=";", decimal=",")
    assert totals(tmp_path) == approx(TOTALS) and list(draft["factors"]) == list("abci")


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize(
    ("name", "per_year"), [("days", 365.25), ("exposure", 365.25), ("hours_insured", 8766), ("months", 12)]
)
def test_exposure_in_other_units_beside_an_age_and_a_percentage(tmp_path, name, per_year):
    decoys = {"policy_years": RANDOM.geometric(0.3, ROWS), "discount": RANDOM.random(ROWS).round(2)}
    draft = drafted(
        tmp_path, BOOK.assign(**decoys, exposure=BOOK["exposure"] * per_year).rename(columns={"exposure": name})
    )
    assert totals(tmp_path) == approx(TOTALS) and set(decoys) < set(draft["factors"])


def test_an_age_alone_is_no_exposure(tmp_path):
    draft = drafted(tmp_path, BOOK.drop(columns="exposure").assign(duration=RANDOM.geometric(0.3, ROWS)))
    assert draft["policies"]["exposure"] == 1 and "duration" in draft["factors"]


@pytest.mark.slow
def test_the_count_is_the_one_that_agrees_with_the_amount(tmp_path):
    decoys = {"has_limit": RANDOM.binomial(1, 0.1, ROWS), "claim_nb_resp": RANDOM.poisson(0.5, ROWS)}
    outcomes = {
        "flag": (BOOK["claims"] > 0) * 1,
        "average": BOOK["amount"] / BOOK["claims"],
        "claim_hour": RANDOM.integers(99, size=ROWS),
    }
    others = {"group": RANDOM.choice(["train", "test"], ROWS), "status": np.where(BOOK["claims"] > 0, "open", "")}
    draft = drafted(
        tmp_path, pd.DataFrame(decoys | outcomes | others).join(BOOK.rename(columns={"claims": "n"})), na_rep="NA"
    )
    assert totals(tmp_path) == approx(TOTALS) and set(draft["factors"]) == {*decoys, "zone", "age", "cover"}


def test_several_benefits_are_added_up(tmp_path):
    other = policies(1, ROWS)
    frame = BOOK.rename(columns={"claims": "num_dental", "amount": "amt_dental"}).assign(
        num_eye=other["claims"], amt_eye=other["amount"]
    )
    assert set(drafted(tmp_path, frame)["factors"]) == {"zone", "age", "cover"}
    assert totals(tmp_path)[1:] == approx(np.add(TOTALS[1:], other[["claims", "amount"]].sum()).tolist())


def test_a_word_for_no_amount_is_declared(tmp_path):
    draft = drafted(tmp_path, BOOK.assign(amount=BOOK["amount"].replace(0, np.nan)), na_rep="NA")
    assert draft["policies"]["empty_values"] == ["NA"] and totals(tmp_path) == approx(TOTALS)


@pytest.mark.slow
def test_codes_nesting_places_and_periods(tmp_path):
    town, model = RANDOM.integers(60, size=ROWS), RANDOM.integers(40, size=ROWS)
    columns = {"cp": np.where(town == 0, "2A004", 1000 + town * 7), "lng": 4 + town / 60, "lat": 50 + town % 7 / 7}
    columns |= {
        "model": model,
        "make": np.array(list("wxyz"))[model % 4],
        "wave": np.arange(ROWS) % 4 + 1,
        "id": np.arange(ROWS) // 4,
    }
    factors = drafted(tmp_path, BOOK.assign(**columns))["factors"]
    assert (factors["cp"], factors["model"]) == ({"location": ["lng", "lat"]}, {"within": "make"})
    assert not {"wave", "id", "lng"} & set(factors)
    cells = summed(tmp_path / "review.yaml", pd.Timestamp.today().year - 1).cells
    assert cells["year"].nunique() == 4 and cells["exposure"].sum() == approx(TOTALS[0])


def claims_of(frame):
    claims = frame.loc[frame.index.repeat(frame["claims"])]
    return claims.assign(paid=claims["amount"] / claims["claims"], claim_id=range(len(claims)))


@pytest.mark.slow
def test_a_ledger_of_payments_on_a_key_of_two_columns(tmp_path):
    frame = BOOK.assign(policy_no=np.arange(ROWS) // 2, vehicle=np.arange(ROWS) % 2 + 1)
    claims = claims_of(frame)[["claim_id", "policy_no", "vehicle", "paid"]]
    payments = pd.concat([claims.assign(paid=claims["paid"] / 4, reserve=part * claims["paid"]) for part in (0, 0.5)])
    draft = drafted(tmp_path, frame.drop(columns=["claims", "amount"]), payments, answers=["they add up"])
    assert draft["claims"]["key"] == ["policy_no", "vehicle"] and "vehicle" not in draft["factors"]
    assert totals(tmp_path) == approx(TOTALS)


@pytest.mark.slow
def test_dates_refunds_and_cancellations(tmp_path):
    frame = BOOK.drop(columns="exposure").assign(
        valid_from="2024-01-01", valid_to="2024-12-31", premium=RANDOM.uniform(90, 900, ROWS)
    )
    frame["cancel_date"] = np.where(frame.index < 100, "2024-01-31", "")
    drafted(
        tmp_path, pd.concat([frame, frame[-10:].assign(premium=-50, claims=0, amount=0)]), answers=["that of its whole"]
    )
    assert totals(tmp_path)[0] == approx(ROWS - 10 - 100 * (1 - 31 / 366))


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize(
    ("frame", "question"),
    [
        (BOOK.assign(amount=(BOOK["amount"] / BOOK["claims"]).fillna(0)), "may be their average"),
        (BOOK.assign(exposure=RANDOM.integers(20, 70, ROWS)), "What is the exposure"),
        (BOOK.drop(columns=["claims", "amount"]), "Which column holds the claims"),
        (BOOK.assign(claims=RANDOM.poisson(0.2, ROWS)), "Which columns hold the claims"),
    ],
)
def test_a_doubt_is_a_question_that_stops_the_run(tmp_path, frame, question):
    assert len(drafted(tmp_path, frame)["questions"]) == 1
    with pytest.raises(InputError, match=f"line 3, key `questions`: .*{question}"):
        load_review(tmp_path / "review.yaml")


def test_claims_without_policies_are_a_question(tmp_path):
    frame = BOOK.assign(policy=np.arange(ROWS))
    claims = claims_of(frame)[["claim_id", "policy", "paid"]]
    draft = drafted(tmp_path, frame[:6000].drop(columns=["claims", "amount"]), claims, answers=["yes, leave them out"])
    assert draft["max_rejected"] > 0.25 and "questions" not in draft


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        draft_review(tmp_path / "none.csv")


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize(
    ("name", "roles"),
    [
        ("swedish_motorcycle.csv", ["duration", "antskad", "skadkost"]),
        ("swedish_motor_1977.csv", ["Insured", "Claims", "Payment"]),
        ("french_personal_6.csv.gz", ["Exposure", "ClaimInd", "ClaimAmount"]),
        ("australian_panel.csv.gz", [1, "ClaimNb", None]),
    ],
)
def test_the_roles_in_real_files(name, roles):
    draft = yaml.safe_load(as_yaml(Extracts(shared(f"data/{name}")).draft({}), {}))
    assert [draft["policies"].get(role) for role in ("exposure", "claim_count", "claim_amount")] == roles
    assert "questions" not in draft


@pytest.mark.slow
def test_a_report_with_subtotals(tmp_path):
    book, figures = (
        BOOK.assign(age=BOOK["age"].astype(str), cover=BOOK["cover"].astype(str)),
        ["exposure", "claims", "amount"],
    )
    parts = [
        part
        for zone, rows in book.groupby("zone")
        for part in (rows, pd.DataFrame([{"zone": f"Total {zone}", **rows[figures].sum()}]))
    ]
    draft = drafted(tmp_path, pd.concat(parts))
    assert list(draft["factors"]) == ["zone", "age", "cover"] and totals(tmp_path) == approx(TOTALS)


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("zipped", [False, True])
def test_a_partitioned_dataset(tmp_path, zipped):
    BOOK.to_parquet(source := tmp_path / "book", partition_cols=["zone"], index=False)
    source = Path(shutil.make_archive(source, "zip", source)) if zipped else source
    (tmp_path / "review.yaml").write_text(draft_review(source), encoding="utf-8")
    assert "zone" in load_review(tmp_path / "review.yaml").factors and totals(tmp_path) == approx(TOTALS)


@pytest.mark.long
def test_perils_come_from_a_column_of_claim_types(tmp_path):
    book, claims = perils.portfolio()
    claims.loc[claims.index[:5], "kind"] = "tpl "
    book = book[["policy", "year", "zone", "age", "exposure", "premium_tpl", "premium_damage"]]
    perils.sections(tmp_path, (book, claims.assign(status=np.where(claims.index % 3, "open", "closed"))))
    (tmp_path / "review.yaml").write_text(
        draft_review(tmp_path / "policies.csv", tmp_path / "claims.csv"), encoding="utf-8"
    )
    review = load_review(tmp_path / "review.yaml")
    assert {name: (peril.where, peril.premium, peril.covered) for name, peril in review.perils.items()} == {
        "glass": ("kind = 'Glass'", None, None),
        "tpl": ("kind IN ('tpl', 'TPL')", "premium_tpl", None),
        "damage": ("kind = 'Damage'", "premium_damage", "premium_damage <> 0"),
    }
    assert review.policies.premium is None
    cells = pd.read_parquet(run_steps(review.file, until="sums") / "sums/cells.parquet").sum(numeric_only=True)
    assert (cells["claim_count"], cells["claim_amount"]) == approx((len(claims), claims["amount"].sum()))


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("with_total", [False, True])
def test_perils_come_from_pairs_of_columns(tmp_path, with_total):
    book = perils.portfolio()[0]
    if with_total:
        book = book.assign(claims=book.filter(like="n_").sum(axis=1), total=book.filter(like="amount_").sum(axis=1))
    draft = drafted(tmp_path, book)
    assert {name: (peril["claim_count"], peril["claim_amount"]) for name, peril in draft["perils"].items()} == {
        kind.lower(): (f"n_{kind}", f"amount_{kind}") for kind in ("TPL", "Damage", "Glass")
    }
    assert set(draft["factors"]) == {"zone", "age", "cover"} and "questions" not in draft


def test_the_first_line_points_editors_to_the_schema(tmp_path):
    drafted(tmp_path, BOOK)
    first_line = (tmp_path / "review.yaml").read_text(encoding="utf-8").splitlines()[0]
    assert first_line == f"# yaml-language-server: $schema={schema_path('review').as_uri()}"
    assert schema_path("review").is_file()
