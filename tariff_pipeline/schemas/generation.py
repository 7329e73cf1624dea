"""Generate the JSON Schemas from the types that the code itself uses.

A key's description is the docstring under its field. Those are read here, and not by pydantic's
`use_attribute_docstrings`, which would parse the source at every start.
"""

import ast
import inspect
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema
from pydantic.json_schema import JsonSchemaValue as Schema
from pydantic_core import core_schema

from tariff_pipeline.published.manifest import Manifest
from tariff_pipeline.review import adjustments
from tariff_pipeline.review.dates import fixed_or_following
from tariff_pipeline.review.schema import Review, split_asset_key
from tariff_pipeline.review.section import one_or_more
from tariff_pipeline.schemas import SchemaName

DIALECT = "http://json-schema.org/draft-07/schema#"  # The one that editors support best.
REFERENCE = "#/definitions/{model}"

# The review's loader takes every value as text and then parses it, so a number or a truth may also be in quotes.
NUMBER_AS_TEXT = r"^\s*[-+]?([0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*$"
INTEGER_AS_TEXT = r"^\s*[-+]?[0-9][0-9_]*(\.0+)?\s*$"
TRUTH_AS_TEXT = "^([01TtFfYyNn]|[Tt]rue|TRUE|[Ff]alse|FALSE|[Yy]es|YES|[Nn]o|NO|[Oo]n|ON|[Oo]ff|OFF)$"
SCALAR = ["string", "number", "boolean"]  # What an editor may take a name or a level for.
DATE = r"^([0-9]{4}|\{ *year *([-+] *[0-9] *)?\})-[0-9]{2}-[0-9]{2}"

# What may stand in place of a section's keys.
NUMBER = {"type": ["number", "string"], "pattern": NUMBER_AS_TEXT}
SHORTHANDS: dict[type, Schema] = {
    adjustments.Development: {"enum": ["auto"]},
    adjustments.Trend: {"enum": ["auto"]},
    adjustments.ExpectedTrend: NUMBER,
    adjustments.SideFile: {"type": "string"},
    adjustments.TriangleFile: {"type": "string"},
    adjustments.Triangles: {"type": ["string", "object"], "required": ["path"]},
    adjustments.Tails: NUMBER,
    adjustments.Selected: {"type": "object", "propertyNames": {"pattern": "^[0-9]"}, "additionalProperties": NUMBER},
}


def manifest_schema() -> Schema:
    """Return the schema of `manifest.json`. It allows unknown keys, since later releases may add some."""
    schema = TypeAdapter(Manifest).json_schema(ref_template=REFERENCE, schema_generator=_Described)
    return _document(schema, title="Tariff manifest")


def review_schema() -> Schema:
    """Return the schema of a review file as people write it, with its shorthands."""
    schema = Review.model_json_schema(ref_template=REFERENCE, schema_generator=_AsWritten)
    keys = schema["properties"]
    # These are the shorthands of `Review._fill_in_shorthands`.
    schema["required"] = [key for key in schema["required"] if key not in ("models", "subdivisions")]
    keys["models"], keys["subdivisions"] = _or_empty(keys["models"]), _or_empty(keys["subdivisions"])
    keys["factors"] |= {"type": ["object", "array"], "items": {"type": SCALAR}, "minItems": 1}
    keys["questions"] = {
        "description": "What a draft could not settle; the run stops until this key is deleted.",
        "type": ["string", "array", "null"],
    }
    return _document(schema, title="Tariff review")


SCHEMAS: dict[SchemaName, Callable[[], Schema]] = {"manifest": manifest_schema, "review": review_schema}


