"""What the tables of a case file are built from.

Pydantic is given each value as an Entry, which knows its key. Numbers stay entries, since they are
expressions whose mistakes show only later, with the parameters or on the mesh.
"""

from __future__ import annotations

import difflib
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    PrivateAttr,
    TypeAdapter,
    ValidationError,
    ValidatorFunctionWrapHandler,
    model_validator,
)
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import CoreSchema, core_schema

from fracdolfinx._case.entry import CaseError, Entry
from fracdolfinx._case.expressions.tokens import suggestion

T = TypeVar("T")

FILES_OF_FIELDS = {"raster", "points"}  # a table with one of these keys stands for a number
_MISSPELT = 0.8  # the likeness of "region" to "regions" is above this, and that of "ratios" below

# What to say of these keys in a value that cannot have them.
_MISPLACED = {
    "stages": "this cannot change in stages, or hold more of them; a boundary value takes a signal",
    "regions": "this has no value by region; give a number or an expression",
    "signal": "with a signal, write { value = { ... }, signal = ... }",
}


def key(meaning: str, default: object = None, *, name: str | None = None) -> Any:
    """An optional key. ``default`` is checked as if the file held it."""
    extra: Any = {} if default is None else {"default": default}
    return Field(None, description=meaning, json_schema_extra=extra, alias=name)


def required(meaning: str, *, name: str | None = None) -> Any:
    return Field(description=meaning, alias=name)


