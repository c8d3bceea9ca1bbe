"""Starting the agent, and stopping it on SIGTERM."""

import queue
import signal
import threading
from contextlib import closing

import structlog

from keyturn import __version__, files, logs
from keyturn.agent.backoff import keep_trying
from keyturn.agent.clock import Clock
from keyturn.agent.control_plane import ControlPlane
from keyturn.agent.health import Health
from keyturn.agent.identity import Identity, load_or_mint
from keyturn.agent.listener import Listener
from keyturn.agent.loops import Loops
from keyturn.agent.parts import Outside, assemble
from keyturn.agent.settings import Settings
from keyturn.errors import BadInput, Unavailable
from keyturn.runner.client import Runner
from keyturn.runner.linux import make_undumpable
from keyturn.store import open_store
from keyturn.vault import open_vault

logger = structlog.get_logger()


def run(settings: Settings) -> None:
    """Return after SIGTERM or SIGINT. Raises BadInput for what no waiting can mend."""
    logs.configure()
    make_undumpable()
    vault, store = open_vault(settings.vault), open_store(settings.store)
    control_plane, health = ControlPlane(settings), Health()
    listener = Listener(settings.listen_address, health)
    with closing(open_runner(settings)) as runner:
        _check_confinement(runner, settings)
        health.spawn("listener", listener.serve)
        logger.info(
            "starting",
            version=__version__,
            install_id=settings.install_id,
            vault=vault.address,
            store=store.address,
            port=listener.server_address[1],
        )
        _Daemon(settings, Outside(vault, store, control_plane, runner, Clock()), health).run()


def open_runner(settings: Settings) -> Runner:
    places = (
        *map(files.path_in_address, (settings.vault, settings.store)),
        settings.install_token_file,
    )
    # A customer or a vendor on the same machine keeps a key or a database in the last two.
    hidden = [*filter(None, places), files.config_dir(), files.state_dir()]
    if settings.runner:
        return Runner.at(settings.runner, hidden)
    return Runner.child(hidden, settings.caps)


def _check_confinement(runner: Runner, settings: Settings) -> None:
    """A runner in a container of its own is confined by that, and may start later."""
    if settings.runner:
        return
    confinement = runner.describe()
    if confinement.own_uid or confinement.landlock:
        return
    if not settings.allow_unconfined:
        raise BadInput(
            "this host cannot confine commands, so one could read the agent's key. Run the agent "
            "as root or on Linux with Landlock, or accept that with KEYTURN_ALLOW_UNCONFINED=1."
        )
    logger.warning("commands run unconfined: they can read the vault and the store")


class _Daemon:
    def __init__(self, settings: Settings, outside: Outside, health: Health) -> None:
        self._settings = settings
        self._outside = outside
        self._health = health

    def run(self) -> None:
        # A signal handler may take no lock, so this thread does nothing but wait for one.
        events: queue.SimpleQueue[str | BaseException] = queue.SimpleQueue()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: events.put("signal"))

        def work() -> None:
            try:
                self._work()
                events.put("done")
            except BaseException as error:  # noqa: BLE001 - raised again in the main thread
                events.put(error)

        threading.Thread(target=work, name="decide", daemon=True).start()
        while (event := events.get()) != "done":
            if isinstance(event, BaseException):
                raise event
            logger.info("stopping", grace_seconds=self._settings.shutdown_grace)
            self._health.stopping.set()
            self._health.wake.set()

    def _work(self) -> None:
        settings, outside = self._settings, self._outside
        try:
            identity = keep_trying(self._identity, give_up=self._health.stopping)
        except Unavailable:
            return
        parts = assemble(settings, identity, outside, self._health)
        loops = Loops(parts, outside.store, self._health, settings.interval)
        loops.decide_until(self._health.stopping.is_set)
        loops.wind_up(settings.shutdown_grace)

    def _identity(self) -> Identity:
        with self._health.tracking("identity"):
            return load_or_mint(self._outside.vault)
