"""What pruning removes, and all that it must leave."""

import json
import threading
from contextlib import closing

import pytest

from keyturn.customer import asking, pruning
from keyturn.protocol.keys import SigningKey
from keyturn.protocol.log import Entry, open_entry
from keyturn.rules.checkpoint import write_checkpoint
from keyturn.rules.history import History
from keyturn.store import open_store
from keyturn.store.directory import DirectoryStore
from keyturn.vault import open_vault
from tests.support.agent import Rig
from tests.support.parties import Appliance, Output, digest_of, item, new_id, stamp, statement_of
from tests.support.processes import keyturn


def revoked(desk):
    """Begin a new request that is revoked, and return its entry's name."""
    desk.ask()
    desk.put(f"revoked/{desk.cmd_id}", b"revoked\n")
    return f"revoked/{desk.cmd_id}"


def rejected(desk, count=1):
    entries = []
    for _ in range(count):
        entries.append(revoked(desk))
        desk.appliance.command_approval(desk.request, desk.customer.reject(desk.request))
    desk.save_log()
    return entries


def decide_output(desk, output, decision):
    consent = desk.customer.release(desk.request, output.release_sha256, decision=decision)
    desk.appliance.output_approval(desk.request, output, consent)
    desk.save_log()


def pruned(desk, *flags):
    before = desk.trust()
    removed = json.loads(desk.keyturn("prune", "--output", "json", *flags).out)["removed"]
    names = [entry["name"].removeprefix("trust/") for entry in removed]
    assert before.keys() - desk.trust().keys() == set(names)
    return names


def save_checkpoint(desk):
    history = History()
    for entry in desk.appliance.entries:
        history.apply(open_entry(Entry.from_value(entry)))
    data = write_checkpoint(history, SigningKey(desk.appliance.key))
    DirectoryStore(desk.store).write(f"checkpoints/{desk.appliance.fingerprint[7:]}", data)


def give_identity(desk, appliance):
    (desk.vault / "identity").write_text(json.dumps({"privateKey": appliance.private_pem.decode()}))


def test_one_reject_clears_500_final_rejections(desk):
    rejected(desk, 500)
    save_checkpoint(desk)
    desk.ask()
    keyturn("reject", desk.link, "--yes")
    assert desk.trust().keys() == {"pins/mine", f"revoked/{desk.cmd_id}"}


@pytest.mark.parametrize("command", ["withhold", "grant", "revoke"])
def test_each_command_that_writes_to_the_vault_prunes(desk, command):
    (final,) = rejected(desk)
    desk.ask()
    desk.run()
    desk.keyturn(command, *([desk.cmd_id] if command == "revoke" else [desk.link, "--yes"]))
    assert final not in desk.trust()
    assert len(desk.trust()) == 2


def test_only_a_logged_refusal_makes_a_revocation_final(desk):
    final = rejected(desk)
    final.append(revoked(desk))
    decide_output(desk, desk.run(), "reject")
    revoked(desk)
    decide_output(desk, desk.run(), "approve")
    for step in (desk.run, desk.start, desk.save_log):
        revoked(desk)
        step()
    desk.put("revoked/notes", b"")
    assert pruned(desk) == sorted(final)


def test_one_appliances_rejection_is_not_anothers(desk):
    (entry,) = rejected(desk)
    first = desk.appliance
    desk.appliance = second = Appliance()
    desk.save_log()
    assert pruned(desk) == pruned(desk, "--appliance-key", second.fingerprint) == []
    give_identity(desk, second)
    assert pruned(desk) == []
    give_identity(desk, first)
    assert pruned(desk) == [entry]
    # Another log in which the same cmdId has run keeps the revocation, whichever is the agent's.
    desk.put(entry, b"revoked\n")
    desk.ask(cmdId=desk.cmd_id)
    desk.run()
    assert pruned(desk) == []


def test_another_agents_store_prunes_nothing(desk):
    rejected(desk)
    give_identity(desk, Appliance())
    assert "holds no log of the appliance" in desk.refused("prune")


@pytest.mark.parametrize("damage", ["gap", "changed", "rolled back", "no first", "unreadable"])
def test_a_damaged_log_prunes_nothing_and_fails_no_revocation(desk, damage):
    entries = rejected(desk, 3)
    if damage == "rolled back":
        save_checkpoint(desk)
    path = desk.log_file({"rolled back": 3, "no first": 0}.get(damage, 2))
    path.unlink()
    if damage == "changed":
        path.write_text("{}")
    if damage == "unreadable":
        path.mkdir()
    assert path.name in desk.refused("prune", status=2 if damage == "unreadable" else 1)
    assert desk.keyturn("revoke", new_id("cmd")).err == ""
    assert desk.trust().keys() > set(entries)


def test_a_forged_checkpoint_is_ignored(desk):
    rejected(desk)
    save_checkpoint(desk)
    desk.log_file(1).unlink()
    (path,) = (desk.store / "checkpoints").iterdir()
    path.write_bytes(path.read_bytes()[:-64] + bytes(64))
    assert pruned(desk) == []


