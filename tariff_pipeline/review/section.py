"""What all sections of the review file have in common."""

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
from tariff_pipeline.urls import checked

FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


class KeyProblem(ValueError):
    """A mistake at a key below the section that raises it."""

    def __init__(self, message: str, *keys: str | int) -> None:
        super().__init__(message)
        self.keys = keys


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {} if given is None else given
        for key in given:
            if key not in cls.model_fields:
                raise KeyProblem(f"There is no such key. {suggestion(key, cls.model_fields)}", key)
        # A key with nothing after it is as good as left out.
        return {key: value for key, value in given.items() if value is not None}


def tidied(text: str, fold: bool = True) -> str:
    """With ASCII for its full-width forms, composed accents and single spaces. Fixed-width exports may pad with NUL."""
    narrow = text.translate(FULL_WIDTH) if fold and not text.isascii() else text
    return " ".join(unicodedata.normalize("NFC", narrow).replace("\0", " ").split())


def spelling_key(text: str, case_sensitive: bool = False, fold: bool = True) -> str:
    """What is left of a text when spacing, width, the composition of accents and case are ignored."""
    return tidied(text, fold) if case_sensitive else tidied(text, fold).lower()


def _file_name(name: str) -> str:
    if not is_file_name(name):
        raise ValueError(f"{name!r} names a folder, so use only letters, digits, `_` and `-`.")
    return name


def one_or_more(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def auto_or(kind: Any, example: str) -> BeforeValidator:
    """For a key that is `auto` or a list. Pydantic's own union would report both of its branches."""

    def checked(given: Any) -> Any:
        try:
            return given if given == "auto" else TypeAdapter(kind, config=Section.model_config).validate_python(given)
        except ValidationError as error:
            if error.errors()[0]["type"] == "list_type":
                raise ValueError(f"Give `auto`, or {example}.") from None
            raise

    return BeforeValidator(checked)


Name = Annotated[str, AfterValidator(_file_name)]
Texts = Annotated[list[str], BeforeValidator(one_or_more)]
Place = Annotated[str, AfterValidator(checked)]  # A path, or an object store's URL.
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
