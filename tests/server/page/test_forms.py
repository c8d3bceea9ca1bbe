"""The page without JavaScript."""

import base64
import html
import json
import re
import textwrap
from datetime import timedelta

import pytest

from keyturn.agent.observe.findings import Backlog, Findings
from keyturn.protocol import patterns
from keyturn.rules.trust import read_trust
from keyturn.server.commands import links
from keyturn.server.vendor_details import VendorDetails
from tests.support.page import NASTY, NASTY_SHOWN, block, code_in, text_of
from tests.support.parties import Customer, statement_of
from tests.support.server import verdict


def test_the_page_is_locked_down_and_hostile_text_stays_text(reader):
    reader.report(quorum={"ReadOnly": 2})
    reader.site.consent(
        reader.request, reader.site.customer.approve(reader.request, approver=NASTY)
    )
    reply = reader.http.get(reader.link)
    assert text_of(reply.text).count(NASTY_SHOWN) == 4
    assert not re.search("<b>|\x1b|\u202e|<style| style=|<script>|(src|href)=.http", reply.text)
    for rule in ("default-src 'none'", "script-src 'self';", "frame-ancestors 'none'"):
        assert rule in reply.headers["content-security-policy"]
    assert reply.text.index("line-approve") < reply.text.index("snippet-approve")
    assert code_in(reply.text, "line-approve") == f"keyturn approve --wait {reader.link}"


def test_each_paste_box_warns_that_without_javascript_all_of_a_paste_is_sent(reader):
    page = reader.page()
    warned = re.findall("<noscript>[^/]*reaches the vendor[^/]*/p></noscript>\\s*<textarea", page)
    assert len(warned) == page.count("<textarea") > 0


def test_a_paste_is_read_as_people_give_it(reader):
    forms = [
        block,
        lambda e: block(e, 76).replace("\n", "\r\n"),
        lambda e: block(e).replace("\n", " "),
        lambda e: block(e).replace("\n", ""),
        lambda e: textwrap.indent(block(e), "> "),
        lambda e: textwrap.indent(block(e), "me@host:~$ "),
        lambda e: f"{block({})}\nSigned. Paste this:\n\n{block(e)}\nme@host:~$ ",
        lambda e: block(e).split("-----")[2],
        lambda e: "$ cat it\n" + json.dumps(e, indent=2) + "\n$ ",
        lambda e: "\ufeff" + textwrap.fill(json.dumps(e), 64),
    ]
    for number, form in enumerate(forms):
        envelope = reader.site.customer.approve(reader.request, reason=str(number))
        reader.post("approve", paste=form(envelope))
        assert reader.consents()[0] == envelope


def test_a_wrong_paste_names_its_cause_and_is_neither_kept_nor_echoed(reader, capfd):
    customer, request = reader.site.customer, reader.request
    good, secret = customer.approve(request), customer.private_pem.decode().split("\n")[1]
    for paste, cause in [
        (" \r\n", "Nothing was pasted"),
        (textwrap.fill(good["signatures"][0]["sig"], 64), "a bare signature"),
        (block(good)[:300], "cut short"),
        (block(good)[300:], "cut short"),
        (block(good)[:300] + block(good)[400:], "cut short or damaged"),
        (json.dumps(good)[:-9], "cut short"),
        (block(good | {"signatures": customer.reject(request)["signatures"]}), "does not verify"),
        (block(customer.reject(request)), "another step: it rejects the command"),
        (block(customer.grant(request)), "another step: it is a pre-approval"),
        (block(customer.approve(reader.site.create())), "about another command"),
        (block(Customer().approve(request)), "is not pinned"),
        (customer.pem.decode(), "a public key"),
        (code_in(reader.page(), "snippet-approve"), "the snippet itself"),
        ("hello", "no signature in that text"),
        (customer.private_pem.decode() + block(good), "a PRIVATE key"),
        (secret, "a PRIVATE key"),
        (base64.encodebytes(customer.private_pem).decode(), "a PRIVATE key"),
    ]:
        page = reader.post("approve", 400, paste=paste)
        assert cause in re.search('id="problem-approve".*?>(.*?)</p>', page, re.S)[1]
        assert secret not in page
    assert reader.consents() == []
    assert secret not in "".join(capfd.readouterr())


def test_a_form_that_is_too_large_or_not_ours_is_refused(reader):
    assert "larger than 524,288 bytes" in reader.post("approve", 413, paste="x" * 530_000)
    assert "not one of this page's forms" in text_of(reader.post("other", 400))
    for body in (b"\xff", b"a=1&" * 200):
        assert reader.http.post(reader.link, content=body).status_code == 400


def test_declining_needs_no_key_and_the_log_outranks_it(reader):
    reader.report(pins=[])
    reader.post("decline")
    record = reader.site.record(reader.request)
    assert (record["state"], len(record["entries"])) == ("CmdRejected", 1)
    assert reader.site.item(reader.request) is None
    assert "The command is declined" in reader.page()
    reader.site.start(reader.request)
    assert "too late to decline" in reader.post("decline", 409)
    assert reader.site.view(reader.request)["state"] == "Executing"


def test_a_quorum_counts_each_pinned_key_once_and_is_never_invented(reader):
    first, second = reader.site.customer, Customer()
    for key, reason in ((first, "a"), (first, "b"), (Customer(), "c")):
        reader.site.consent(reader.request, key.approve(reader.request, reason=reason))
    assert re.search("You have 1 signature: .* not reported how many", text_of(reader.page()))
    entries = {"pins/a": first.pem, "pins/b": second.pem, "policy": b'{"quorum":{"ReadOnly":2}}'}
    (report := Findings(*reader.addresses.values())).publish(
        0, read_trust(entries), {}, [], Backlog()
    )
    reader.site.poll(status=report.status().model_dump())
    assert "1 of 2 signatures" in text_of(reader.page())


