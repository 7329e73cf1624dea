"""The simulated insurer's rate manual, as a workbook that people keep by hand."""

from pathlib import Path

import xlsxwriter

from tariff_pipeline.demo import truth

# By sheet, each table's title, and how it writes the levels that `truth` has.
SHEETS = {
    "Driver": {
        "Driver age": (
            "driver_age",
            {"<25": "18-24", "25-<30": "25-29", "30-<40": "30-39", "40-<60": "40-59", "60+": "60+"},
        ),
        "Bonus class": ("bonus_class", {level: level for level in "1234"}),
        "Region": ("region", {level: level for level in sorted(truth.TRUTH["region"])}),
    },
    "Vehicle": {
        "Power kW": ("power", {"<60": "<60", "60-<90": "60 to 89", "90-<130": "90 to 129", "130+": "130+"}),
        "Fuel": ("fuel", {level: level for level in truth.TRUTH["fuel"]}),
        "Vehicle age": ("vehicle_age", {str(age): str(age) for age in range(20)} | {"20": "20+"}),
    },
}


def write_manual(path: Path, base_premium: float) -> None:
    """Write the manual, which has the true relativities of every factor but the mileage."""
    with xlsxwriter.Workbook(path, {"strings_to_numbers": True}) as book:
        bold = book.add_format({"bold": True})
        cover = book.add_worksheet("Base")
        cover.set_column(0, 0, 24)
        cover.write(0, 0, "Private motor rate manual", bold)
        cover.write(1, 0, "The yearly premium is the base premium times the relativity from each table.")
        cover.write_row(3, 0, ["Base premium", round(base_premium, 2)])
        for sheet_name, tables in SHEETS.items():
            sheet = book.add_worksheet(sheet_name)
            sheet.set_column(0, 3 * len(tables), 12)
            for number, (title, (factor, labels)) in enumerate(tables.items()):
                sheet.write_row(0, 3 * number, [title, "Relativity"], bold)
                for row, (level, label) in enumerate(labels.items(), start=1):
                    sheet.write_row(row, 3 * number, [label, round(truth.relativity_at(factor, level), 4)])
