"""Run the examples in the docs, in the order in which a reader meets them."""

import re
import shlex
import shutil
import typing
from pathlib import Path

import pandas as pd
import pytest
import yaml
from pydantic import BaseModel
from pytest import approx

from tariff_pipeline import load_review, rate_frame
from tariff_pipeline.review import Review
from tests.pipeline.helpers import motor, run_steps, tariff
from tests.shared import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, languages):
    fenced = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [(language, code) for language, code in fenced if language in languages.split()]


@pytest.mark.slow
def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples/home", tmp_path / "home"))
    for language, code in blocks("docs/tutorial.md", "sh yaml csv python"):
        if language == "yaml":  # The first is the whole file, and the others are added to it.
            with Path("review.yaml").open("w" if code.startswith("name:") else "a", encoding="utf-8") as file:
                file.write(code)
        elif language == "csv":
            Path("choices.csv").write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, {})
        else:
            for line in code.splitlines():
                program, *arguments = shlex.split(line.partition(" > ")[0])
                result = tariff(*arguments)
                print(result.stdout, result.stderr)
                is_waiting = arguments[0] == "run" and "waiting for approval" in result.stderr
                assert (program, result.returncode) == ("tariff", 3 if is_waiting else 0)
    assert (pd.read_csv("rated.csv")["rate"] > 0).all()


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_the_python_examples(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    names = {}
    for _, code in blocks(page, "python"):
        exec(code, names)
    assert names["fit"].converged and "converged" in capsys.readouterr().out


def test_the_sql_example(tmp_path, monkeypatch):
    monkeypatch.chdir(run_steps(motor(tmp_path, models={"anova": {"method": "anova"}})))
    ((_, code),), names = blocks("docs/tables.md", "python"), {}
    exec(code, names)
    assert list(names["rated"]["rate"]) == approx(list(rate_frame(".", names["rated"].drop(columns="rate"))))


@pytest.mark.parametrize("page", ["docs/review-file.md", "docs/gam.md", "docs/platform.md"])
def test_the_review_file_examples_are_valid(tmp_path, page):
    keys = {}
    for _, code in blocks(page, "yaml"):
        keys |= yaml.load(code, yaml.BaseLoader)
        (tmp_path / "review.yaml").write_text(yaml.safe_dump(keys), encoding="utf-8")
        assert load_review(tmp_path / "review.yaml").name == "motor"


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            yield field.alias or key
            yield from keys_of(field.annotation)
    for argument in typing.get_args(annotation):
        yield from keys_of(argument)


def test_every_key_is_in_the_reference():
    reference = (ROOT / "docs/review-file.md").read_text(encoding="utf-8")
    assert [key for key in keys_of(Review) if not re.search(rf"[`.{{ ]{key}[`.:]", reference)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"
