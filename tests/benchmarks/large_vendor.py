"""A vendor with 1,000 polling installs and 500,000 commands: asking all, and reading each page."""

import asyncio
import gc
from contextlib import ExitStack, closing
from statistics import median

from sqlalchemy import text

from keyturn.server.db.database import Database
from keyturn.server.run import allow_many_connections
from tests.benchmarks.fleet import Fleet, start_server
from tests.benchmarks.measure import report, timed
from tests.support.console import Visitor
from tests.support.server import Remote, bearer, expect

INSTALLS = 1000
COMMANDS_EACH = 500
LISTS = (
    "/v1/installs",
    "/v1/commands",
    "/v1/commands?appName=fleet",
    "/v1/commands?appName=other",
    "/v1/commands?appName=fleet&customerName=customer-7",
    "/v1/commands?customerName=customer-7",
    "/v1/commands?name=first",
    "/v1/commands?state=Submitted",
    "/v1/commands?state=Completed&after=1500",
    "/v1/commands?state=Executing&state=Expired",
    "/v1/commands?appName=fleet&state=OutputRejected",
)
PAGES = (
    "/",
    "/?show=waiting",
    "/?q=customer-7&page=2",
    "/installs/fleet-customer-7",
    "/templates?app=fleet",
    "/ask?app=fleet&template=sweep",
    "/commands",
    "/commands?state=unfinished",
    "/commands?app=fleet&customer=customer-7",
    "/by-name?app=fleet&name=first",
    "/commands/{cmdId}",
)
# Copies of each install's first command. One in fifty is still open.
_COPY = """
    WITH RECURSIVE copies(n) AS (
        SELECT CAST(:first AS INTEGER) UNION ALL SELECT n + 1 FROM copies WHERE n < :last
    )
    INSERT INTO commands (
        cmd_id, name, state, closed, change, install_id, appliance, template_name, lineage, tier,
        requested_by, created_at, expires_at, cancel, want_output, revision, request
    )
    SELECT
        substr(cmd_id, 1, 30) || (100000 + n), 'old-' || n,
        CASE WHEN n % 50 = 0 THEN 'Submitted' ELSE 'Completed' END, n % 50 <> 0, 0,
        install_id, appliance, template_name, lineage, tier,
        requested_by, created_at, expires_at, cancel, want_output, revision, request
    FROM copies, commands WHERE name = 'first' ORDER BY n
"""


async def fill(url):
    with closing(Database(url)) as database:
        for first in range(1, COMMANDS_EACH, 25):
            copies = {"first": first, "last": min(first + 24, COMMANDS_EACH - 1)}
            await database.write(lambda tx, copies=copies: tx.execute(text(_COPY), copies).close())
        if url.startswith("postgres"):  # Autovacuum would have done this over the months.
            await database.write(lambda tx: tx.execute(text("ANALYZE")).close())


def time_pages(server):
    """The median of five calls of each, in ms, while the fleet polls."""
    plane = Remote(f"http://127.0.0.1:{server.port}", server.token)
    with closing(plane.http):
        plane.import_template("fleet", "sweep")
        headers = bearer(server.token) | Visitor.signed_in(plane).headers
        newest = plane.get("/commands")["items"][0]

        def get(path):
            expect(plane.http.get(path.format(**newest), headers=headers), 200)

        return {path: median(timed(get, path) for _ in range(5)) for path in (*LISTS, *PAGES)}


async def measure(database, server):
    fleet = Fleet(server.port, server.token)
    await fleet.grow(INSTALLS)
    await fleet.ask_all("first")
    await fill(server.database_url)
    rounds = []
    for name in ("second", "third", "fourth"):
        await asyncio.sleep(6)
        rounds.append(await fleet.ask_all(name))
    answered, reached = max(rounds, key=lambda each: each[1])
    figure = f"the reply after {answered:.1f} s, the last install after {reached:.1f} s"
    report(f"{database}: asking {INSTALLS:,}, the worst of 3", figure, "10 s", reached <= 10)
    await asyncio.sleep(6)
    for path, ms in (await asyncio.to_thread(time_pages, server)).items():
        report(f"  {path}", f"{ms:.0f} ms", "300 ms", ms < 300)


def main(_root, _cleanup):
    gc.disable()  # This process's own pauses are not the server's.
    allow_many_connections()
    for database in ("postgresql", "sqlite"):
        with ExitStack() as stack:
            asyncio.run(measure(database, start_server(database, stack)))
    gc.enable()
