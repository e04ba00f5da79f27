"""Typed settings: the one source of validation, `lehr list` and the settings reference."""

import functools
import json
import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import pydantic

from .errors import StudyError, suggestion

LARGEST_COUNT = 2**53


def _whole(value: Any) -> Any:
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    if isinstance(whole, int) and abs(whole) > LARGEST_COUNT:
        raise ValueError("too large")
    return whole


def _not_nan(value: float) -> float:
    if value != value:
        raise ValueError("NaN")
    return value


Number = Annotated[float, pydantic.Field(allow_inf_nan=False)]
Bound = Annotated[float, pydantic.AfterValidator(_not_nan)]
Count = Annotated[int, pydantic.BeforeValidator(_whole)]

REQUIRED: Any = ...


def setting(default: Any, meaning: str, **limits: Any) -> Any:
    """Declare a setting of a problem or a solver.

    Parameters
    ----------
    default : any
        Its value if it is not given; `...` if it must be.
    meaning : str
        What `lehr list` says of it.
    **limits : float
        pydantic's `gt`, `ge`, `lt` and `le`.

    Returns
    -------
    pydantic.fields.FieldInfo
        To assign to an annotated class attribute.

    Examples
    --------
    >>> setting(0.5, "where the minimum lies", ge=0, le=1).default
    0.5
    """
    return pydantic.Field(default, description=meaning, **limits)


class Settings(pydantic.BaseModel):
    """The settings of one problem or solver. The first line of its docstring describes it."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    kind: ClassVar[str]
    can_be_factors: ClassVar[bool] = True

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        """Validate `values`, and word the first fault as a StudyError."""
        try:
            return cls(**values)
        except pydantic.ValidationError as error:
            faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
            raise StudyError(cls._explain(faults[0], values)) from None

    @classmethod
    def _explain(cls, fault: Any, values: Mapping[str, Any]) -> str:
        if not fault["loc"]:
            return str(fault["ctx"]["error"])
        name = str(fault["loc"][0])
        if name not in cls.model_fields:
            return f"{cls.kind} has no setting {name!r}. {suggestion(name, cls.model_fields)}"
        if name not in values:
            return f"{cls.kind} needs {name}: {cls.model_fields[name].description}."
        if str(fault.get("ctx", {}).get("error")) == "too large":
            return f"{name} cannot be {shown(values[name])}. It must be at most {LARGEST_COUNT:,}."
        allowed = cls.allowed(name)
        if cls.can_be_factors and isinstance(values[name], list) and "list" not in allowed:
            allowed += "; to try several values, list them under [factors]"
        return f"{name} cannot be {shown(values[name])}. It must be {allowed}."

    @classmethod
    def allowed(cls, name: str) -> str:
        """The values that a setting takes, in words."""
        return _in_words(_schema(cls)["properties"][name])

    @classmethod
    def default_text(cls, name: str) -> str:
        field = cls.model_fields[name]
        if field.is_required():
            return "none; it must be given"
        return "not set" if field.default is None else shown(field.default)

    @classmethod
    def summary(cls) -> str:
        return (cls.__doc__ or "").strip().splitlines()[0]

    def unused(self) -> set[str]:
        """The settings that do nothing, given the others."""
        return set()

    def effective(self) -> dict[str, Any]:
        """The settings that decide the results."""
        unused = self.unused()
        return {name: getattr(self, name) for name in type(self).model_fields if name not in unused}

    def is_given(self, name: str) -> bool:
        return name in self.model_fields_set

    def spelt(self, name: str) -> str:
        return f"{name} = {shown(getattr(self, name))}"

    def with_defaults(self, **defaults: Any) -> Self:
        """A copy in which these values stand for the settings that were not given."""
        fresh = {name: value for name, value in defaults.items() if not self.is_given(name)}
        return self.model_copy(update=fresh)


def shown(value: Any) -> str:
    """A value as a study file spells it, cut short if it is long."""
    try:
        text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    except (TypeError, ValueError):
        return reprlib.repr(value)
    return text if len(text) <= 80 else f"{text[:76]} ..."


@functools.cache
def _schema(settings: type[Settings]) -> dict[str, Any]:
    return settings.model_json_schema()


_TYPES = {
    "number": ("a number", "numbers"),
    "integer": ("a whole number", "whole numbers"),
    "boolean": ("true or false", "flags"),
    "string": ("text", "texts"),
}
_LIMITS = {
    "exclusiveMinimum": "above",
    "gt": "above",
    "minimum": "at least",
    "ge": "at least",
    "exclusiveMaximum": "below",
    "lt": "below",
    "maximum": "at most",
    "le": "at most",
}


def _in_words(schema: Mapping[str, Any], plural: bool = False) -> str:
    if "anyOf" in schema:
        options = [option for option in schema["anyOf"] if option.get("type") != "null"]
        words = " or ".join(_in_words(option, plural) for option in options)
    elif "enum" in schema or "const" in schema:
        words = " or ".join(map(shown, schema.get("enum") or [schema["const"]]))
    elif schema.get("type") == "array":
        words = f"{'lists' if plural else 'a list'} of {_in_words(schema['items'], True)}"
    elif schema.get("type") == "object":
        entries = _table_entries(schema)
        words = f"a table of {_in_words(entries, True)}" if entries else "a table"
    else:
        words = _TYPES.get(schema.get("type", ""), ("a value", "values"))[plural]
    limits = [f"{phrase} {schema[key]:,}" for key, phrase in _LIMITS.items() if key in schema]
    return f"{words}, {' and '.join(limits)}" if limits else words


def _table_entries(schema: Mapping[str, Any]) -> Mapping[str, Any]:
    entries = schema.get("additionalProperties")
    return entries if isinstance(entries, Mapping) else {}
