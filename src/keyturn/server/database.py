"""Opening and migrating the database, and running one function as one transaction."""

import asyncio
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

import alembic.command
import alembic.config
import alembic.util
import sqlalchemy
import tenacity
from sqlalchemy.exc import ArgumentError, DBAPIError
from sqlalchemy.orm import Session

from keyturn import files
from keyturn.errors import BadInput, Unavailable
from keyturn.server.wakeups import Wakeups

_BUSY_SECONDS = 10

P = ParamSpec("P")
T = TypeVar("T")


class Transaction(Session):
    """A session that has one time, and notes whom to wake once it has committed."""

    def __init__(self, engine: sqlalchemy.Engine) -> None:
        super().__init__(engine, expire_on_commit=False)
        self.now = datetime.now(UTC).replace(microsecond=0)
        self.topics: set[str] = set()


class Database:
    def __init__(self, url: str | None) -> None:
        path = _sqlite_path(url) if url else files.state_dir() / "server/server.db"
        self._reading = _engine(path, "BEGIN")
        # SQLite has no row locks: a writer takes the one lock first, and so sees no stale row.
        self._writing = _engine(path, "BEGIN IMMEDIATE")
        self._writer = ThreadPoolExecutor(1, "write")
        self.wakeups = Wakeups()
        try:
            self._migrate(path)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._writer.shutdown()
        self._reading.dispose()
        self._writing.dispose()

    async def read(
        self, work: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        # A reader of SQLite waits for no one, and most reads cost less than a change of thread.
        with _available(), Transaction(self._reading) as tx:
            return work(tx, *args, **kwargs)

    async def write(
        self, work: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """All of the work is durable when this returns, and none of it if the work raises."""

        def run() -> tuple[T, set[str]]:
            with _available(), Transaction(self._writing) as tx, tx.begin():
                return work(tx, *args, **kwargs), tx.topics

        result, topics = await asyncio.wrap_future(self._writer.submit(run))
        self.wakeups.wake(topics)
        return result

    def _migrate(self, path: Path) -> None:
        config = alembic.config.Config()
        config.set_main_option("script_location", "keyturn.server:migrations")
        try:
            files.make_directories(path.parent)
            with suppress(FileExistsError):
                path.touch(0o600, exist_ok=False)
            with self._writing.begin() as connection:
                config.attributes["connection"] = connection
                alembic.command.upgrade(config, "head")
        except (OSError, DBAPIError, sqlite3.Error) as error:
            cause = _cause(error)
            raise BadInput(f"cannot open the database {path}: {cause}. Check --database.") from None
        except alembic.util.CommandError:
            raise BadInput(f"a newer Keyturn has used {path}. Run that version.") from None


def _sqlite_path(url: str) -> Path:
    with suppress(ArgumentError, ValueError):
        parsed = sqlalchemy.make_url(url)
        name = parsed.database
        if parsed.drivername == "sqlite" and name and name != ":memory:" and not parsed.host:
            return Path(name).absolute()
    # The URL is left out, since it can hold a password.
    raise BadInput("--database must name an SQLite file, like sqlite:////var/lib/keyturn/server.db")


def _engine(path: Path, begin: str) -> sqlalchemy.Engine:
    engine = sqlalchemy.create_engine(
        sqlalchemy.URL.create("sqlite", database=str(path)),
        connect_args={"timeout": _BUSY_SECONDS, "isolation_level": None},
        hide_parameters=True,
    )
    sqlalchemy.event.listen(engine, "connect", _configure)
    sqlalchemy.event.listen(engine, "begin", lambda c: c.connection.cursor().execute(begin))
    return engine


# When two processes switch a new file to WAL at once, SQLite fails one of them without waiting.
@tenacity.retry(
    retry=tenacity.retry_if_exception_message(match="database is locked"),
    wait=tenacity.wait_random(0, 0.1),
    stop=tenacity.stop_after_delay(_BUSY_SECONDS),
    reraise=True,
)
def _configure(connection: sqlite3.Connection, _record: object) -> None:
    for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON"):
        connection.execute(f"PRAGMA {pragma}")


@contextmanager
def _available() -> Iterator[None]:
    try:
        yield
    except (sqlalchemy.exc.OperationalError, sqlite3.OperationalError) as error:
        raise Unavailable(
            f"the control plane cannot use its database: {_cause(error)}. Try again later."
        ) from None


def _cause(error: Exception) -> object:
    """The driver's or the system's own words, without the SQL."""
    return getattr(error, "orig", None) or getattr(error, "strerror", None) or error
