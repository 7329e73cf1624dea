"""Random rate manuals in random layouts, with their premiums in closed form."""

import csv
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import xlsxwriter

ZONES = ["North", "South East", "Zürich", "7"]
RANGES = [("{}-{}", -1), ("{} to {}", -1), ("{} \u2013 {}", -1), ("{}-<{}", 0), ("{}-{} years", -1)]
LOWEST = [("<{}", 0), ("under {}", 0), ("<= {}", -1), ("up to {}", -1), ("{} or less", -1)]
HIGHEST = [("{}+", 0), (">= {}", 0), ("{} and over", 0), ("over {}", -1), ("> {}", -1)]


class Percent(NamedTuple):
    share: float


class RandomManual:
    """Rates by age, zone and sum insured; perhaps with a grid of its own ages, perils, a fee and a minimum."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.perils = self.pick([[""], [""], ["fire", "own damage"]])
        self.edges = {
            "age": [self.pick([-np.inf, 18]), *sorted(random.choice(range(21, 80, 3), 3, replace=False)), np.inf],
            "sum insured": [0, 10_000, 250_000, self.pick([np.inf, 1_000_000])],
        }
        self.grid_edges = [-np.inf, int(random.integers(25, 60)), np.inf] if random.random() < 0.5 else None
        self.grid = random.uniform(0.7, 1.4, (2, len(ZONES))).round(2)
        self.base = {peril: float(random.integers(8_000, 150_000)) / 100 for peril in self.perils}
        self.values = {
            (name, peril): random.permutation([1, *random.uniform(0.55, 1.9, size - 1).round(2)])
            for name, size in {"age": 4, "zone": 4, "sum insured": 3}.items()
            for peril in self.perils
        }
        self.fee, self.minimum = self.pick([0, 22.5]), self.pick([0, round(0.9 * sum(self.base.values()))])

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def quotes(self):
        ages = [16, 18, 99, *(edge + step for edge in self.edges["age"][1:-1] for step in (-1, 0))]
        sums = [-1, 0, 9_999, 10_000, 249_999, 250_000, 999_999, 1_000_000]
        return pd.MultiIndex.from_product([ages, ZONES, sums], names=["AGE", "zone", "sum_insured"]).to_frame(False)

    def premiums(self, quotes):
        def looked_up(values, edges, numbers):
            return np.array([np.nan, *values, np.nan])[np.digitize(numbers, edges)]

        zone = quotes["zone"].map(ZONES.index).to_numpy(int)
        total = sum(
            self.base[peril]
            * self.values["zone", peril][zone]
            * looked_up(self.values["age", peril], self.edges["age"], quotes["AGE"])
            * looked_up(self.values["sum insured", peril], self.edges["sum insured"], quotes["sum_insured"])
            for peril in self.perils
        )
        if self.grid_edges:
            total = total * self.grid[np.digitize(quotes["AGE"], self.grid_edges) - 1, zone]
        return np.maximum(total + self.fee, self.minimum)

    def labels(self, edges):
        forms = {"range": self.pick(RANGES), "lowest": self.pick(LOWEST), "highest": self.pick(HIGHEST)}
        labels = []
        for low, high in pairwise(edges):
            if low == -np.inf:
                form, shift = forms["lowest"]
                labels.append(form.format(self.written(high + shift)))
            elif high == np.inf:
                form, shift = forms["highest"]
                labels.append(form.format(self.written(low + shift)))
            else:
                form, shift = forms["range"]
                labels.append(form.format(self.written(low), self.written(high + shift)))
        return labels

    def written(self, bound):
        return f"{bound:,.0f}".replace(",", self.thousands)

    def levels(self, name):
        return ZONES if name == "zone" else self.labels(self.edges[name])

    def amounts(self):
        fee = [[self.pick(["Policy fee", "Fixed fee (EUR)", "fixed_expense"]), self.fee]]
        return fee * bool(self.fee) + [[self.pick(["Minimum premium", "Minimum"]), self.minimum]] * bool(self.minimum)

    def long_table(self):
        head = [self.pick(["factor", "Variable", "Rating factor"]), self.pick(["level", "Band", "Category"])]
        value = self.pick(["relativity", "Multiplier", "value", "Coefficient"])
        rows = [[self.pick(["base", "Base rate"]), None, *self.base.values()]]
        is_named_once = self.random.random() < 0.3
        for name in ("age", "zone", "sum insured"):
            for i, level in enumerate(self.levels(name)):
                values = [self.values[name, peril][i] for peril in self.perils]
                rows.append([None if i and is_named_once else name, level, *values])
        if self.perils == [""]:
            return [[*head, value], *rows, *([name, None, amount] for name, amount in self.amounts())]
        if self.random.random() < 0.5:
            return [[*head, *self.perils], *rows, [], [], *self.amounts()]
        rows = [[peril, *row[:2], row[2 + i]] for i, peril in enumerate(self.perils) for row in rows]
        return [["Peril", *head, value], *rows, *([None, name, None, amount] for name, amount in self.amounts())]

    def block(self, name, perils):
        """One factor's table, under its title."""
        columns = np.column_stack([self.values[name, peril] for peril in perils]).tolist()
        heads = perils if len(perils) > 1 else [self.pick(["Relativity", "Factor", "Discount / surcharge"])]
        if "Discount / surcharge" in heads:
            columns = [[Percent(round(value - 1, 2))] for (value,) in columns]
        keys, head = [[level] for level in self.levels(name)], [self.pick([name.title(), "Level"])]
        if name != "zone" and self.random.random() < 0.4:
            shift, head = self.pick([0, 1]), self.pick([["From", "To"], [f"{name} min", f"{name} max"]])
            ends = [(low, high - shift) for low, high in pairwise(self.edges[name])]
            keys = [[float(end) if np.isfinite(end) else None for end in band] for band in ends]
        title = self.pick(["{}", "Table 2: {} factors", "Relativities by {}"]).format(name)
        rows = [[*key, *values] for key, values in zip(keys, columns, strict=True)]
        notes = self.pick([[], [["Note: as filed in 2024."]]])
        return [[title], *self.pick([[], [[]]]), [*head, *heads], *rows, *notes]

    def grid_block(self):
        rows = [[label, *values] for label, values in zip(self.labels(self.grid_edges), self.grid, strict=True)]
        return self.pick(
            [
                [["age \\ zone", *ZONES], *rows],
                [["Zone by age"], ["Age", *ZONES], *rows],
                [[None, "Zone"], ["Age", *ZONES], *rows],
                [["Age x zone"], [], [None, *ZONES], *rows],
            ]
        )

    def blocks(self, perils):
        bases = [["Base rate", self.base[perils[0]]]]
        if len(perils) > 1:
            bases = [["Peril", "Base rate"], *map(list, self.base.items())]
        return {"Base": bases} | {name: self.block(name, perils) for name in ("age", "zone", "sum insured")}

    def laid_out(self, blocks):
        """Stacked, or side by side."""
        if self.random.random() < 0.5:
            return [row for block in blocks for row in (*block, *[[]] * self.random.integers(1, 3))]
        rows = [[] for _ in range(max(map(len, blocks)))]
        for block in blocks:
            width = max(map(len, block)) + 1
            for row, cells in zip(rows, [*block, *[[]] * len(rows)], strict=False):
                row += [*cells, *[None] * (width - len(cells))]
        return rows

    def write(self, folder):
        is_text, has_comma = self.random.random() < 0.4, self.random.random() < 0.5
        self.thousands = self.pick(["", " ", "." if is_text and has_comma else ","])
        top = self.pick([[], [["Acme Home: rate manual"], ["Version", 3], ["Rates are for a year of cover."], []]])
        others = {"Grid": self.grid_block()} if self.grid_edges else {}
        amounts = {"Charges": self.amounts()} if self.amounts() else {}
        layout = self.pick(["long", "blocks", *["sheets", "perils"] * (not is_text)])
        if layout == "sheets":
            sheets = self.blocks(self.perils) | others | amounts
        elif layout == "perils" and len(self.perils) > 1:
            sheets = {peril: self.laid_out([*self.blocks([peril]).values()]) for peril in self.perils}
            sheets |= others | amounts
        elif layout == "long":
            sheets = {"Rates": self.laid_out([self.long_table(), *others.values()])}
        else:
            sheets = {"Rates": self.laid_out([*(self.blocks(self.perils) | others | amounts).values()])}
        sheets = {name: top + rows for name, rows in sheets.items()}
        if is_text:
            return write_text(folder / "manual.csv", sheets["Rates"], has_comma, self.pick(["utf-8-sig", "utf-16"]))
        return write_workbook(folder / "manual.xlsx", sheets)


def write_text(path, rows, has_comma, encoding):
    def text(value):
        if isinstance(value, str | None):
            return value
        number = f"{value.share:+.0%}" if isinstance(value, Percent) else f"{value:.10g}"
        return number.replace(".", ",") if has_comma else number

    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=";" if has_comma else ",").writerows([map(text, row) for row in rows])
    return path


def write_workbook(path, sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "d-mmm", "in_memory": True}) as book:
        percent = book.add_format({"num_format": "0.0%"})
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for line, row in enumerate(rows):
                for column, value in enumerate(row):
                    sheet.write(line, column, *((value.share, percent) if isinstance(value, Percent) else (value,)))
    return path
