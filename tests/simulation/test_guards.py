"""The simulation fails an agent that lacks a guard."""

from collections import Counter
from dataclasses import replace

import pytest

from keyturn.agent.decide import releases, starts, trust_reader
from keyturn.agent.decide.trust_entries import TrustEntries
from keyturn.agent.disk_space import DiskSpace
from keyturn.agent.uplink.poller import Poller
from keyturn.rules import decide, history, trust
from tests.simulation import outside
from tests.simulation.scenario import Scenario
from tests.simulation.world import World

PLAIN = Scenario()
LONG_VAULT = Scenario(past_vault_entries=40, entries_per_call=4)
SMALL_DISK = Scenario(small_disk=True)
REPLACED = Scenario(replaced=True)


class Everyone(frozenset):
    def __contains__(self, _):
        return True


def without_the_create_only_write(patch):
    patch.setattr(outside.Store, "_take", lambda s, name, data: not s._world.put(name, data))


def without_the_pin_check(patch):
    patch.setattr(
        trust_reader, "read_trust", lambda e: replace(trust.read_trust(e), pinned=Everyone())
    )


def without_the_run_count(patch):
    patch.setattr(history, "Counter", type("Forgetful", (Counter,), {"update": lambda *_: None}))


def without_the_fresh_read(patch):
    read = TrustEntries._read_whole
    patch.setattr(TrustEntries, "_read_whole", lambda self: bool(self.entries) or read(self))


def without_the_read_before_a_start(patch):
    patch.setattr(trust_reader.TrustReader, "for_action", lambda self, ids: self.cached())


def without_the_release_check(patch):
    patch.setattr(decide, "check_for_release", lambda *_: None)


def without_the_check_before_a_hand_over(patch):
    def has_output(offer, situation):
        progress = situation.history.find(offer.cmd_id)
        return progress and progress.integrity_seq

    patch.setattr(releases, "may_hand_over", has_output)


def without_reading_the_ids_that_the_last_reading_left_out(patch):
    patch.setattr(TrustEntries, "were_just_read", lambda *_: True)


def without_reading_the_grants_behind_an_act(patch):
    patch.setattr(trust_reader, "ids_behind", lambda cmd_id, basis: {cmd_id})


def without_reading_the_grants_behind_a_start(patch):
    patch.setattr(starts, "ids_behind", lambda cmd_id, basis: {cmd_id})


def without_the_check_before_a_release_is_tried_again(patch):
    patch.setattr(releases.Releases, "may_retry", lambda *_: True)


def without_the_check_for_room_before_a_start(patch):
    patch.setattr(DiskSpace, "has_room_for_a_command", True)


def without_the_room_that_output_leaves_for_the_log(patch):
    patch.setattr(DiskSpace, "free_for_output", property(lambda space: space.free))
    # The check before a start stays as it was.
    has_room = property(lambda space: space.free > space.total * 3 // 16)
    patch.setattr(DiskSpace, "has_room_for_a_command", has_room)


def without_the_check_of_the_appliance(patch):
    def as_the_appliance_addressed(offer, situation):
        addressed = offer.request.command.appliance_id
        return decide.decide_command(offer, replace(situation, appliance_id=addressed))

    patch.setattr(starts, "decide_command", as_the_appliance_addressed)


def without_the_report_of_being_replaced(patch):
    never = property(lambda _: None, lambda *_: None)
    patch.setattr(Poller, "replaced_by", never, raising=False)


GUARDS = [
    (without_the_create_only_write, PLAIN, "evidence lost"),
    (without_the_pin_check, PLAIN, "commandApproval for cmd-"),
    (without_the_run_count, PLAIN, "passed its maxRuns"),
    (without_the_fresh_read, PLAIN, "trust read"),
    (without_the_read_before_a_start, PLAIN, "trust read"),
    (without_the_release_check, PLAIN, "outputApproval for cmd-"),
    (without_the_check_before_a_hand_over, PLAIN, "left without a release"),
    (without_reading_the_ids_that_the_last_reading_left_out, LONG_VAULT, "trust read too long ago"),
    (without_reading_the_grants_behind_an_act, LONG_VAULT, "trust read too long ago"),
    (without_reading_the_grants_behind_a_start, LONG_VAULT, "trust read after its approval"),
    (without_the_check_before_a_release_is_tried_again, LONG_VAULT, "outputApproval rests on"),
    (without_the_check_for_room_before_a_start, SMALL_DISK, "no room to record it"),
    (without_the_room_that_output_leaves_for_the_log, SMALL_DISK, "no room for its own log"),
    (without_the_check_of_the_appliance, REPLACED, "for another appliance"),
    (without_the_report_of_being_replaced, REPLACED, "told that the current appliance"),
]
# Seeds that are known to notice, and come late in the search. A stale one costs only time.
TRY_FIRST = {
    without_the_check_before_a_release_is_tried_again: 76,
    without_the_room_that_output_leaves_for_the_log: 19,
}


@pytest.mark.parametrize(
    ("switch_off", "scenario", "words"), GUARDS, ids=[guard[0].__name__ for guard in GUARDS]
)
def test_the_simulation_notices_a_guard_that_is_switched_off(
    monkeypatch, switch_off, scenario, words
):
    switch_off(monkeypatch)
    seeds = sorted(range(200), key=lambda seed: seed != TRY_FIRST.get(switch_off))
    assert any(words in (World(seed, scenario).run() or "") for seed in seeds)
