"""The cache of compiled templates can be lost or damaged without harm."""

import shutil
import tempfile

import jinja2

from tariff_pipeline.templates import compiled_templates


def test_a_changed_template_and_a_damaged_or_missing_cache_are_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    cache = compiled_templates()

    def rendered(source):
        environment = jinja2.Environment(loader=jinja2.DictLoader({"sum": source}), bytecode_cache=cache)
        return environment.get_template("sum").render(x=2)

    assert [rendered("{{ x + 1 }}"), rendered("{{ x + 1 }}"), rendered("{{ x + 2 }}")] == ["3", "3", "4"]
    (file,) = tmp_path.rglob("*.cache")
    file.write_bytes(file.read_bytes()[:20])
    assert rendered("{{ x + 2 }}") == "4"
    shutil.rmtree(file.parent)
    assert rendered("{{ x + 2 }}") == "4"
