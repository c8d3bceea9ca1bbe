"""Others' text stays visible text in every command's output."""

import json

from tests.support import parties
from tests.support.parties import Output, digest_of, statement_of
from tests.support.server import status, verdict

TRICK = "</script>$(id)'\"\x1b[2J\x9b\u202e"
SHOWN = "</script>$(id)'\"<U+001B>[2J<U+009B><U+202E>"


def times_shown(done):
    printed = done.out + done.err
    assert not set(printed) & set("\x1b\x9b\u202e")
    return printed.count(SHOWN)


def test_the_customers_commands(desk):
    template = parties.template(TRICK, name=TRICK, variables={"X": parties.variable()})
    desk.ask(template, vars={"X": TRICK}, reason=TRICK)
    signing = (desk.link, "--yes", "--approver", TRICK, "--reason", TRICK)
    assert times_shown(desk.keyturn("approve", *signing)) == 6
    assert times_shown(desk.keyturn("grant", *signing)) == 5
    desk.run(TRICK.encode())
    assert times_shown(desk.keyturn("review", desk.link)) == 5
    assert times_shown(desk.keyturn("release", *signing)) == 7
    assert times_shown(desk.keyturn("withhold", *signing)) == 6

    desk.ask(template, vars={"X": TRICK}, reason=TRICK)
    grant = desk.customer.grant(desk.request, approver=TRICK)
    desk.put(f"grants/{statement_of(grant)['grantId']}", digest_of(grant).encode())
    desk.start(grant)
    assert times_shown(desk.keyturn("grants")) == 2
    assert times_shown(desk.keyturn("grants", "--output", "json")) == 0
    assert times_shown(desk.keyturn("reject", *signing, status=1)) == 1


def test_the_vendors_commands(ops, site, tmp_path):
    quoted = json.dumps(TRICK)
    block = f"# /// keyturn\n# description = {quoted}\n# variables.X.default = {quoted}\n# ///\n"
    (tmp_path / "odd.sh").write_text(block + TRICK)
    ops("template", "import", "--app-name", "shop", tmp_path, "--no-syntax-check")
    assert times_shown(ops("template", "list", "--app-name", "shop")) == 1
    assert times_shown(ops("template", "show", "--app-name", "shop", "--template", "odd")) == 3

    request = site.create(template="odd", reason=TRICK)
    named = ("--command-name", request["cmdId"])
    site.poll(status=status([site.customer]) | {"vault": TRICK})
    assert times_shown(ops("install", "show", *site.flags)) == 1
    # A verdict is a code, so one that holds other text is dropped.
    site.poll(status=status(verdicts=[verdict(request, TRICK)]))
    assert times_shown(ops("command", "list", *site.flags)) == 0
    assert times_shown(ops("command", "retrieve", *named, status=1)) == 0

    site.appliance.command_approval(
        request, site.customer.approve(request, approver=TRICK, reason=TRICK)
    )
    site.appliance.output_integrity(request, Output(request["cmdId"]))
    site.push()
    assert times_shown(ops("command", "audit", "verify", *named)) == 5
    assert times_shown(ops("command", "audit", "export", *named)) == 0
