"""What a real agent says of work that waits, and of being replaced."""

import json

from keyturn.agent.doctor import checks
from tests.support.parties import item, new_id
from tests.support.processes import wait_for


def diagnose(rig, **flags):
    given = {name.removeprefix("KEYTURN_").lower(): text for name, text in rig.env.items()}
    found = checks.examine(given | {"allow_unconfined": "1"} | flags)
    return [f"{each.level} {each.check}: {each.message}" for each in found]


def test_commands_are_counted_by_what_they_wait_for(rig, monkeypatch):
    agent = rig.start(KEYTURN_WORKERS="1")

    def counts():
        kinds = ("approval", "release", "policy", "start")
        return [agent.metric(f'keyturn_commands_waiting{{waiting_for="{k}"}}') for k in kinds]

    assert (counts(), agent.metric("keyturn_oldest_pending_work_seconds")) == ([0, 0, 0, 0], 0)
    rig.run("true")
    rig.set_policy(maxTier="ReadWrite")
    rig.plane.put(*(item(rig.request()) for _ in range(3)), item(rig.request(tier="Admin")))
    for _ in range(3):
        rig.submit(rig.marks.gate())
    wait_for(lambda: counts() == [3, 1, 1, 2], "the counts")

    listen = f"127.0.0.1:{agent.port}"
    assert diagnose(rig, listen=listen)[-1].startswith("ok running agent: ")
    monkeypatch.setattr(checks, "_STUCK_SECONDS", 0.001)
    assert diagnose(rig, listen=listen)[-1].startswith("fail running agent: ")

    rig.marks.open()
    wait_for(lambda: counts() == [3, 4, 1, 0], "the queue to empty")
    wait_for(lambda: agent.metric("keyturn_oldest_pending_work_seconds") == 0)


def test_an_agent_that_was_replaced_says_so_and_recovers(rig):
    agent = rig.start()
    (ours,) = rig.plane.logs
    current = new_id("appl")

    def name_the_current_appliance(call):
        if call.route != "/poll":
            return False
        reply = rig.plane.poll(json.loads(call.body))
        return call.reply(200, reply | {"currentApplianceId": current})

    rig.plane.meddle = name_the_current_appliance
    wait_for(lambda: agent.get("/readyz") == (503, "appliance: replaced\n"), "the agent to notice")
    wait_for(lambda: agent.metric("keyturn_appliance_replaced") == 1)
    assert any(f"use-appliance --appliance-id {ours}" in line for line in diagnose(rig))

    current = ours
    agent.wait_until_ready()
    assert not any(line.startswith("fail") for line in diagnose(rig))
