"""A customer with the approval page and a terminal, and no browser."""

import html
import json
import os
import re
import secrets
import subprocess
import textwrap

from tests.support.parties import b64, template, variable
from tests.support.processes import program
from tests.support.server import APP, Install, status

NASTY = "</script><b>$(id)`id` 'a' \"b\" \\n !! é \x1b[2J \u202eend"
NASTY_SHOWN = NASTY.replace("\x1b", "<U+001B>").replace("\u202e", "<U+202E>")
# As `cat -v` shows it.
NASTY_IN_A_TERMINAL = "</script><b>$(id)`id` 'a' \"b\" \\n !! M-CM-) ^[[2J M-bM-^@M-.end"
SIGN = "\n\nyes\n"
BLOCK = re.compile("-----BEGIN KEYTURN SIGNATURE-----\n.*-----END KEYTURN SIGNATURE-----\n", re.S)


def bash(snippet, answers=SIGN, env=None, status=0, shell=("bash", "-c")):
    program("openssl")
    done = subprocess.run(
        [program(shell[0]), *shell[1:], snippet],
        input=answers.encode(errors="surrogateescape"),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | (env or {}),
        start_new_session=True,
        timeout=100,
    )
    shown = done.stdout.decode()
    assert done.returncode == status, shown
    assert status == 0 or not BLOCK.search(shown)
    return shown


def block(envelope, width=64):
    """As a snippet prints it, less the last newline."""
    inside = textwrap.fill(b64(json.dumps(envelope).encode()), width)
    return f"-----BEGIN KEYTURN SIGNATURE-----\n{inside}\n-----END KEYTURN SIGNATURE-----"


def code_in(page, element_id):
    return html.unescape(re.search(f'<pre id="{element_id}"[^>]*>(.*?)</pre>', page, re.S)[1])


def text_of(page):
    return " ".join(html.unescape(re.sub("<[^>]*>", "", page)).split())


class Reader:
    """One command on a real control plane. The test plays the agent, through `site`."""

    def __init__(self, plane, root, text):
        self.site, self.http, self.root = Install(plane), plane.http, root
        self.vault, self.store = root / "my $vault", root / "store"
        self.vault.mkdir()
        (key := root / "key.pem").write_bytes(self.site.customer.private_pem)
        self.env = {"KEYTURN_KEY": str(key)}
        self.addresses = {"vault": self.vault.as_uri(), "store": self.store.as_uri()}
        probe = template(f"df\n# {text}\n", name=self.site.id, variables={"AT": variable()})
        plane.post("/templates", {"appName": APP, "templates": [probe]})
        self.request = self.site.create(template=self.site.id, vars={"AT": text}, reason=text)
        self.link = self.site.links[self.request["cmdId"]]
        self.report()

    def report(self, pins=None, **fields):
        pins = [self.site.customer] if pins is None else pins
        self.site.poll(status=status(pins) | self.addresses | fields)

    def link_to(self, body, **fields):
        """The link of another command, with this script."""
        asked = template(body, name=secrets.token_hex(6), **fields)
        self.site.plane.post("/templates", {"appName": APP, "templates": [asked]})
        values = dict.fromkeys(asked["variables"], "/var\n")
        return self.site.links[self.site.create(template=asked["name"], vars=values)["cmdId"]]

    def page(self):
        return self.http.get(self.link).text

    def post(self, step, status=303, **form):
        reply = self.http.post(self.link, data={"step": step} | form)
        assert reply.status_code == status, text_of(reply.text)
        return reply.text

    def run(self, name, answers=SIGN, status=0, page=None, **env):
        page = page or self.page()
        patterns = code_in(page, "patterns") if 'id="patterns"' in page else ""
        return bash(patterns + code_in(page, f"snippet-{name}"), answers, self.env | env, status)

    def consents(self):
        return self.site.item(self.request)["consents"]

    def finish(self, output):
        """The command has run, and its output is in the store."""
        self.site.start(self.request)
        self.site.finish(self.request, output)
        payloads = {f"output/{self.request['cmdId']}/{output.sha256}": output.joined}
        for name, data in (output.blobs | payloads).items():
            (self.store / name).parent.mkdir(parents=True, exist_ok=True)
            (self.store / name).write_bytes(data)
        return output
