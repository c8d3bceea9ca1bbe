"""Putting the agent's parts together. Nothing here starts a thread or waits."""

from dataclasses import dataclass
from functools import partial

from keyturn.agent.clock import Clock
from keyturn.agent.controls import Controls
from keyturn.agent.decide.agenda import Agenda
from keyturn.agent.decide.cycle import Cycle
from keyturn.agent.decide.release_check import ReleaseCheck
from keyturn.agent.decide.releases import Releases
from keyturn.agent.decide.results import Results
from keyturn.agent.decide.starts import Starts
from keyturn.agent.decide.trust_entries import TrustEntries
from keyturn.agent.decide.trust_reader import TrustReader
from keyturn.agent.execute.capture import OutputStore
from keyturn.agent.execute.credentials import Credentials
from keyturn.agent.execute.pool import Pool
from keyturn.agent.execute.run_notes import RunNotes
from keyturn.agent.identity import Identity
from keyturn.agent.log.chain import Log
from keyturn.agent.log.checkpoints import Checkpoints
from keyturn.agent.log.heartbeat import Heartbeat, HeartbeatMonitor
from keyturn.agent.log.seals import Seals
from keyturn.agent.observe import metrics
from keyturn.agent.observe.findings import Findings
from keyturn.agent.observe.health import Health
from keyturn.agent.observe.statement_lines import StatementLines
from keyturn.agent.retention import Retention
from keyturn.agent.settings import Settings
from keyturn.agent.uplink.control_plane import ControlPlane
from keyturn.agent.uplink.handover import Handover
from keyturn.agent.uplink.inbox import Inbox
from keyturn.agent.uplink.mirror import Mirror
from keyturn.agent.uplink.poller import Poller
from keyturn.agent.view.commands import OpenCommands
from keyturn.agent.view.contents import Contents
from keyturn.agent.view.writer import ViewWriter
from keyturn.protocol.log import Logged
from keyturn.protocol.output import LOCAL_BUCKET
from keyturn.protocol.statements import LogStatement
from keyturn.runner.client.connection import Runner
from keyturn.store import Store
from keyturn.vault import Vault


@dataclass(frozen=True)
class Outside:
    """Everything beyond the agent's own process."""

    vault: Vault
    store: Store
    control_plane: ControlPlane
    runner: Runner
    clock: Clock


@dataclass(frozen=True)
class Parts:
    """The parts that the agent's threads call."""

    cycle: Cycle
    log: Log
    inbox: Inbox
    starts: Starts
    pool: Pool
    findings: Findings
    poller: Poller
    mirror: Mirror
    handover: Handover
    heartbeat: Heartbeat
    checkpoints: Checkpoints
    retention: Retention
    view_writer: ViewWriter
    store_is_local: bool


def assemble(
    settings: Settings, identity: Identity, outside: Outside, health: Health, controls: Controls
) -> Parts:
    """Make each part, and hand it the others that it needs."""
    store = outside.store
    clock = outside.clock

    log = Log(store, identity.key, settings.install_id)
    seals = Seals(log, identity.sealing_secret)
    checkpoints = Checkpoints(store, log, identity.key)

    output_store = OutputStore(store, settings.control_plane, settings.max_output)
    credentials = Credentials(settings)
    pool = Pool(
        outside.runner,
        credentials,
        output_store,
        RunNotes(store, identity.key),
        settings.workers,
        settings.variables_for_commands(),
        clock,
        health,
        controls,
    )

    inbox = Inbox()
    mirror = Mirror(outside.control_plane, log)
    handover = Handover(outside.control_plane, store, seals, clock, controls.wake)

    findings = Findings(outside.vault.address, store.address, credentials.kinds())
    retention = Retention(store, log, clock, settings.retention_days)

    metrics.OLDEST_WORK.set_function(partial(findings.age_of_backlog, clock))
    for what in metrics.WAITING_FOR:
        metrics.COMMANDS_WAITING.labels(what).set_function(partial(findings.count_waiting, what))

    # A checkpoint replaces `log.history`, so it is looked up at each call.
    statement_lines = StatementLines(log.read, lambda cmd_id: log.history.find(cmd_id))

    def on_entry(logged: Logged[LogStatement]) -> None:
        statement = logged.statement
        statement_lines.remember(logged)
        if statement.worker == log.worker:
            statement_lines.note(logged)
            retention.note_statement(statement)

    log.subscribe(on_entry)

    trust_entries = TrustEntries(outside.vault, clock, settings.interval)
    trust_reader = TrustReader(
        trust_entries, log, clock, credentials.allowed_tiers, pool.network_problem
    )
    starts = Starts(inbox, log, trust_reader, pool, clock)
    cycle = Cycle(
        inbox=inbox,
        agenda=Agenda(log, clock),
        log=log,
        checkpoints=checkpoints,
        seals=seals,
        trust_reader=trust_reader,
        starts=starts,
        results=Results(log, seals, pool, output_store, HeartbeatMonitor(store, clock), clock),
        releases=Releases(
            log, seals, trust_reader, ReleaseCheck(store, clock), retention, handover
        ),
        pool=pool,
        handover=handover,
        findings=findings,
        clock=clock,
        controls=controls,
    )
    contents = Contents(
        settings,
        outside.vault.address,
        identity.key.public,
        credentials.allowed_tiers,
        OpenCommands(inbox, log, retention),
        inbox,
        log,
        pool,
        health,
        clock,
    )
    return Parts(
        cycle=cycle,
        log=log,
        inbox=inbox,
        starts=starts,
        pool=pool,
        findings=findings,
        poller=Poller(outside.control_plane, inbox, log, mirror, clock, settings.interval),
        mirror=mirror,
        handover=handover,
        heartbeat=Heartbeat(store, log),
        checkpoints=checkpoints,
        retention=retention,
        view_writer=ViewWriter(store, identity.key, contents, findings, clock, controls),
        store_is_local=store.bucket == LOCAL_BUCKET,
    )
