"""Real Chromium, the real control plane and the real agent, with the page's snippets in bash."""

import json
import re
import secrets
import shlex
import textwrap
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from tests.support.page import BLOCK, NASTY, NASTY_SHOWN, SIGN, bash, block
from tests.support.parties import Customer, Output
from tests.support.processes import program
from tests.support.world import World


def copy(tab, element_id):
    tab.click(f"#copy-{element_id}")
    expect(tab.locator(f"#copy-{element_id}")).to_have_text("Copied")
    return tab.evaluate("navigator.clipboard.readText()")


def take_step(tab, name, env, answers=SIGN):
    shown = bash(copy(tab, f"snippet-{name}"), answers, env)
    if name != "key":
        tab.fill(f"#paste-{name}", shown)
        tab.click(f"#send-{name}")
    return shown


@pytest.mark.parametrize("vault", ["directory", "ssm"])
def test_from_the_first_link_to_a_release_and_a_working_pre_approval(tab, tmp_path, request, vault):
    env = {"KEYTURN_KEY": str(tmp_path / "key.pem")}
    if vault == "ssm":
        program("aws")
        moto, seaweed = map(request.getfixturevalue, ("moto", "seaweed"))
        name = secrets.token_hex(4)
        env = moto.env | seaweed.env | {"KEYTURN_KEY": ""}
        env["KEYTURN_VAULT"] = f"ssm:///keyturn/{name}"
        env["KEYTURN_STORE"] = f"s3://{seaweed.bucket}/{name}"
    with ExitStack() as cleanup:
        world = World(tmp_path, cleanup, **env)
        # Only the agent is told its region and its KMS key.
        world.start_agent(AWS_REGION="eu-west-1", KEYTURN_KMS_KEY="alias/keyturn")
        asked = ("--command", world.marks.gate() + 'echo "$((6 * 7))nd $VAR_AT"', "--vars")
        tab.goto(world.create("first", *asked, "AT=/var", "--reason", NASTY))
        expect(tab.locator("#request")).to_contain_text(NASTY_SHOWN)
        shown = take_step(tab, "key", env, "yes\n")
        assert "WARNING" not in shown
        if vault == "ssm":
            assert re.search("is pinned .*region eu-west-1 of AWS account 123456789012", shown)
            key = f"/keyturn-keys/{world.install['installId']}/approver"
            assert moto.kms_key_of(key, "eu-west-1") == "alias/keyturn"
        take_step(tab, "approve", env, NASTY.replace("\x1b", "") + "\n\nyes\n")
        expect(tab.locator("h1")).to_have_text("The command is running")
        expect(tab.locator(".lead")).to_contain_text(NASTY_SHOWN.replace("<U+001B>", ""))
        world.marks.open()
        assert "| 42nd /var" in take_step(tab, "release", env)
        expect(tab.locator("h1")).to_have_text("The output is released")
        assert b"42nd" not in b"".join(p.read_bytes() for p in world.server_folder.glob("*.db*"))
        assert world.command("retrieve", "first", "--wait").out == "42nd /var\n"

        tab.check("#FullyPreApprove")
        tab.fill("#runs", "3")
        tab.click("#send-terms")
        expect(tab.locator("#copy-line-grant")).to_be_in_viewport(ratio=1)
        take_step(tab, "grant", env)
        expect(tab.locator(".grant")).to_contain_text(re.compile(r"On\s+3 of 3 runs left"))
        tab.reload()
        expect(tab.locator(".grant")).to_be_in_viewport()
        world.wait_for_state(world.create("second", *asked, "AT=/var"), "Completed")
        expect(tab.locator(".grant")).to_contain_text("2 of 3 runs left")
        other = world.create("third", *asked, "AT=/etc")
        world.wait_for_verdict(other, "awaiting-approval", "grant-constraint")
        world.command("audit verify", "first", "--strict")

        # The key that the snippet made is the one that the page's `keyturn` line takes.
        tab.goto(other)
        expect(tab.locator("#status")).to_contain_text("does not cover these values")
        line = shlex.split(tab.text_content("#full-approve"))[1:]
        world.run(*line, "--yes", env={"KEYTURN_KEY": world.env["KEYTURN_KEY"]})
        expect(tab.locator("h1")).to_have_text("The output is waiting for you")


