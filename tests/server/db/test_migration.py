"""The released database goes through every migration, on SQLite and on PostgreSQL."""

import shutil
from pathlib import Path

import alembic.command
import alembic.config
from sqlalchemy import MetaData, NullPool, create_engine, select, text

from tests.server.db import test_database
from tests.support.receiver import receiving
from tests.support.server import ControlPlane
from tests.support.targets import Targets

RELEASED = Path(__file__).parents[2] / "frozen/0.1.0/server"


def copy_to_postgres(file, url):
    """Give PostgreSQL the released schema, which is the first migration's, and the file's rows."""
    source = create_engine(f"sqlite:///{file}", poolclass=NullPool)
    copy = create_engine(url.replace("postgresql:", "postgresql+psycopg:"), poolclass=NullPool)
    with source.connect() as reading, copy.begin() as writing:
        config = alembic.config.Config(attributes={"connection": writing})
        config.set_main_option("script_location", "keyturn.server.db:migrations")
        alembic.command.upgrade(config, reading.scalar(text("SELECT * FROM alembic_version")))
        tables = MetaData()
        tables.reflect(reading)
        for table in tables.sorted_tables:
            rows = [dict(row) for row in reading.execute(select(table)).mappings()]
            if rows and table.name != "alembic_version":
                writing.execute(table.insert(), rows)
            if "id" in table.columns:
                last = f"SELECT setval('{table.name}_id_seq', max(id)) FROM {table.name}"
                writing.execute(text(last))


def test_the_released_database_migrates_and_then_notifies(database_kind, request, tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "server")
    url = None
    if database_kind == "postgresql":
        url = request.getfixturevalue("postgres").create()
        copy_to_postgres(folder / "server.db", url)
    with ControlPlane(folder, database=url, notify_allow="127.0.0.1") as plane, receiving() as hook:
        test_database.test_the_migrations_make_the_tables_that_the_models_describe(plane.database)
        assert len(plane.get("/commands")["items"]) == 5
        Targets(plane).add(hook.url, customerName="acme")
        plane.post("/commands", {"appName": "shop", "customerName": "acme", "command": "id"}, 201)
        assert hook.wait(1)[0].json["data"]["installId"] == "shop-acme"
