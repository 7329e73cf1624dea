"""Drafts of small books, without the totals that take most of a draft's time."""

import yaml

from tariff_pipeline.draft.extracts import Extracts
from tariff_pipeline.draft.writing import as_yaml


def drafted(folder, book, claims=None, answers=(), **written):
    """Write the tables and their draft, and return its keys. `answers` begin the choices to make, in order."""
    book.to_csv(folder / "policies.csv", index=False, **written)
    if claims is not None:
        claims.to_csv(folder / "claims.csv", index=False)
    extracts, chosen = Extracts(folder / "policies.csv", None if claims is None else folder / "claims.csv"), {}
    for answer in answers:
        question, choices = next(iter(extracts.draft(chosen).questions.items()))
        chosen[question] = next(choice for choice in choices if choice.startswith(answer))
    text = as_yaml(extracts.draft(chosen), {})
    (folder / "review.yaml").write_text(text, encoding="utf-8")
    return yaml.safe_load(text)
