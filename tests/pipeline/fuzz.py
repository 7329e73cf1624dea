"""Feed damaged files to the readers and the review loader: `python -m tests.pipeline.fuzz FIRST_SEED CASES`.

Only a TariffError may come out. Cases run in a child process, under caps on time and, where the system has one, memory.
"""

import faulthandler
import io
import random
import re
import subprocess
import sys
import tempfile
import traceback
import zipfile
from collections import Counter
from pathlib import Path

MOST_SECONDS = 20
MOST_BYTES = 4 << 30
HARMLESS = ("read", "refused")
KINDS = ["csv", "xlsx", "parquet", "zip", "xpt", "yaml"]
TOKENS = [
    *(bytes([byte]) for byte in b"\"'\n\r\0,;\t\xff\xe9-:[{&*!|<>%"),
    *(text.encode() for text in ["Total", "1e999", "nan", "9" * 5000, "x" * 140_000, "\uff11", "\ufeff", "&a [*a]"]),
    *(b"XFD1048576", b"A0", b"<f>1</f>", b'"\\UFFFFFFFF"', b'"\\ud800"', b"~nobody/", b"**", b"{year}"),
]
REVIEW = """name: fuzz
policies: {path: 'data', exposure: exposure, claim_count: claims, claim_amount: amount, year: day}
factors:
  zone: {groups: {rest: [B, C]}}
  age: {bands: [30, 50]}
models: {mt: {method: marginal_totals}}
subdivisions: {}
max_rejected: 1
"""


def originals(folder):
    """The bytes of a sound file of each kind."""
    import pandas as pd
    import pyreadstat

    rows = [["ABC"[i % 3], 20.0 + 4 * i, "2024-03-01", 0.5 + i % 2, float(i % 2), 120.5 * (i % 2)] for i in range(12)]
    frame = pd.DataFrame(rows, columns=["zone", "age", "day", "exposure", "claims", "amount"])
    frame.to_excel(folder / "a.xlsx", index=False)
    pyreadstat.write_xport(frame, str(folder / "a.xpt"))
    files = {"csv": frame.to_csv(index=False).encode(), "parquet": frame.to_parquet(), "yaml": REVIEW.encode()}
    files |= {kind: (folder / f"a.{kind}").read_bytes() for kind in ("xlsx", "xpt")}
    return files | {"zip": zipped({"a.csv": files["csv"], "more/b.csv": files["csv"]})}


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def mutated(content, draw):
    """Damage a file in a few places, or one member of a zip file."""
    if content.startswith(b"PK") and draw.random() < 0.7:  # Else the checksum would catch nearly all.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        name = draw.choice([name for name in members if re.search(r"csv|sheet|workbook|Strings", name)])
        return zipped(members | {name: mutated(members[name], draw)})
    data = bytearray(content)
    for _ in range(draw.choice([1, 1, 2, 5])):
        at = draw.randrange(len(data) + 1)
        how = draw.randrange(10)
        if how < 4:  # Change a byte.
            data[at : at + 1] = draw.randbytes(1)
        elif how < 6 and (words := list(re.finditer(rb"[\w.]+", bytes(data)))):  # Replace a word.
            data[slice(*draw.choice(words).span())] = draw.choice(TOKENS)
        elif how < 7:  # Insert a token.
            data[at:at] = draw.choice(TOKENS)
        elif how < 9:  # Drop or repeat a stretch.
            data[at : at + draw.randrange(40)] = data[at : at + 40] * draw.randrange(3)
        else:  # Cut the file off.
            del data[at:]
    return bytes(data)


def work(first, stop):
    """In the child: load the damaged file of each seed, and print the outcome."""
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    from tariff_pipeline import load_review
    from tariff_pipeline.errors import TariffError
    from tariff_pipeline.ingest.load import load_table
    from tariff_pipeline.reading.sources import find_files

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = originals(folder)
        for seed in range(first, stop):
            kind = KINDS[seed % len(KINDS)]
            content = mutated(files[kind], random.Random(seed))
            (folder / "data").write_bytes(files["csv"] if kind == "yaml" else content)
            (folder / "review.yaml").write_bytes(content if kind == "yaml" else files["yaml"])
            faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)
            try:
                review = load_review(folder / "review.yaml")
                load_table(review, "policies", find_files(review, "policies", 2024), folder / "rows.db", 2024)
                outcome = "read"
            except TariffError as error:
                outcome = "refused" if len(str(error)) < 5000 else f"a message of {len(str(error))} characters"
            except Exception as error:
                outcome = ascii(f"{error!r:.200} at {traceback.extract_tb(error.__traceback__)[-1]}")
            (folder / "rows.db").unlink(missing_ok=True)
            print("case", seed, outcome, flush=True)


def fuzz(first, cases):
    """The outcome of each seed. A child that dies is replaced."""
    outcomes = {}
    while len(outcomes) < cases:
        command = [sys.executable, "-m", "tests.pipeline.fuzz", str(first + len(outcomes)), str(first + cases), "child"]
        child = subprocess.run(command, capture_output=True, cwd=Path(__file__).parents[2], check=False)
        for seed, outcome in re.findall(r"^case (\d+) ([^\r\n]*)", child.stdout.decode(), re.M):
            outcomes[int(seed)] = outcome
        if len(outcomes) < cases:
            outcomes[first + len(outcomes)] = f"exit {child.returncode}: {child.stderr[:400]!r}"
    return outcomes


def faults(outcomes):
    return {seed: outcome for seed, outcome in outcomes.items() if outcome not in HARMLESS}


if __name__ == "__main__":
    if sys.argv[3:]:
        work(int(sys.argv[1]), int(sys.argv[2]))
    else:
        results = fuzz(int(sys.argv[1]), int(sys.argv[2]))
        for number, fault in faults(results).items():
            print(number, KINDS[number % len(KINDS)], fault)
        print(dict(Counter(outcome if outcome in HARMLESS else "faults" for outcome in results.values())))
        sys.exit(bool(faults(results)))