class CaseTable(BaseModel):
    """A table with fixed keys.

    Attributes:
        one_of: Groups of keys, of each of which the table has exactly one.
        needs: For some keys, another that they need, and what to say if it is missing.
        is_value: Whether it is a form of a value, as ``{ regions = ... }`` is.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    one_of: ClassVar[tuple[tuple[str, ...], ...]] = ()
    needs: ClassVar[dict[str, tuple[str, str]]] = {}
    is_value: ClassVar[bool] = False
    _entry: Entry = PrivateAttr()

    @property
    def entry(self) -> Entry:
        return self._entry

    def has(self, name: str) -> bool:
        """Whether the file itself gives a key."""
        return name in self._entry.value

    def error(self, name: str, fix: str) -> CaseError:
        return self._entry.child(name).error(fix)

    def check(self) -> None:
        """Raise for keys that are sound by themselves, but do not go together."""

    @classmethod
    def key_names(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="wrap")
    @classmethod
    def _read(cls, entry: Entry, handler: ValidatorFunctionWrapHandler) -> Self:
        given = entry.named()
        for name in (name for name in given if name not in cls.key_names()):
            if cls.is_value and name in _MISPLACED:
                raise entry.error(_MISPLACED[name])
            raise given[name].error(
                f"unknown key {name!r}{suggestion(name, cls.key_names(), 'keys')}"
            )
        for name, (other, fix) in cls.needs.items():
            if name in given and other not in given:
                raise given[name].error(fix)
        for group in cls.one_of:
            if len(present := [name for name in group if name in given]) > 1:
                raise entry.error(f"{' and '.join(present)} conflict; keep only one of them")
            if not present:
                raise entry.error(f"one of the keys {', '.join(group)} is needed")
        for name, field in zip(cls.key_names(), cls.model_fields.values(), strict=True):
            if name not in given and field.is_required():
                raise entry.child(name).error("this key is required, but missing; add it")
            if isinstance(extra := field.json_schema_extra, dict) and "default" in extra:
                given[name] = entry.child(name, extra["default"])
        table: Self = handler(given)
        table._entry = entry
        table.check()
        return table


@dataclass(frozen=True)
class Leaf:
    """Marks a value that is no table of ours. An Entry stays one, and must hold a ``kind``."""

    expected: str = ""
    kind: Any = None

    def __get_pydantic_core_schema__(self, source: Any, _: GetCoreSchemaHandler) -> CoreSchema:
        kind = source if self.kind is None else self.kind

        def read(entry: Entry) -> Any:
            try:
                _adapter(kind).validate_python(entry.value, strict=True)
            except ValidationError:
                raise self._mistake(entry, kind) from None
            return entry if source is Entry else entry.value

        return core_schema.no_info_plain_validator_function(
            read, json_schema_input_schema=_adapter(kind).core_schema
        )

    def _mistake(self, entry: Entry, kind: Any) -> CaseError:
        if get_origin(kind) is Literal and isinstance(word := entry.value, str):
            advice = suggestion(word, get_args(kind), "choices")
            return entry.error(f"unknown choice {word!r:.80}{advice}")
        if isinstance(entry.value, dict) and (forms := sorted(entry.value.keys() & _MISPLACED)):
            return entry.error(_MISPLACED[forms[-1]])
        return entry.expected(self.expected or "text in quotes")


class Either:
    """Marks a union, whose first member is for values that are no tables.

    A table takes the member whose keys are most like its own. If none is alike and the first member
    is itself a union of tables, it takes that.
    """

    def __get_pydantic_core_schema__(self, source: Any, build: GetCoreSchemaHandler) -> CoreSchema:
        members = get_args(source)
        choices = {number: build.generate_schema(member) for number, member in enumerate(members)}
        return core_schema.tagged_union_schema(choices, lambda entry: self.choose(entry, members))

    def __get_pydantic_json_schema__(
        self, schema: Any, describe: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        return {"anyOf": [describe(choice) for choice in schema["choices"].values()]}

    def choose(self, entry: Entry, members: tuple[Any, ...]) -> int:
        tables = {
            n: m for n, m in enumerate(members) if isinstance(m, type) and issubclass(m, CaseTable)
        }
        if not isinstance(entry.value, dict) or (tables and entry.value.keys() & FILES_OF_FIELDS):
            return 0

        def likeness(number: int) -> int:
            keys = tables[number].key_names()
            close = (
                difflib.get_close_matches(name, keys, cutoff=_MISSPELT) for name in entry.value
            )
            return sum(map(bool, close)) + len(entry.value.keys() & keys)

        if not tables:  # the other member has keys of the user's choice
            return 1
        best = max(tables, key=likeness)
        return best if likeness(best) or not _is_nested_union(members[0]) else 0


class ByKind(Either):
    """Marks a union of tables that their key ``kind`` tells apart."""

    def choose(self, entry: Entry, members: tuple[Any, ...]) -> int:
        kinds = [get_args(member.model_fields["kind"].annotation)[0] for member in members]
        if "kind" not in entry.named():
            raise entry.error(f"the key kind is needed, as one of {', '.join(kinds)}")
        choice = Annotated[Literal[*kinds], Leaf()]  # type: ignore[valid-type]
        return kinds.index(validated(choice, entry.child("kind")))


class OneOrMore:
    """Marks a list, for which one plain item may stand."""

    def __get_pydantic_core_schema__(self, source: Any, build: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_before_validator_function(Entry.items, build(source))

    def __get_pydantic_json_schema__(
        self, schema: CoreSchema, describe: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        array = describe(schema)
        return {"anyOf": [array, array["items"]]}


Several = Annotated[list[T], OneOrMore()]
Named = Annotated[dict[str, T], BeforeValidator(Entry.named)]  # the user chooses the keys

_Number = float | str
Number = Annotated[Entry, Leaf("a number or an expression in quotes", _Number)]
Numbers = Annotated[
    Entry, Leaf("a number, an expression in quotes, or a list", _Number | list[_Number])
]
Groups = Annotated[Entry, Leaf("a group's name or number, or a list", str | int | list[str | int])]
File = Annotated[Entry, Leaf("a file's name in quotes", str)]
Text = Annotated[str, Leaf()]
Flag = Annotated[bool, Leaf("true or false, without quotes")]


def entry_of(value: Entry | CaseTable) -> Entry:
    return value.entry if isinstance(value, CaseTable) else value


def validated(kind: Any, entry: Entry) -> Any:
    """An entry as a ``kind``, or the first mistake in it as a CaseError."""
    try:
        return _adapter(kind).validate_python(entry)
    except ValidationError as error:
        raise error.errors()[0]["ctx"]["error"] from None


def json_schema(table: type[CaseTable]) -> JsonSchemaValue:
    return {"$schema": _ForToml.schema_dialect} | table.model_json_schema(schema_generator=_ForToml)


class _ForToml(GenerateJsonSchema):
    """TOML has no null, and a key is its own title."""

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        groups = ([{"required": [name]} for name in group] for group in schema["cls"].one_of)
        rules = [{"oneOf": group} for group in groups]
        return super().model_schema(schema) | ({"allOf": rules} if rules else {})


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _is_nested_union(member: Any) -> bool:
    return any(isinstance(marker, Either) for marker in getattr(member, "__metadata__", ()))
