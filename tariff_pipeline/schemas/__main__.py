"""Write the schemas again, after a change to the manifest's types or to the review's keys."""

import json

from tariff_pipeline.schemas import schema_path
from tariff_pipeline.schemas.generation import SCHEMAS

for name, generate in SCHEMAS.items():
    schema_path(name).write_text(json.dumps(generate(), indent=2) + "\n", encoding="utf-8", newline="\n")
    print(f"Wrote {schema_path(name)}")
