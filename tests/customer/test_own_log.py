"""What reading the log costs, in calls to the store, and that a link's hint decides nothing."""

import threading

import pytest

from keyturn.store.directory import DirectoryStore
from tests.support.parties import Appliance, Output, new_id


@pytest.fixture
def calls(monkeypatch):
    seen = {"names": [], "read": []}
    for method, arguments in seen.items():
        real = getattr(DirectoryStore, method)

        def spy(store, name, *rest, real=real, arguments=arguments):
            arguments.append(name)
            return real(store, name, *rest)

        monkeypatch.setattr(DirectoryStore, method, spy)
    return seen


def others_run(desk, count):
    request = desk.request
    for _ in range(count):
        desk.ask()
        desk.appliance.command_approval(desk.request, desk.customer.approve(desk.request))
    desk.request, desk.cmd_id = request, request["cmdId"]
    desk.save_log()


def test_an_old_release_is_found_with_no_listing_though_the_link_omits_it(desk, calls):
    output = desk.run()
    desk.record = {"entries": desk.appliance.entries[:2]}
    consent = desk.customer.release(desk.request, output.release_sha256)
    desk.appliance.output_approval(desk.request, output, consent)
    others_run(desk, 20)
    assert "already released" in desk.refused("release", desk.link, "--yes")
    assert (calls["names"], len(calls["read"])) == ([], 4)


@pytest.mark.parametrize("seq", [1, 2, 3, 4, 5, 9], ids="seq-{}".format)
def test_whatever_entry_the_link_points_at_the_first_result_is_released(desk, seq):
    others_run(desk, 1)
    output = desk.run(b"first\n")
    desk.appliance.output_integrity(desk.request, Output(desk.cmd_id, b"late\n"))
    others_run(desk, 1)
    liar = Appliance()
    for _ in range(seq):
        liar.command_approval(desk.request, desk.customer.approve(desk.request))
    desk.record = {"entries": [desk.appliance.entries[0], liar.entries[seq]]}
    assert "| first" in desk.keyturn("release", desk.link, "--yes").out
    assert desk.signed()["releaseSha256"] == output.release_sha256


def test_grants_lists_once_and_reads_side_by_side(desk, calls, monkeypatch):
    others_run(desk, 6)
    desk.put(f"grants/{new_id('grant')}", b"0" * 64)
    together, read = threading.Barrier(2, timeout=30), DirectoryStore.read

    def in_pairs(store, name, limit):
        if not name.endswith("000.json"):
            together.wait()
        return read(store, name, limit)

    monkeypatch.setattr(DirectoryStore, "read", in_pairs)
    assert "warning" not in desk.keyturn("grants").err
    assert (calls["names"], len(calls["read"])) == (["view/", "log/"], 7)
