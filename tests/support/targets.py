"""A control plane's notification targets, as the vendor's API and the database show them."""

import asyncio

from keyturn.server.db import outbox
from tests.support.processes import wait_for

PATH = "/notification-targets"


class Targets:
    def __init__(self, plane):
        self.plane = plane

    def add(self, url, status=201, **fields):
        return self.plane.post(PATH, {"url": url} | fields, status)

    def all(self):
        return self.plane.get(PATH)["items"]

    def view(self, target):
        return next(each for each in self.all() if each["id"] == target["id"])

    def test(self, target):
        return self.plane.post(f"{PATH}/{target['id']}/test")

    def remove(self, target):
        return self.plane.post(f"{PATH}/{target['id']}/remove")

    def drain(self):
        """Wait until nothing more is to be sent."""
        wait_for(lambda: not any(each["backlog"] for each in self.all()), "an empty outbox")

    def execute(self, statement):
        """Change the database, and have the server look at its outbox again."""
        asyncio.run(self.plane.database.write(lambda tx: tx.execute(statement).close()))
        self.plane.wake(outbox.TOPIC)
