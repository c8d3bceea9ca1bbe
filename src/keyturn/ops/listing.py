"""The commands of a whole log, kept on disk until it is known whether the log verifies."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import groupby
from typing import Any

from keyturn.errors import Unavailable

# With its place, the rows of one command lie together, in the order in which commands began.
_SCHEMA = """
CREATE TABLE commands (place INTEGER PRIMARY KEY, name TEXT UNIQUE);
CREATE TABLE parts (id INTEGER PRIMARY KEY, place INTEGER, part TEXT);
CREATE INDEX in_order ON parts (place, id);
"""


class Listing:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        database.executescript(_SCHEMA)

    def add(self, command: str, part: object) -> None:
        """Keep some JSON about a command."""
        self._database.execute("INSERT OR IGNORE INTO commands (name) VALUES (?)", [command])
        self._database.execute(
            "INSERT INTO parts (place, part) SELECT place, ? FROM commands WHERE name = ?",
            [json.dumps(part), command],
        )

    def __iter__(self) -> Iterator[list[Any]]:
        """Each command's parts."""
        rows = self._database.execute("SELECT place, part FROM parts ORDER BY place, id")
        for _, group in groupby(rows, key=lambda row: row[0]):
            yield [json.loads(part) for _, part in group]


@contextmanager
def spooled() -> Iterator[Listing]:
    try:
        # With no name, SQLite uses a private file that goes when it is closed.
        with closing(sqlite3.connect("")) as database:
            yield Listing(database)
    except sqlite3.OperationalError as error:
        raise Unavailable(f"cannot spool the list of commands: {error}. Set TMPDIR.") from None
