import json
import re
from email.utils import formatdate
from pathlib import Path
from time import time

import pytest

from keyturn.agent.doctor import checks
from keyturn.runner.client.connection import Confinement, Runner
from keyturn.vault import VaultUnavailable
from keyturn.vault.directory import DirectoryVault
from tests.support.canned import canned
from tests.support.certificates import OldAuthority
from tests.support.loopback import serving
from tests.support.processes import keyturn
from tests.support.stepped import Lab


@pytest.fixture
def examine(rig):
    def findings(**flags):
        given = {name.removeprefix("KEYTURN_").lower(): text for name, text in rig.env.items()}
        found = checks.examine(given | {"allow_unconfined": "1"} | flags)
        return [f"{each.level} {each.check}: {each.message}" for each in found]

    return findings


def files_in(rig):
    return {path: path.read_bytes() for path in rig.root.rglob("*") if path.is_file()}


def test_a_sound_install_passes_and_nothing_is_changed(rig):
    before = files_in(rig)
    env = rig.env | {"KEYTURN_ALLOW_UNCONFINED": "1"}
    done = keyturn("agent", "doctor", "--output", "json", env=env)
    report = json.loads(done.out)
    assert (report["ok"], done.err, files_in(rig)) == (True, "", before)
    assert [*dict.fromkeys(finding["check"] for finding in report["findings"])] == [
        *("settings", "vault", "trust", "store", "control plane", "clock", "confinement", "tiers"),
        *("network", "redaction"),
    ]


def test_a_bad_setting_is_a_failed_check(rig):
    done = keyturn("agent", "doctor", "--workers", "0", env=rig.env, status=1)
    assert done.out.startswith("[FAIL] settings: KEYTURN_WORKERS")


def test_it_warns_only_if_the_agent_can_write_trust(examine, monkeypatch):
    def deny(*_):
        raise VaultUnavailable("denied")

    assert any(line.startswith("warn trust: the agent can write trust/") for line in examine())
    monkeypatch.setattr(DirectoryVault, "write_trust", deny)
    assert not any("can write trust/" in line for line in examine())


def test_it_says_what_each_tier_gets_and_which_are_refused(rig, examine, moto, monkeypatch):
    def tiers(**flags):
        return [line for line in examine(**flags) if " tiers: " in line]

    assert tiers()[0].startswith("warn tiers: no tier has credentials, so a tier's label restricts")
    for name, value in moto.env.items():
        monkeypatch.setenv(name, value)
    rig.write("policy", b'{"maxTier": "ReadWrite", "quorum": {"ReadWrite": 2}}')
    role = "arn:aws:iam::123456789012:role/reader"
    assert tiers(aws_roles=f"ReadOnly={role},Admin={role}") == [
        f"ok tiers: ReadOnly gets the AWS role {role}, whose rights were not checked",
        "ok tiers: ReadWrite is refused, since it has no role or ServiceAccount",
        "ok tiers: Admin is refused, since the policy's maxTier is ReadWrite",
        "ok tiers: signatures needed: 1 for ReadOnly, 2 for ReadWrite, 1 for Admin. Keys pinned: 1",
    ]


def test_every_fault_is_found_in_one_go(rig, examine):
    Lab(rig.root).worker().settle()
    rig.entry_paths()[0].write_bytes(b"")
    rig.write("pins/first", b"key.pem")
    rig.write("policy", b'{"pause": true}')
    report = "\n".join(examine(install_token="wrong", runner=str(rig.root / "no.sock")))
    for words in (
        "warn trust: no key is pinned",
        "warn trust: trust/pins/first cannot be used: a file's name",
        "fail trust: trust/policy cannot be used: pause",
        "fail store: the log is broken at log/",
        f"fail control plane: {rig.plane.url} answered 401: unknown token. Check KEYTURN_",
        "fail confinement: cannot reach the runner",
    ):
        assert words in report


@pytest.mark.parametrize(("seconds", "level"), [(0, "ok"), (-120, "warn"), (17 * 60, "fail")])
def test_the_clock_is_compared_with_the_control_planes(rig, examine, seconds, level):
    def shift(call):
        call.date_time_string = lambda: formatdate(time() + seconds, usegmt=True)

    rig.plane.meddle = shift
    assert any(line.startswith(f"{level} clock: ") for line in examine())


@pytest.mark.parametrize(("allowed", "level"), [("0", "fail"), ("1", "warn")])
def test_a_host_that_cannot_confine_is_named(examine, monkeypatch, allowed, level):
    monkeypatch.setattr(Runner, "describe", lambda _: Confinement(False, False, None))
    assert any(ln.startswith(f"{level} confinement") for ln in examine(allow_unconfined=allowed))


def test_a_failure_of_tls_is_shown_with_its_reason(examine, tmp_path, monkeypatch):
    authority = OldAuthority()
    (tmp_path / "ca.pem").write_bytes(authority.pem)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    with serving(canned(authority.server_tls(tmp_path, days=-1))) as server:
        report = "\n".join(examine(control_plane=server.url))
    assert re.search("fail control plane: .*TLS failed .*certificate has expired", report)


def test_an_identity_under_the_accounts_default_key_is_a_warning(examine, monkeypatch):
    monkeypatch.setattr(checks, "open_vault", lambda *_: DirectoryVault(Path("/dev/null/none")))
    monkeypatch.setattr(DirectoryVault, "read_identity", lambda _: None)
    warned = "warn vault: KEYTURN_KMS_KEY is not set"
    assert warned in "\n".join(examine(vault="ssm:///keyturn"))
    assert warned not in "\n".join(examine(vault="ssm:///keyturn", kms_key="alias/own"))


def test_what_a_check_logs_stays_out_of_the_json(rig):
    env = rig.env | {"KEYTURN_ALLOW_UNCONFINED": "1", "KEYTURN_SERVICE_ACCOUNTS": "ReadOnly=a/b"}
    done = keyturn("agent", "doctor", "--output", "json", env=env, status=1, fork=True)
    found = {each["check"]: each["message"] for each in json.loads(done.out)["findings"]}
    assert "no Kubernetes cluster is set up" in found["kubernetes"]