@pytest.mark.parametrize(
    ("credentials", "words"),
    [
        (None, "has not reported which credentials this tier gets"),
        ({"ReadOnly": []}, "no credentials for this tier, and the label restricts nothing"),
        ({"Admin": ["aws-role"]}, "does not allow this tier"),
        ({"ReadOnly": ["aws-role"]}, "gets the AWS role that you set up"),
        ({"ReadOnly": ["service-account", NASTY]}, "ServiceAccount and other credentials that"),
    ],
)
def test_the_tier_is_described_by_what_it_really_gets(reader, credentials, words):
    reader.report(credentials=credentials, quorum={"ReadOnly": 2})
    assert words in text_of(reader.page())
    reader.site.complete(reader.request)
    offer = text_of(reader.post("terms", 200))
    assert words in offer
    assert "Each run needs 2 signatures" in offer


@pytest.mark.parametrize(
    ("network", "words"),
    [
        (None, "has reported no network list"),
        ({"ReadOnly": "any", "Admin": "list"}, "It can connect anywhere"),
        ({"ReadOnly": NASTY}, "It can connect anywhere"),
        ({"ReadOnly": "list"}, "only where your network list allows"),
    ],
)
def test_the_page_says_whether_a_network_list_holds_the_command(reader, network, words):
    reader.report(network=network)
    assert words in text_of(reader.page())
    reader.site.complete(reader.request)
    assert words in text_of(reader.post("terms", 200))


def test_the_vendor_is_named_and_so_is_the_source_of_keyturn(reader, monkeypatch):
    shown = text_of(reader.page())
    assert "The vendor of shop asks to run a command" in shown
    assert "Ask the vendor for its wheel or its git address" in shown
    assert "keyturn connect --store URL" in shown
    assert "install keyturn" not in shown
    source = "git+https://example.invalid/keyturn@v1"
    services = reader.site.plane.app.state.services
    monkeypatch.setitem(vars(services), "vendor", VendorDetails("<b>Åcme & Co", source))
    page = reader.page()
    assert "<h1><bdi>&lt;b&gt;Åcme &amp; Co</bdi> asks to run a command</h1>" in page
    assert code_in(page, "line-install") == f"pipx install {source}"


def test_a_verdict_is_in_plain_words_and_a_blind_agent_asks_for_no_key(reader):
    seen = {"seen": re.search(r'data-version="(\w+)"', reader.page())[1]}
    assert reader.http.get(reader.link, params=seen).status_code == 204
    reader.report(pins=[], verdicts=[verdict(reader.request, "vault-unavailable")])
    page = reader.http.get(reader.link, params=seen).text
    assert "Your agent cannot read its vault" in page
    assert "set up a key" not in page


@pytest.mark.parametrize(
    "address",
    [
        *(f"file:///a{odd}b" for odd in ("$(id)", "%0A", "%00", "%5C", "%27", "%22")),
        "ssm:///a'b",
        "k8s://-n/b",
        NASTY,
    ],
)
def test_an_odd_address_never_reaches_a_shell(reader, address):
    reader.report(vault=address)
    page = reader.page()
    assert "addresses that this page does not know" in page
    assert not re.search('id="(snippet|full)-', page)


def test_terms_are_prefilled_and_checked(reader):
    reader.site.complete(reader.request)
    prefilled = html.unescape(re.search('name="var.AT" value="(.*?)"', reader.page())[1])
    assert prefilled.isprintable()
    assert patterns.matches(prefilled, NASTY)
    assert not patterns.matches(prefilled, NASTY + "x")
    for form, cause in [
        ({"var.AT": "(?=a)"}, "AT: not an RE2 pattern"),
        ({"var.AT": "a" * 20_000}, "Shorten them"),
        ({"runs": "0"}, "Runs must be a whole number"),
        ({"days": "1e9"}, "Days must be a whole number"),
        ({"level": "$(id)"}, "not a level"),
    ]:
        page = reader.post("terms", 400, **form)
        assert cause in page
        assert "snippet-grant" not in page


def test_grants_are_listed_with_the_runs_that_the_log_leaves_them(reader):
    site = reader.site
    site.consent(reader.request, grant := site.customer.grant(reader.request, maxRuns=2))
    assert "Revoked or not switched on 2 of 2 runs left" in text_of(reader.page())
    on = [statement_of(grant)["grantId"]]
    reader.report(grants=on)
    for expected in ("On 1 of 2 runs left", "Used up 0 of 2 runs left"):
        run = site.create(template=site.id, vars={"AT": "x"})
        site.appliance.command_approval(run, grant)
        site.push()
        assert expected in text_of(reader.page())
    reader.report([Customer()], grants=on)
    assert "Its key is not pinned" in reader.page()


def test_a_lapsed_or_unknown_link_is_explained(reader, monkeypatch):
    monkeypatch.setattr(links, "LINK_GRACE_PERIOD", timedelta(days=-30))
    request = reader.site.create()
    lapsed = reader.site.links[request["cmdId"]]
    for link, status, words in ((lapsed, 410, "lapsed"), (reader.link + "0", 404, "not known")):
        for reply in (reader.http.get(link), reader.http.post(link, data={"step": "decline"})):
            assert reply.status_code == status
            assert words in re.search("<h1>(.*)</h1>", reply.text)[1]
        for route in ("command", "request", "template"):
            assert words in reader.http.get(f"{link}/{route}").json()["detail"]
    assert reader.site.view(request)["state"] == "Submitted"
    assert reader.http.get(reader.link + "/", follow_redirects=True).url == reader.link