@pytest.mark.parametrize("size", [{"width": 1280, "height": 800}, {"width": 390, "height": 844}])
def test_the_action_is_on_the_first_screen_and_snippets_are_shown_whole(tab, reader, size):
    tab.set_viewport_size(size)
    tab.goto(reader.link_to(body := "\n\t# a\r\n" + "echo '</script>'\n" * 200 + "\n"))
    expect(tab.locator("#copy-line-approve")).to_be_in_viewport(ratio=1)
    assert tab.text_content("#body") == body.replace("\r", "<U+000D>")
    fits = "e => e.scrollHeight <= e.clientHeight && e.scrollWidth <= e.clientWidth"
    for snippet in map(tab.locator, ("#snippet-approve", "#snippet-reject")):
        expect(snippet).to_be_visible()
        assert snippet.evaluate(fits)


def test_a_forms_reply_that_a_poll_overtook_does_not_put_the_page_back(tab, reader):
    earlier = reader.page()
    reader.site.start(reader.request)
    tab.goto(reader.link)
    shown = "html => (show(html, { polled: false }), document.querySelector('h1').textContent)"
    assert tab.evaluate(shown, earlier) == "The command is running"


def test_an_update_keeps_what_is_being_typed(tab, reader):
    tab.goto(reader.link)
    tab.fill("#paste-approve", "half a")
    reader.report(vault="file:///moved", quorum={"ReadOnly": 2})
    expect(tab.locator("#full-approve")).to_contain_text("file:///moved")
    expect(tab.locator("#signed")).to_contain_text("0 of 2 signatures")
    tab.keyboard.type(" paste")
    expect(tab.locator("#paste-approve")).to_have_value("half a paste")


def test_neither_a_private_key_nor_output_leaves_the_browser(tab, reader):
    reader.finish(Output(reader.request["cmdId"], b"unreleased"))
    posted, shown = [], reader.run("release")
    tab.on("request", lambda sent: sent.post_data and posted.append(sent.post_data))
    tab.goto(reader.link)
    tab.fill("#paste-release", Customer().private_pem.decode())
    expect(tab.locator("#problem-release")).to_contain_text("PRIVATE key")
    expect(tab.locator("#paste-release")).to_have_value("")
    for paste, cause in ((BLOCK.sub("", shown), "no signature"), (shown[:-100], "cut short")):
        tab.fill("#paste-release", paste)
        tab.click("#send-release")
        expect(tab.locator("#problem-release")).to_contain_text(cause)
    tab.fill("#paste-release", shown)
    tab.click("#send-release")
    expect(tab.locator("#signed")).to_contain_text("1 signature")
    assert len(posted) == 3
    assert not re.search("unreleased|PRIVATE", "".join(posted))


def test_output_that_looks_like_a_signature_is_not_sent(tab, reader):
    def sent_for(paste):
        return tab.evaluate("text => signatureIn(text)", paste)

    tab.goto(reader.link)
    ours = reader.site.customer.approve(reader.request)
    other = ours | {"payloadType": "unreleased"}
    for paste in ('| {"payload": "unreleased"}', json.dumps(other), block(other), "eyJunreleased"):
        assert sent_for(paste) == "BEGIN KEYTURN SIGNATURE"
    assert sent_for("u" * 86) == "A" * 86
    for paste in (
        f'| {{"payload": 1}}\n{json.dumps(ours | {"more": "unreleased"}, indent=2)}\nunreleased',
        "\n".join([block(other), textwrap.indent(block(ours), "me@host:~$ > "), "unreleased"]),
        block(ours).replace("\n", ""),
        block(ours).split("-----")[2],
    ):
        assert json.loads(sent_for(paste)) == ours