class _Described(GenerateJsonSchema):
    """Gives each key the docstring of its field as its description, and no title."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def sort(self, value: Schema, parent_key: str | None = None) -> Schema:
        return value

    def typed_dict_schema(self, schema: core_schema.TypedDictSchema) -> Schema:
        return _with_descriptions(super().typed_dict_schema(schema), schema["cls"])

    def model_schema(self, schema: core_schema.ModelSchema) -> Schema:
        return _with_descriptions(super().model_schema(schema), schema["cls"])


class _AsWritten(_Described):
    """Describes what an editor's YAML parser sees in a file that the review's loader accepts."""

    def str_schema(self, schema: core_schema.StringSchema) -> Schema:
        return {"type": SCALAR}

    def float_schema(self, schema: core_schema.FloatSchema) -> Schema:
        return super().float_schema(schema) | {"type": ["number", "string"], "pattern": NUMBER_AS_TEXT}

    def int_schema(self, schema: core_schema.IntSchema) -> Schema:
        return super().int_schema(schema) | {"type": ["integer", "string"], "pattern": INTEGER_AS_TEXT}

    def bool_schema(self, schema: core_schema.BoolSchema) -> Schema:
        return {"anyOf": [{"type": "boolean"}, {"enum": [0, 1]}, {"type": "string", "pattern": TRUTH_AS_TEXT}]}

    def list_schema(self, schema: core_schema.ListSchema) -> Schema:
        written = super().list_schema(schema)
        if written["items"] == {"type": SCALAR}:  # In a list, `null` is a text like any other.
            written["items"] = {"type": [*SCALAR, "null"]}
        return written

    def dict_schema(self, schema: core_schema.DictSchema) -> Schema:
        written = super().dict_schema(schema)
        written.pop("propertyNames", None)
        if schema["keys_schema"]["type"] == "int":
            written["propertyNames"] = {"pattern": INTEGER_AS_TEXT}
        return written

    def tagged_union_schema(self, schema: core_schema.TaggedUnionSchema) -> Schema:
        return {"anyOf": [self.generate_inner(choice) for choice in schema["choices"].values()]}

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> Schema:
        written = self.generate_inner(schema["schema"])
        validator = schema["function"]["function"]
        if validator is one_or_more:
            return {"anyOf": [written, self.generate_inner(schema["schema"]["items_schema"])]}
        if validator is fixed_or_following:
            return {"type": "string", "pattern": DATE}
        if validator is split_asset_key:
            return {"anyOf": [written, {"type": SCALAR}]}
        return written

    def model_schema(self, schema: core_schema.ModelSchema) -> Schema:
        """Refuse unknown keys, and allow a key with nothing after it wherever it could be left out."""
        section = super().model_schema(schema)
        required = section.get("required", [])
        for key, value in section["properties"].items():
            if key not in required:
                section["properties"][key] = _or_empty(value)
        section |= {"type": "object" if required else ["object", "null"], "additionalProperties": False}
        if shorthand := SHORTHANDS.get(schema["cls"]):
            return {"anyOf": [section, shorthand]}
        return section


def _or_empty(schema: Schema) -> Schema:
    """Let a key also be null, which is what YAML makes of a key with nothing after it."""
    notes = {key: schema[key] for key in ("description", "default") if schema.get(key) is not None}
    rules = {key: value for key, value in schema.items() if key not in ("description", "default")}
    choices = [choice for choice in _choices(rules) if choice != {"type": "null"}]
    if len(choices) > 1 or "$ref" in choices[0]:
        return notes | {"anyOf": [*choices, {"type": "null"}]}
    # With one choice an editor's message is more exact.
    (choice,) = choices
    if "enum" in choice:
        return notes | {"enum": [*choice["enum"], None]}
    types = choice["type"] if isinstance(choice["type"], list) else [choice["type"]]
    return notes | choice | {"type": [*types, "null"]}


def _choices(schema: Schema) -> list[Schema]:
    """List the alternatives of a schema, with nested ones flattened."""
    if "anyOf" not in schema:
        return [schema]
    return [choice for alternative in schema["anyOf"] for choice in _choices(alternative)]


def _with_descriptions(schema: Schema, model: type) -> Schema:
    aliases = {name: field.alias for name, field in getattr(model, "model_fields", {}).items()}
    for name, description in _field_docstrings(model).items():
        key = aliases.get(name) or name
        if key in schema["properties"]:
            schema["properties"][key] = {"description": description} | schema["properties"][key]
    return schema


def _field_docstrings(model: type) -> dict[str, str]:
    """Return the docstring under each field of a class, the inherited ones too."""
    docstrings: dict[str, str] = {}
    for base in getattr(model, "__orig_bases__", model.__bases__):  # A TypedDict's `__bases__` has only dict.
        if base.__module__.startswith("tariff_pipeline"):
            docstrings |= _field_docstrings(base)
    definition = ast.parse(inspect.getsource(model)).body[0]
    assert isinstance(definition, ast.ClassDef)
    for pair in pairwise(definition.body):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(value=ast.Constant(value=str(docstring))):
                docstrings[key] = " ".join(docstring.split())
    return docstrings


def _document(schema: Schema, title: str) -> Schema:
    """Turn pydantic's schema into a document of draft 7. Of a class's docstring only the first paragraph is kept."""
    definitions = dict(sorted(schema.pop("$defs").items()))
    for section in (schema, *definitions.values()):
        section.pop("title", None)
        if "description" in section:
            section["description"] = " ".join(section["description"].partition("\n\n")[0].split())
    return {"$schema": DIALECT, "title": title} | schema | {"definitions": definitions}
