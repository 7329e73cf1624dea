"""A draft's questions and totals; and that it is right or asks, however the book is written."""

import io
import os
import re
import sys
from collections import Counter
from contextlib import redirect_stdout

import numpy as np
import pytest
import yaml

from tariff_pipeline.cli import init
from tariff_pipeline.draft import sample
from tariff_pipeline.draft.drafting import Interview, draft_review
from tariff_pipeline.draft.extracts import Extracts
from tariff_pipeline.draft.writing import as_yaml
from tests.pipeline.helpers import summed, tariff
from tests.pipeline.layouts import BOOK, NAMINGS, TRUTH, write_layout

EXPOSURE, CLAIMS, COST = TRUTH.sum()


def unnamed_exposure(folder):
    book = BOOK[["policy", "year", "zone", "years", "premium", "count", "amount"]]
    book.rename(columns={"years": "riesgo\x1b[2J"}).to_csv(folder / "policies.csv", index=False)
    return folder / "policies.csv"


def figures(text, year):
    (line,) = re.findall(rf"^(?:# )?{year} .*", text, re.MULTILINE)
    return [float(figure.replace(",", "").rstrip("%")) for figure in line.lstrip("# ").split()[1:]]


@pytest.mark.slow
def test_each_choice_has_its_lines_and_totals_and_the_draft_ends_with_its_own(tmp_path):
    text = draft_review(unnamed_exposure(tmp_path))
    assert yaml.safe_load(text)["questions"] == ["What is the exposure?"] and "\x1b" not in text
    drafted, other = re.split(r"  #   \d\. ", text.partition("name:")[0])[1:]
    assert f"years of cover {EXPOSURE:,.0f}, claims {CLAIMS:.0f}, cost {COST:,.0f}" in drafted
    assert "policies.exposure: 1\n" in other and f"years of cover {len(BOOK):,}," in other
    (exposure, claims, cost), premium = TRUTH.loc[2023], BOOK.query("year == 2023")["premium"].sum()
    expected = [900, exposure, claims, cost, premium, 100 * claims / exposure, 100 * cost / premium]
    assert figures(text, 2023) == pytest.approx(expected, rel=1e-3) and "# accounts: {premium: {2023:" in text


@pytest.mark.slow
def test_on_a_terminal_it_asks_at_once_though_its_output_is_redirected(tmp_path):
    keyboard, terminal = pytest.importorskip("pty").openpty()
    os.write(keyboard, b"7\n2\n")
    result = tariff("init", unnamed_exposure(tmp_path), stdin=terminal)
    os.close(keyboard), os.close(terminal)
    draft = yaml.safe_load(result.stdout)
    assert "questions" not in draft and draft["policies"]["exposure"] == 1
    assert result.stderr.count("Type 1 to 2") == 2 and figures(result.stderr, "all")[1] == len(BOOK)


@pytest.mark.parametrize("typed", ["", "\n"])
def test_a_question_without_an_answer_stays_in_the_draft(tmp_path, monkeypatch, typed):
    monkeypatch.setattr(Interview, "_choice_lines", lambda *_: [])
    interview = Interview(Extracts(unnamed_exposure(tmp_path)))
    interview.ask(io.StringIO(typed), io.StringIO())
    assert list(interview.extracts.draft(interview.answers).questions) == ["What is the exposure?"]


@pytest.mark.slow
def test_the_totals_of_a_large_file_are_those_of_some_whole_policies(tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "FEWEST_ROWS", 1000)
    monkeypatch.setattr(sample, "SAMPLE_VALUES", 0)
    BOOK[["policy", "year", "zone"]].assign(exposure=1).to_csv(tmp_path / "policies.csv", index=False)
    claims = BOOK[["policy", "year"]].assign(policy=BOOK["policy"].map("{:05}".format), amount=250.5)
    claims[claims["year"] == 2023].to_csv(tmp_path / "claims.csv", index=False)
    interview = Interview(Extracts(tmp_path / "policies.csv", tmp_path / "claims.csv"))
    text = "\n".join(interview.totals_lines())
    policies, exposure, claims, *_ = figures(text, 2023)
    assert "of a sample: 55.6%" in text and 450 < policies == exposure == claims < 550


def verdict(folder, seed):
    files, layout = write_layout(folder, seed)
    draft = Extracts(*files).draft({})
    if draft.questions:
        return "asks"
    (folder / "review.yaml").write_text(as_yaml(draft, {}), encoding="utf-8")
    by_year = summed(folder / "review.yaml", 2023).cells.groupby("year")[["exposure", "claim_count", "claim_amount"]]
    assert np.allclose(by_year.sum(), TRUTH, rtol=0.001), f"seed {seed}: {layout}"
    return "right"


@pytest.mark.long
@pytest.mark.parametrize(
    "seeds", [pytest.param(range(2), marks=pytest.mark.slow), pytest.param(range(260, 420), marks=pytest.mark.long)]
)
def test_a_draft_of_any_layout_is_right_or_asks(tmp_path, seeds):
    """`pytest -s` shows how often it asks."""
    verdicts = Counter((NAMINGS[seed % 4], verdict(tmp_path, seed)) for seed in seeds)
    print(sorted(verdicts.items()))
    assert verdicts["usual", "right"], "A draft that always asks is of no use."


def test_a_draft_saved_beside_its_data_can_move_with_it(tmp_path, monkeypatch):
    (folder := tmp_path / "home book").mkdir()
    (folder / "policies.csv").write_text("zone,exposure,claim_count\nA,1,0\nB,0.5,1\nA,1,0\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdin", None)
    for place, path in ((folder, "policies.csv"), (tmp_path, (folder / "policies.csv").as_posix())):
        with (place / "review.yaml").open("w", encoding="utf-8") as file, redirect_stdout(file):
            init(folder / "policies.csv")
        draft = yaml.safe_load((place / "review.yaml").read_text(encoding="utf-8"))
        assert (draft["name"], draft["policies"]["path"]) == ("home_book", path)
