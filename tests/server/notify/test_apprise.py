"""Real Apprise, in its real process. Every URL that is sent to names a listener on loopback."""

import email
import email.policy
import sys
from datetime import timedelta

import pytest
from aiosmtpd.controller import Controller
from sqlalchemy import update

from keyturn.errors import BadInput
from keyturn.server.db import outbox
from keyturn.server.db.schema import OutboxRow
from keyturn.server.notify.channels import apprise_pool, urls, wording
from keyturn.server.outbound import AddressGuard
from tests.support.processes import free_port, wait_for
from tests.support.receiver import HANG, receiving
from tests.support.server import Install, expect

MARKUP = "<!channel> @all <b>[x](http://e.test)</b> *y* _z_ &lt;"


@pytest.fixture(scope="module")
def database_kind():
    return "sqlite"


class Mailbox:
    def __init__(self):
        self.mails = []
        self.reply = "250 OK"

    async def handle_DATA(self, _server, _session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.mails.append((envelope.rcpt_tos, mail))
        return self.reply


@pytest.fixture
def mailbox():
    box = Mailbox()
    server = Controller(box, "127.0.0.1", free_port(), server_hostname="mail", ready_timeout=40)
    box.url = f"mailto://127.0.0.1:{server.port}?from=keyturn@vendor.test&to=it@acme.test"
    server.start()
    yield box
    server.stop()


def test_a_contact_gets_an_email_with_a_link_at_each_of_their_turns(plane, targets, mailbox):
    site = Install(plane, customer_name=f"Zoë {MARKUP}")
    target = targets.add(mailbox.url, withLink=True, **site.names)
    assert (target["url"], target["secret"]) == ("mailto://***?to=it@acme.test", None)
    request = site.create()
    targets.drain()
    site.start(request)
    output = site.finish(request)
    targets.drain()
    site.release(request, output)
    targets.drain()

    assert [mail["Subject"] for _, mail in mailbox.mails] == [
        f"Keyturn: A command needs your approval ({site.id})",
        f"Keyturn: A command's output needs your review ({site.id})",
    ]
    for recipients, mail in mailbox.mails:
        assert (recipients, mail.get_content_type()) == (["it@acme.test"], "text/plain")
        assert f"Customer: Zoë {MARKUP}" in mail.get_content()
        expect(plane.http.get(mail.get_content().split()[-1] + "/command"), 200)


def test_a_person_is_not_asked_for_what_was_approved_at_once(site, targets, mailbox, monkeypatch):
    monkeypatch.setattr(outbox, "WAIT_BEFORE_ASKING", timedelta(hours=1))
    target = targets.add(mailbox.url, withLink=True, **site.names)
    site.complete(site.create())
    assert targets.view(target)["backlog"] == 2
    targets.execute(update(OutboxRow).values(due_at=OutboxRow.created_at))
    targets.drain()
    assert (mailbox.mails, targets.view(target)["dropped"]) == ([], 0)


def test_names_stay_text_in_html_mail_and_in_a_chat(plane, targets, mailbox, receiver):
    site = Install(plane, "markup", MARKUP)
    targets.add(mailbox.url + "&format=html")
    # Mattermost takes Slack's webhook format, and unlike Slack it can be on loopback.
    targets.add(f"mmost://{receiver.address}/sesame")
    site.create()
    targets.drain()
    ((_, mail),) = mailbox.mails
    html = mail.get_body(["html"]).get_content()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html
    (call,) = receiver.calls
    (line,) = (line for line in call.json["text"].splitlines() if line.startswith("Customer: "))
    assert "channel" in line
    assert not set(line.removeprefix("Customer: ")) & set("<>@[]*_:&")


@pytest.mark.parametrize("style", ["plain", "chat", "markdown"])
def test_a_name_cannot_begin_a_line_or_reach_the_subject(style):
    data = {"installId": "shop-a", "commandName": "a_b\r\nBcc: x\u2028Read it", "link": "https://l"}
    event = {"type": "command.created", "timestamp": "now", "data": data}
    command, _time, link = filter(None, wording.body(event, style).splitlines())
    assert command.startswith("Command: a_b")
    assert "https://l" in link
    assert wording.title(event) == "Keyturn: A command needs your approval (shop-a)"


def test_apprise_reaches_no_address_that_is_not_allowed_even_by_a_redirect(targets, receiver):
    with receiving(host="127.0.0.2") as other:
        trial = targets.test(targets.add(f"json://{other.address}/sesame"))
        assert not trial["delivered"]
        assert "127.0.0.2 is not a public address" in trial["detail"]
        mail = targets.add(f"mailto://{other.address}?from=a@vendor.test&to=b@acme.test")
        assert "KEYTURN_NOTIFY_ALLOW" in targets.test(mail)["detail"]
        receiver.answer, receiver.location = lambda call: 307, other.url
        trial = targets.test(targets.add(f"json://{receiver.address}/sesame"))
        assert (trial["delivered"], trial["detail"]) == (False, "the target answered 307.")
        assert other.connections == 0


def test_a_failure_is_told_without_the_url_or_the_reply(targets, mailbox, receiver):
    mailbox.reply = "554 sesame is not welcome"
    assert targets.test(targets.add(mailbox.url))["detail"] == "the target answered 554."
    receiver.answer = lambda call: 403
    target = targets.add(f"json://me:sesame@{receiver.address}/sesame")
    assert targets.test(target)["detail"] == "the target answered 403."
    assert "sesame" not in str(targets.all())


def test_a_hanging_process_is_killed_and_the_next_has_no_proxy(targets, receiver, monkeypatch):
    target = targets.add(f"json://{receiver.address}")
    receiver.answer = lambda call: HANG
    with monkeypatch.context() as patch:
        patch.setattr(apprise_pool, "TIMEOUT_SECONDS", 1)
        assert targets.test(target)["detail"] == "the target did not answer in time."
    receiver.answer = lambda call: 200
    with receiving() as proxy:
        monkeypatch.setenv("http_proxy", f"http://{proxy.address}")
        assert targets.test(target)["delivered"]
        assert proxy.connections == 0


@pytest.mark.parametrize(
    "option",
    ["template=t.json", "pgppub=k", "attach=a", "optional=yes", "redirect=yes", "to=a;%50gpprv=k"],
)
def test_options_that_read_files_or_hide_failures_are_refused(targets, option):
    refusal = targets.add(f"mailto://127.0.0.1:9?from=a@vendor.test&{option}", 400)
    assert "an option that Keyturn does not take" in refusal["detail"]
    assert targets.all() == []


def test_a_name_cannot_pose_as_a_targets_answer(plane, targets):
    site = Install(plane)
    targets.add(f"mmost://127.0.0.1:{free_port()}/sesame")
    site.create(name="why error=410")
    (target,) = wait_for(lambda: [t for t in targets.all() if t["lastFailure"]], "the attempt")
    assert (target["active"], "410" in target["lastFailure"]) == (True, False)


def test_a_slash_in_a_password_makes_no_recipient(targets):
    refusal = targets.add("mailtos://bot:12/Secret9@127.0.0.1?from=a@vendor.test", 400)
    assert ("%2F" in refusal["detail"], "Secret9" in refusal["detail"]) == (True, False)


def test_an_email_has_one_recipient(targets, mailbox):
    assert "one valid address" in targets.add(mailbox.url + ",boss@acme.test", 400)["detail"]


@pytest.mark.parametrize("scheme", ["dbus", "syslog", "gnome", "macosx", "windows", "file", "cups"])
def test_schemes_that_act_locally_are_refused(scheme):
    with pytest.raises(BadInput, match=f"does not send to {scheme}://"):
        urls.scheme_of(f"{scheme}://x")


def test_slacks_own_address_is_met_with_the_scheme_to_use():
    with pytest.raises(BadInput, match="Write slack://"):
        urls.check_webhook("https://hooks.slack.com/services/a/b/c", AddressGuard())


def test_without_apprise_the_extra_is_named_and_webhooks_work(targets, receiver, monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    assert "keyturn[notify]" in targets.add(f"json://{receiver.address}", 400)["detail"]
    assert targets.test(targets.add(receiver.url))["delivered"]