def test_a_store_that_hangs_does_not_hold_up_a_revocation(desk, monkeypatch):
    rejected(desk)
    ended = threading.Event()
    monkeypatch.setattr(pruning, "_BRIEF_SECONDS", 0)
    monkeypatch.setattr(asking, "LONGEST_WAIT_SECONDS", 1)
    monkeypatch.setattr(DirectoryStore, "names", lambda *_: ended.wait() and ())
    try:
        said = desk.keyturn("revoke", new_id("cmd")).out
        assert ("Revoked" in said, "NOT confirmed" in said) == (True, True)
    finally:
        ended.set()


def test_on_s3_only_the_checkpoint_and_newer_entries_are_read(desk, seaweed, monkeypatch):
    seaweed.use(monkeypatch)
    s3_address = f"s3://{seaweed.bucket}/{new_id('store')}"
    entries = rejected(desk, 20)
    save_checkpoint(desk)
    entries += rejected(desk)
    own = desk.appliance
    desk.appliance = Appliance()
    desk.save_log()
    bucket = open_store(s3_address)
    for path in filter(lambda path: path.is_file(), desk.store.rglob("*")):
        bucket.write(str(path.relative_to(desk.store)), path.read_bytes())
    read = type(bucket).read
    reads = []
    monkeypatch.setattr(type(bucket), "read", lambda *call: reads.append(call) or read(*call))
    assert pruned(desk, "--store", s3_address) == []
    reads.clear()
    assert pruned(desk, "--store", s3_address, "--appliance-key", own.fingerprint) == sorted(
        entries
    )
    assert len(reads) < 10


def test_on_ssm_another_command_deletes_only_a_few(desk, moto, monkeypatch):
    moto.use(monkeypatch)
    monkeypatch.setattr(pruning, "_SSM_PAUSE_SECONDS", 0)
    monkeypatch.setattr(pruning, "_BRIEF_SECONDS", 100)
    vault = open_vault(f"ssm:///{new_id('vault')}")
    for entry in rejected(desk, 20):
        vault.write_trust(entry, b"revoked")
    desk.keyturn("revoke", new_id("cmd"), "--vault", vault.address)
    assert len(vault.read_trust()) == 20 + 1 - 15
    desk.keyturn("prune", "--vault", vault.address)
    assert len(vault.read_trust()) == 1


def granted(desk, *, is_revoked=False, **terms):
    """Start a command under a new grant. Return the names of its switch and its revocation."""
    desk.ask()
    grant = desk.customer.grant(desk.request, **terms)
    switch, revocation = (
        f"{kind}/{statement_of(grant)['grantId']}" for kind in ("grants", "revoked")
    )
    desk.put(switch, digest_of(grant).encode())
    if is_revoked:
        desk.put(revocation, b"revoked\n")
    desk.start(grant)
    return switch, revocation


def finish(desk, **fields):
    output = Output(desk.cmd_id)
    desk.appliance.output_integrity(desk.request, output, **fields)
    desk.save_log()
    return output


def test_a_used_up_grant_stays_until_its_commands_need_it_no_more(desk):
    switch, _ = granted(desk, maxRuns=1, level="FullyPreApprove")
    assert pruned(desk) == []
    output = finish(desk)
    save_checkpoint(desk)
    assert pruned(desk) == []
    decide_output(desk, output, "approve")
    assert pruned(desk) == [switch]


def test_an_expired_grant_goes_before_its_revocation_and_others_stay(desk):
    expired = granted(desk, is_revoked=True, expiresAt=stamp(days=-1))
    granted(desk)
    granted(desk, is_revoked=True)
    other_terms, _ = granted(desk, is_revoked=True, expiresAt=stamp(days=-1))
    desk.put(other_terms, b"0" * 64)
    desk.put(f"grants/{new_id('grant')}", b"0" * 64)
    desk.put(f"revoked/{new_id('grant')}", b"revoked\n")
    save_checkpoint(desk)
    assert pruned(desk) == list(expired)


def test_this_machines_clock_removes_no_revocation(desk):
    switch, _ = granted(desk, is_revoked=True, expiresAt=stamp(days=-1))
    finish(desk, loggedAt=stamp(days=-2))
    assert pruned(desk) == [switch]


def test_after_pruning_a_real_agent_still_runs_nothing_that_was_rejected(tmp_path):
    with closing(Rig(tmp_path)) as rig:
        agent = rig.start()
        request = rig.request(rig.marks.leave())
        rig.write(f"revoked/{request['cmdId']}")
        rig.plane.put(item(request, rig.customer.reject(request)))
        rig.logged("commandApproval", request)
        assert f"Removed trust/revoked/{request['cmdId']}" in keyturn("prune", env=rig.env).out
        rig.plane.put(item(request, rig.customer.approve(request), rig.grant(request)))
        rig.run("true")
        agent.stop()
        rig.start()
        rig.run("true")
        assert [entry["decision"] for entry in rig.statements(request=request)] == ["reject"]
        assert rig.marks.count() == 0
