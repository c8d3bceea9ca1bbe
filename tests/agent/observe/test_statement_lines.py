"""The agent's own log lines say what ran and on whose word, and never what it printed."""

import pytest

from keyturn.agent.observe import statement_lines
from tests.support.parties import item
from tests.support.processes import wait_for


def fields(line, names):
    return [line[name] for name in names.split()]


def test_each_line_names_the_command_and_who_consented_even_after_a_restart(rig):
    agent = rig.start()
    request, _ = rig.run("echo $VAR_WORD$VAR_WORD", values={"WORD": "hush"})
    assert rig.output(request)[0] == b"hushhush\n"
    assert agent.stop() == 0
    rig.plane.put(item(request, rig.release(request, approver="Bob")))
    restarted = rig.launch()

    (released,) = wait_for(lambda: restarted.events("logged outputApproval"))
    (approved,) = agent.events("logged commandApproval")
    (ran,) = agent.events("logged outputIntegrity")
    for seq, line in enumerate((approved, ran, released), 1):
        expected = [seq, request["cmdId"], "check", "probe", "ReadOnly"]
        assert fields(line, "seq cmd_id name template tier") == expected
    key = rig.customer.fingerprint
    assert fields(approved, "decision approver signer") == ["approve", "Opérations", key]
    assert fields(released, "decision approver signers") == ["approve", "Bob", [key]]
    assert fields(ran, "outcome exit_code truncated signer") == ["exited", 0, False, None]
    assert len(approved["basis"]) == 1
    assert "hush" not in agent.log() + restarted.log()


@pytest.mark.parametrize(("searched", "name"), [(1, "check"), (0, None)])
def test_a_forgotten_request_is_searched_for_only_so_far(lab, worker, monkeypatch, searched, name):
    lines = []
    monkeypatch.setattr(statement_lines.logger, "info", lambda _, **line: lines.append(line))
    monkeypatch.setattr(statement_lines, "_ENTRIES_SEARCHED", searched)
    monkeypatch.setattr("keyturn.audit.labels.REMEMBERED_COMMANDS", 1)
    request = lab.submit()
    worker.settle()
    lab.submit(name="later")
    worker.settle()
    lab.plane.put(item(request, lab.release(request)))
    worker.settle()
    assert lab.statement("outputApproval", request)
    assert fields(lines[-1], "cmd_id name tier") == [request["cmdId"], name, "ReadOnly"]
