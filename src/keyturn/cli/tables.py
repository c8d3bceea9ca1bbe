"""Printing the API's lists."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from keyturn.cli.console import Format, note, say_json, say_table

if TYPE_CHECKING:
    from keyturn.protocol.model import Message


def say_list(
    noun: str, items: Iterable["Message"], columns: Mapping[str, str], output: Format
) -> None:
    """Print items as JSON or as a table. `columns` maps each heading to a field of the JSON.

    A field within another is named with a dot, as in `verdict.code`.
    """
    values = [item.model_dump() for item in items]
    if output is Format.JSON:
        say_json({noun: values})
    elif values:
        rows = ([_cell(value, field) for field in columns.values()] for value in values)
        say_table([list(columns), *rows])
    else:
        note(f"There are no {noun}.")


def _cell(item: dict[str, Any], field: str) -> object:
    outer, _, inner = field.partition(".")
    value = item.get(outer)
    if value and inner:
        value = value[inner]
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else value
