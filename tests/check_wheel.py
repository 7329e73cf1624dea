"""Build the wheel, and run the demo and the UI from it, outside the checkout.

The new environment borrows this one's dependencies, which saves installing them again.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

from tariff_models import __version__
from tests.pipeline.test_ui import served
from tests.shared import ROOT


def check_wheel(folder):
    subprocess.run([sys.executable, "-m", "build", "--quiet", "--wheel", "--outdir", folder, ROOT], check=True)
    venv.create(folder / "env")
    paths = sysconfig.get_paths("venv", {"base": folder / "env", "platbase": folder / "env"})
    python, tariff = Path(paths["scripts"], "python"), Path(paths["scripts"], "tariff")
    install = ["--python", python, "install", "--quiet", "--no-deps", *folder.glob("*.whl")]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    Path(paths["purelib"], "dependencies.pth").write_text(sysconfig.get_path("purelib"), encoding="utf-8")

    where = "from tariff_pipeline.versions import sql_folder; print(sql_folder())"
    assert subprocess.check_output([python, "-c", where], cwd=folder, text=True).startswith(paths["purelib"])
    assert list(folder.glob(f"tariff_pipeline-{__version__}-*.whl"))
    subprocess.run([tariff, "demo"], cwd=folder, check=True)
    assert all((folder / "demo/output/demo/2025" / name).exists() for name in ("report.html", "tariff.xlsx"))
    if os.name == "posix":
        with served([tariff, "ui"], cwd=folder) as ask:
            assert {"assetKey": {"path": ["demo", "tariff"]}} in ask("{ assetNodes { assetKey { path } } }")


if __name__ == "__main__":
    os.environ.pop("DAGSTER_HOME", None)
    with tempfile.TemporaryDirectory() as scratch:
        check_wheel(Path(scratch))
    print("The wheel runs the demo and the UI.")
