"""Lists a record's fields, inherited ones too, as one section of its docstring."""

from typing import Any

import griffe


class Fields(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring is None or "Attributes:" in cls.docstring.value:
            return
        owners: list[Any] = [*reversed(cls.mro()), cls]
        fields = {name: x for owner in owners for name, x in owner.members.items() if _is_field(x)}
        rows = [
            griffe.DocstringParameter(
                name,
                description=x.docstring.value if x.docstring else "",
                annotation=x.annotation,
                value=None if x.value is None else _default(x.value),
            )
            for name, x in fields.items()
        ]
        sections = cls.docstring.parse(
            "google", returns_multiple_items=False, returns_named_value=False
        )
        if rows:
            sections.insert(1, griffe.DocstringSectionParameters(rows, title="Fields:"))
        cls.docstring.parsed = sections


def _is_field(member: Any) -> bool:
    is_typed = not member.is_alias and member.is_attribute and member.annotation is not None
    return is_typed and "instance-attribute" in member.labels and "property" not in member.labels


def _default(value: Any) -> Any:
    return value.arguments[0] if str(value).startswith("later_field(") else value
