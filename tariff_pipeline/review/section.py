"""What all sections of the review file have in common."""

import re
import unicodedata
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from tariff_models.errors import suggestion
from tariff_pipeline.storage.files import is_file_name
from tariff_pipeline.urls import checked_place

# The code points of the full-width forms that East Asian keyboards type, with those of the ASCII characters.
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


class KeyProblem(ValueError):
    """A mistake at a key below the section that raises it."""

    def __init__(self, message: str, *keys: str | int) -> None:
        super().__init__(message)
        self.keys = keys


class Section(BaseModel):
    """A set of keys in the review file. The docstring under a field is its description in the JSON Schema."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, written: Any) -> Any:
        if written is None:
            return {}
        if not isinstance(written, dict):
            return written
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in written:
            if key not in known:
                raise KeyProblem(f"There is no such key. {suggestion(key, known)}", key)
        # A key with nothing after it is as good as left out.
        return {key: value for key, value in written.items() if value is not None}


def tidied(text: str, fold: bool = True) -> str:
    """Return a text with composed accents, single spaces and, with `fold`, ASCII for its full-width forms.

    NUL counts as a space, since fixed-width exports may pad with it.
    """
    narrow = text.translate(FULL_WIDTH) if fold and not text.isascii() else text
    return " ".join(unicodedata.normalize("NFC", narrow).replace("\0", " ").split())


def spelling_key(text: str, case_sensitive: bool = False, fold: bool = True) -> str:
    """Return what is left of a text when spacing, width, the composition of accents and case are ignored."""
    return tidied(text, fold) if case_sensitive else tidied(text, fold).lower()


def header_key(name: str) -> str:
    """Reduce a column's name to what is compared: no case, spaces, underscores or byte order mark."""
    return re.sub(r"[\s_\ufeff]+", "", spelling_key(name))


def _check_file_name(name: str) -> str:
    if not is_file_name(name):
        raise ValueError(f"{name!r} names a folder, so use only letters, digits, `_` and `-`.")
    return name


def one_or_more(written: Any) -> Any:
    """Let one value stand for a list of it."""
    return written if isinstance(written, list | tuple) else [written]


def auto_or(other_type: Any, example: str) -> BeforeValidator:
    """Make the validator of a key that is `auto` or of another type. Pydantic's union would report both branches."""

    def validate(written: Any) -> Any:
        if written == "auto":
            return written
        try:
            return TypeAdapter(other_type, config=Section.model_config).validate_python(written)
        except ValidationError as error:
            problem = error.errors()[0]["type"]
            if problem in ("list_type", "dict_type") or (problem == "float_parsing" and isinstance(written, str)):
                raise ValueError(f"Give `auto`, or {example}.") from None
            raise

    return BeforeValidator(validate)


Name = Annotated[str, AfterValidator(_check_file_name)]  # It becomes a folder's name.
Texts = Annotated[list[str], BeforeValidator(one_or_more)]
Place = Annotated[str, AfterValidator(checked_place)]  # A path, or an object store's URL.
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
