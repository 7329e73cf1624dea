"""Draft a review file. Each choice of a question has its lines, and the totals that would follow."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import yaml

from tariff_pipeline.draft.extracts import Extracts
from tariff_pipeline.draft.totals import Totals, totals_of
from tariff_pipeline.draft.writing import as_value, as_yaml, one_line


class Interview:
    """The `answers` so far. Each choice is tried by drafting again with it, so all that depends on it follows."""

    def __init__(self, extracts: Extracts) -> None:
        self.extracts = extracts
        self.answers: dict[str, str] = {}
        self._totals: dict[str, Totals] = {}

    def ask(self, keyboard: TextIO, screen: TextIO) -> None:
        """Ask each question that has choices, until none is left or the input ends."""
        passed_over: set[str] = set()
        while True:
            questions = self.extracts.draft(self.answers).questions
            question = next((text for text, choices in questions.items() if choices and text not in passed_over), None)
            if not question:
                return
            numbered = {str(number): choice for number, choice in enumerate(questions[question], 1)}
            print("", *map(one_line, [question, *self._choice_lines(question)]), sep="\n", file=screen)
            typed = "?"
            while typed.strip() not in ("", *numbered):
                print(f"Type 1 to {len(numbered)}, or Enter to leave it open: ", end="", file=screen, flush=True)
                if not (typed := keyboard.readline()):
                    return
            if typed.strip():
                self.answers[question] = numbered[typed.strip()]
            passed_over.add(question)

    def review(self, folder: Path | None = None) -> str:
        """Return the text of the review file, for saving in a `folder` or else anywhere."""
        draft = self.extracts.draft(self.answers)
        choices = {question: list(self._choice_lines(question)) for question in draft.questions}
        lines = [*self.totals_lines(), *self._accounts_lines()]
        return as_yaml(draft, choices, folder) + "".join(f"# {line}\n" for line in lines)

    def totals_lines(self) -> Iterator[str]:
        """Show what the draft implies."""
        totals = self._totals_of(self._keys(self.answers))
        if len(totals.sums):
            yield "What this draft reads, before any cap or adjustment. A wrong role shows here:"
            yield from totals.shown().to_string().splitlines()
        yield from map(one_line, totals.remarks)

    def _accounts_lines(self) -> Iterator[str]:
        sums = self._totals_of(self._keys(self.answers)).sums
        if len(sums) > 1 and (measures := [name for name in ("premium", "claim_amount") if name in sums]):
            figures = ", ".join(f"{measure}: {{{sums.index[-2]}: AMOUNT}}" for measure in measures)
            yield "To stop a run whose data does not match your books, give their totals:"
            yield f"accounts: {{{figures}, tolerance: 0.02}}"

    def _choice_lines(self, question: str) -> Iterator[str]:
        questions = self.extracts.draft(self.answers).questions
        outcomes = {choice: self._keys(self.answers | {question: choice}) for choice in questions[question]}
        lines = {choice: _lines_of(keys) for choice, keys in outcomes.items()}
        every_key = dict.fromkeys(key for of_choice in lines.values() for key in of_choice)
        differing = [key for key in every_key if len({of_choice.get(key) for of_choice in lines.values()}) > 1]
        for number, (choice, keys) in enumerate(outcomes.items(), 1):
            yield f"  {number}. {choice}{' (as drafted)' if number == 1 else ''}"
            yield from (f"       {key}: {lines[choice][key]}" for key in differing if key in lines[choice])
            if absent := [key for key in differing if key not in lines[choice]]:
                yield f"       without {', '.join(absent)}"
            totals = self._totals_of(keys)
            if len(totals.sums):
                yield "     = " + ", ".join(f"{name} {text}" for name, text in totals.shown().loc["all"].items())
            yield from (f"     {remark}" for remark in totals.remarks)
            yield from (f"     Then check: {text}" for text in keys.get("questions", []) if text not in questions)

    def _keys(self, answers: dict[str, str]) -> dict[str, Any]:
        keys: dict[str, Any] = yaml.load(as_yaml(self.extracts.draft(answers), {}), yaml.BaseLoader)
        return keys

    def _totals_of(self, keys: dict[str, Any]) -> Totals:
        memo = repr(keys | {"questions": None})
        if memo not in self._totals:
            self._totals[memo] = totals_of(keys, self.extracts.share)
        return self._totals[memo]


def draft_review(data: Path, claims: Path | None = None, manual: Path | None = None, **options: str) -> str:
    """Return the text of a review file for the policies in `data`, and for a table of `claims` if there is one.

    `options` say how to read the policies, as in a review file.
    """
    return Interview(Extracts(data, claims, manual, **options)).review()


def _lines_of(keys: dict[str, Any]) -> dict[str, str]:
    """Write each key of each section, such as `policies.exposure`, with its value."""
    lines = {}
    for section, value in keys.items():
        for key, entry in value.items() if isinstance(value, dict) else [("", value)]:
            lines[f"{section}.{key}".rstrip(".")] = as_value(entry)
    lines.pop("questions", None)
    return lines
