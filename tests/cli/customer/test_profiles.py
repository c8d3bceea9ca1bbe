"""Which setting outranks which, and what `connect` saves."""

import json

import pytest

from tests.support import parties, views


def vault_in_use(desk, *flags):
    return json.loads(desk.keyturn("policy", "show", *flags, "--output", "json").out)["vault"]


@pytest.fixture
def no_variables(desk, monkeypatch):
    for name in ("VAULT", "STORE", "KEY"):
        monkeypatch.delenv(f"KEYTURN_{name}")


def test_a_flag_outranks_a_variable_and_that_the_profile(desk, no_variables, monkeypatch):
    assert vault_in_use(desk).endswith("/state/keyturn/vault")
    for name in ("first", "last"):
        desk.save_profile(name, vault=f"file:///{name}")
    assert vault_in_use(desk) == "file:///last"
    monkeypatch.setenv("KEYTURN_PROFILE", "first")
    assert vault_in_use(desk) == "file:///first"
    assert vault_in_use(desk, "--profile", "last") == "file:///last"
    monkeypatch.setenv("KEYTURN_VAULT", "/variable")
    assert vault_in_use(desk, "--profile", "last") == "file:///variable"
    assert vault_in_use(desk, "--vault", "/flag") == "file:///flag"


def test_a_link_is_approved_with_the_profiles_key_and_store(desk, no_variables):
    desk.save_profile()
    desk.keyturn("approve", desk.link, "--yes")
    assert desk.signed()["signer"] == desk.customer.fingerprint


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"[profiles", "not TOML"),
        (b"profiles = 1", "not a table"),
        (b'[profiles.a]\nstore = "/s"\nvalut = "/v"', "in the profile a"),
        (b'default = "gone"', "has no profile gone"),
    ],
)
def test_a_broken_file_is_no_reason_to_write_to_the_default_vault(
    desk, no_variables, content, said
):
    desk.save_profile()
    desk.config.write_bytes(content)
    assert said in desk.refused("pause", status=2)
    desk.keyturn("pause", "--vault", desk.vault)
    assert json.loads(desk.trust()["policy"])["paused"]


def test_a_misspelt_profile_is_refused(desk, no_variables):
    desk.save_profile()
    assert "It has: mine" in desk.refused("pause", "--profile", "mien", status=2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_windows_saved_is_read(desk, no_variables, encoding):
    desk.save_profile()
    desk.config.write_bytes(desk.config.read_text().replace("\n", "\r\n").encode(encoding))
    assert vault_in_use(desk) == desk.vault.as_uri()


def test_connect_to_an_older_agent_needs_its_vault_and_keeps_the_rest_of_the_file(
    desk, no_variables
):
    desk.save_profile("earlier", vault="file:///earlier")
    desk.config.write_text(f"# my note\n{desk.config.read_text()}")
    (desk.vault / "identity").write_text("not for this user")
    connect = ("connect", "--store", desk.store, "--key", desk.key, "--yes")
    assert "--vault" in desk.refused(*connect, status=2)
    done = desk.keyturn(*connect, "--vault", desk.vault)
    assert ("already pinned" in done.out, "vendor's links" in done.err) == (True, True)
    assert "has confirmed" not in done.out
    assert vault_in_use(desk) == desk.vault.as_uri()
    assert vault_in_use(desk, "--profile", "earlier") == "file:///earlier"
    assert "# my note" in desk.config.read_text()


def test_connect_to_a_store_that_no_agent_uses_saves_nothing(desk, no_variables):
    desk.refused("connect", "--store", desk.store.parent / "empty", "--yes", status=2)
    assert not desk.config.exists()


def test_status_without_a_view_says_that_it_knows_only_the_vault(desk):
    desk.put("policy", b'{"paused": true, "quorum": {"ReadWrite": 2}}')
    status = json.loads(desk.keyturn("status", "--output", "json").out)
    assert (status["alive"], status["paused"], len(status["warnings"])) == (False, True, 3)
    assert "NOT confirmed by an agent" in desk.keyturn("status").out
    assert "links" in desk.refused("pending", status=2)


def test_the_vendors_text_in_a_view_stays_text_and_a_name_cannot_pass_for_an_id(desk):
    wanted = desk.request
    desk.ask(parties.template("echo other", name="\x1b[2J"), name=wanted["cmdId"])
    commands = [
        views.listed(each, request=parties.b64(parties.canonical(each)))
        for each in (desk.request, wanted)
    ]
    views.save(desk.store, desk.appliance, views.view_of(desk.appliance, commands=commands))
    assert "<U+001B>[2J" in desk.keyturn("pending").out
    shown = desk.keyturn("approve", wanted["cmdId"], stdin="no\n", status=1).out
    assert ("echo hi" in shown, "echo other" in shown) == (True, False)
