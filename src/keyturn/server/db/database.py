"""Opening and migrating the database, and running one function as one transaction."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import alembic.command
import alembic.config
import alembic.util
from sqlalchemy import Engine, Executable, Row, inspect, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError
from sqlalchemy.orm import Session

from keyturn.errors import BadInput, Unavailable
from keyturn.server.db import outbox
from keyturn.server.db.backend import Backend
from keyturn.server.db.nearest_file import default_path
from keyturn.server.db.sqlite import SqliteBackend
from keyturn.server.db.wakeups import Wakeups

_RETRIES = 5

P = ParamSpec("P")
T = TypeVar("T")


class Transaction(Session):
    """A SQLAlchemy session that lasts for one transaction.

    Two habits keep the statements that every command runs within the server's CPU budget. They are
    module constants with `bindparam`, since building one costs more than running it. And those
    that need no ORM object run on `connection()`, at a third of the cost. That does not flush
    first, so it sees a changed or added object only after `flush`.
    """

    now: datetime
    """When it began, in whole seconds. Everything that it stores or compares uses this time."""
    topics: set[str]
    """What it has changed. Long polls on these topics are woken once it has committed."""
    events: list[outbox.Event]
    """What has happened in it. They are written to the outbox together, just before it commits."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine, expire_on_commit=False)
        self.now = datetime.now(UTC).replace(microsecond=0)
        self.topics = set()
        self.events = []


class Database:
    """An open, migrated database. Reads and writes raise Unavailable while it is down."""

    def __init__(self, url: str | None) -> None:
        self._backend = _backend_for(url)
        self.wakeups = Wakeups()
        self.notice: str | None = None
        """What to tell the user if the database was made just now, perhaps by mistake."""
        try:
            self._migrate()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Wait for the transactions under way, and close every connection."""
        if self._backend.read_threads:
            self._backend.read_threads.shutdown()
        self._backend.write_threads.shutdown()
        self._backend.engine.dispose()

    async def listen(self) -> None:
        """Wake this replica's long polls for other replicas' changes, until cancelled."""
        await self._backend.listen(self.wakeups)

    async def read(
        self, work: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Return `work(tx, ...)`, which sees the database as it was at one instant."""

        def attempt() -> T:
            with Transaction(self._backend.read_engine) as tx, tx.begin():
                return work(tx, *args, **kwargs)

        return await self._run(self._backend.read_threads, attempt)

    async def read_row(self, query: Executable, **values: object) -> Row[*tuple[Any, ...]] | None:
        """Return the first row of one query for columns, with no session and no transaction.

        It costs a fifth of a `read`, so it serves what is most frequent: tokens, polls and records.
        """

        def attempt() -> Row[*tuple[Any, ...]] | None:
            with self._backend.engine.connect() as connection:
                return connection.execute(query, values).first()

        return await self._run(self._backend.read_threads, attempt)

    async def write(
        self, work: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Return `work(tx, ...)` once all that it changed is durable. If it raises, nothing is.

        The work may be retried, so it must change nothing but the database.
        """

        def attempt() -> tuple[T, set[str]]:
            with Transaction(self._backend.write_engine) as tx:
                result = work(tx, *args, **kwargs)
                tx.flush()
                if tx.events and outbox.store(tx.connection(), tx.events, tx.now):
                    tx.topics.add(outbox.TOPIC)
                self._backend.notify_replicas(tx, tx.topics)
                # A commit that is cut off may have happened, so its error must bring no retry.
                with self._outage_as_unavailable():
                    tx.commit()
                return result, tx.topics

        result, topics = await self._run(self._backend.write_threads, attempt)
        self.wakeups.wake(topics)
        return result

    async def try_a_write(self) -> None:
        """Commit a write that changes no data. It fails or waits whenever a real one would."""
        await self.write(self._backend.write_nothing)

    async def _run(self, threads: Executor | None, attempt: Callable[[], T]) -> T:
        with self._outage_as_unavailable():
            if threads is None:
                return self._with_retries(attempt)
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(threads, self._with_retries, attempt)

    def _with_retries(self, attempt: Callable[[], T]) -> T:
        """Retry after a lost race, or a cut connection: the pool then opens new ones."""
        for _ in range(_RETRIES):
            try:
                return attempt()
            except DBAPIError as error:
                if not (error.connection_invalidated or self._backend.is_lost_race(error)):
                    raise
        return attempt()

    @contextmanager
    def _outage_as_unavailable(self) -> Iterator[None]:
        try:
            yield
        except (OSError, DBAPIError) as error:
            if isinstance(error, DBAPIError) and not self._backend.is_outage(error):
                raise
            raise Unavailable(
                f"the control plane cannot use its database: {_cause(error)}. Try again later."
            ) from None

    def _migrate(self) -> None:
        name = self._backend.name
        config = alembic.config.Config()
        config.set_main_option("script_location", "keyturn.server.db:migrations")
        try:
            with self._backend.write_engine.begin() as connection:
                self._backend.lock_schema(connection)
                if not inspect(connection).has_table("alembic_version"):
                    self.notice = _new_database_notice(self._backend)
                config.attributes["connection"] = connection
                alembic.command.upgrade(config, "head")
        except (OSError, DBAPIError) as error:
            cause = _cause(error)
            raise BadInput(f"cannot open the database {name}: {cause}. Check --database.") from None
        except alembic.util.CommandError:
            raise BadInput(
                f"a newer Keyturn has used the database {name}. Run that version."
            ) from None


def _new_database_notice(backend: Backend) -> str:
    notice = f"The database {backend.name} is new, so it has no installs or earlier tokens."
    return f"{notice} Did you mean {backend.nearest}?" if backend.nearest else notice


def _backend_for(url: str | None) -> Backend:
    if not url:
        return SqliteBackend(default_path())
    if not url.startswith(("postgresql://", "postgres://")):
        return SqliteBackend(_sqlite_path(url))
    try:
        from keyturn.server.db.postgres import PostgresBackend
    except ImportError:
        raise BadInput(
            "--database names PostgreSQL, whose driver is not installed. "
            "Install Keyturn with its extra: keyturn[postgres]."
        ) from None
    return PostgresBackend(url)


def _sqlite_path(url: str) -> Path:
    with suppress(ArgumentError, ValueError):
        parsed = make_url(url)
        name = parsed.database
        if parsed.drivername == "sqlite" and name and name != ":memory:" and not parsed.host:
            return Path(name).absolute()
    # The URL is left out, since it can contain a password.
    raise BadInput(
        "--database must name an SQLite file, like sqlite:////var/lib/keyturn/server.db, "
        "or PostgreSQL, like postgresql://USER@HOST/NAME."
    )


def _cause(error: OSError | DBAPIError) -> str:
    """Return the driver's or the system's own words, without the SQL or any row."""
    cause = error.orig if isinstance(error, DBAPIError) else error.strerror or error
    return str(cause).partition("\n")[0]
