"""`keyturn ops install`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from keyturn.cli.console import (
    Format,
    OutputOption,
    YesOption,
    at_terminal,
    confirm,
    group,
    note,
    say,
    say_json,
    say_table,
)
from keyturn.cli.ops import options
from keyturn.cli.ops.connect import Connect, connected
from keyturn.cli.ops.new_app import noting_a_new_app
from keyturn.cli.tables import say_list
from keyturn.errors import BadInput

if TYPE_CHECKING:
    from keyturn.protocol.vendor import InstallDetail, InstallView

app = group("One customer's install of one app.")

_COLUMNS = {
    "INSTALL": "installId",
    "APP": "appName",
    "CUSTOMER": "customerName",
    "LAST POLL": "lastPollAt",
    "VERSION": "version",
    "KEY": "fingerprint",
    "KEY CHANGED": "keyChangedAt",
    "PINS": "pinnedKeys",
    "SILENT SINCE": "silentSince",
}


@app.command()
@connected
def create(
    connect: Connect,
    app_name: options.AppOption,
    customer_name: options.CustomerOption,
    agent_image: Annotated[
        str | None,
        typer.Option(envvar="KEYTURN_AGENT_IMAGE", metavar="IMAGE", help="For the commands shown."),
    ] = None,
    runner_image: Annotated[
        str | None, typer.Option(envvar="KEYTURN_RUNNER_IMAGE", metavar="IMAGE", help="Likewise.")
    ] = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Make an install, and print the commands that start its agent."""
    from keyturn.ops import install_scripts

    images = (
        install_scripts.image("--agent-image", agent_image, install_scripts.AGENT_IMAGE),
        install_scripts.image("--runner-image", runner_image, install_scripts.RUNNER_IMAGE),
    )
    client = connect()
    with noting_a_new_app(client, app_name):
        install = client.create_install(app_name=app_name, customer_name=customer_name)
    helm = install_scripts.helm(install, *images)
    stack = install_scripts.cloud_formation(install, *images)
    if output is Format.JSON:
        scripts = {"helm": "\n".join(helm), "cloudFormation": "\n".join(stack)}
        say_json(install.model_dump() | scripts)
        return
    say(f"Created {install.install_id}. Keep its token safe: it cannot be shown again.")
    _say_step(
        "The customer sets these, which `keyturn agent run` needs:",
        install_scripts.settings(install),
    )
    _say_step("Then, on Kubernetes. Commands may look in APP_NAMESPACE:", helm)
    _say_step("Or on ECS, with their own VPC_ID and SUBNET_IDS (commas between):", stack)
    say()
    say("The stack goes in the shell's AWS region, which its outputs then name. An account that")
    say("has never used ECS first needs a service-linked role: see docs/ecs.md.")
    say("Both need a copy of Keyturn's source. Nothing runs until the customer pins a key.")
    if not (agent_image and runner_image):
        note("Fill in AGENT_IMAGE and RUNNER_IMAGE. Next time, see --agent-image in --help.")
    if not install.control_plane.startswith("https://"):
        note("The chart and the stack need an https:// address. See the server's --public-url.")


def _say_step(heading: str, lines: list[str]) -> None:
    for line in ["", heading, "", *(f"  {line}" for line in lines)]:
        say(line)


@app.command()
@connected
def rotate_token(
    connect: Connect,
    app_name: options.AppOption,
    customer_name: options.CustomerOption,
    overlap: Annotated[
        str, typer.Option(metavar="DURATION", help="How long the old one works. After a leak, 0.")
    ] = "7d",
    output: OutputOption = Format.TEXT,
) -> None:
    """Print a new install token. The old one works on while the customer swaps it."""
    seconds = int(options.overlap_of(overlap).total_seconds())
    client = connect()
    install = client.install(app_name, customer_name)
    rotated = client.rotate_token(install.install_id, overlap_seconds=seconds)
    if output is Format.JSON:
        say_json(rotated.model_dump())
        return
    say(rotated.install_token)
    end = f"stop working by {rotated.model_dump()['earlierTokensEndBy']}" if seconds else "are void"
    note(f"Send it to the customer: it cannot be shown again. Earlier tokens {end}.")
    note("An agent finds it in its token's file or Secret. Otherwise, as on ECS, restart it.")


@app.command()
@connected
def use_appliance(
    connect: Connect,
    app_name: options.AppOption,
    customer_name: options.CustomerOption,
    appliance_id: Annotated[
        str, typer.Option(metavar="ID", help="From `keyturn ops install show`.")
    ],
    output: OutputOption = Format.TEXT,
) -> None:
    """Make an earlier appliance the current one again, so that new commands go to it."""
    client = connect()
    install_id = client.install(app_name, customer_name).install_id
    install = client.use_appliance(install_id, appliance_id=appliance_id.strip())
    if output is Format.JSON:
        say_json(install.model_dump())
        return
    last_poll = install.model_dump()["lastPollAt"] or "never"
    say(f"New commands now go to {install.appliance_id}. Its last poll: {last_poll}.")
    note("A command names its appliance for good. Create again those that were for the other one.")


@app.command()
@connected
def retire(
    connect: Connect,
    app_name: options.AppOption,
    customer_name: options.CustomerOption,
    yes: YesOption = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """End an install's token, and close its open commands. Its log, records and output stay."""
    client = connect()
    install_id = client.install(app_name, customer_name).install_id
    if at_terminal():
        confirm(f"Retire {install_id}? Its agent's token then stops working.", yes=yes)
    install = client.retire_install(install_id)
    if output is Format.JSON:
        say_json(install.model_dump())
        return
    say(f"{install_id} is retired. Its log, its records and the output that is here stay.")
    note("Its agent is not removed: the customer does that. `install restore` brings it back.")


@app.command()
@connected
def restore(
    connect: Connect,
    app_name: options.AppOption,
    customer_name: options.CustomerOption,
    output: OutputOption = Format.TEXT,
) -> None:
    """Bring a retired install back, and print its new token."""
    client = connect()
    restored = client.restore_install(client.install(app_name, customer_name).install_id)
    if output is Format.JSON:
        say_json(restored.model_dump())
        return
    say(restored.install_token)
    note("Send it to the customer: it cannot be shown again. Earlier tokens stay void.")


@app.command("list")
@connected
def list_installs(
    connect: Connect,
    app_name: options.AnyAppOption = None,
    customer_name: options.AnyCustomerOption = None,
    silent: Annotated[
        bool, typer.Option("--silent", help="Only those whose agent has fallen silent.")
    ] = False,
    retired: Annotated[
        bool, typer.Option("--retired", help="The retired ones, in the place of the others.")
    ] = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """List installs."""
    installs = [
        install
        for install in connect().installs(app_name, customer_name)
        if bool(install.retired_at) == retired and (not silent or _is_silent(install))
    ]
    say_list("installs", installs, _COLUMNS, output)
    if output is Format.TEXT and any(install.key_changed_at for install in installs):
        note("A changed key is a rebuilt agent, or a stolen token. Check it with the customer.")


@app.command()
@connected
def show(
    connect: Connect,
    app_name: options.AppOption,
    customer_name: options.CustomerOption,
    output: OutputOption = Format.TEXT,
) -> None:
    """Show an install's keys, and what its agent last reported."""
    install = connect().install(app_name, customer_name)
    if output is Format.JSON:
        say_json(install.model_dump())
        return
    say_table(_rows(install))
    if polling := _replaced_but_polling(install):
        note(f"The replaced appliance {polling} has polled more recently than the current one.")
        note("If the customer confirms that it is their agent, send new commands to it with:")
        note(f"  keyturn ops install use-appliance ... --appliance-id {polling}")


def _is_silent(install: "InstallView") -> bool:
    if "silent_since" not in install.model_fields_set:
        raise BadInput("the control plane is too old to say who is silent. See LAST POLL.")
    return install.silent_since is not None


def _replaced_but_polling(install: "InstallDetail") -> str | None:
    """Return the earlier appliance, if any, that has been heard from since the current one."""
    heard = {
        each.appliance_id: each.last_poll_at or each.registered_at for each in install.appliances
    }
    latest = max(heard, key=heard.__getitem__, default=None)
    return None if latest == install.appliance_id else latest


def _rows(install: "InstallDetail") -> Iterator[tuple[str, object]]:
    yield "Install", f"{install.install_id} ({install.app_name} at {install.customer_name})"
    if install.retired_at:
        yield "Retired", install.model_dump()["retiredAt"]
    yield "Appliance", install.appliance_id or "none: the agent has not registered yet"
    if install.appliance_id:
        yield "opsCmdPubKey", install.ops_cmd_pub_key
        yield "Fingerprint", install.fingerprint
        if install.key_changed_at:
            yield "Key changed", install.model_dump()["keyChangedAt"]
        last_poll = install.model_dump()["lastPollAt"] or "never"
        yield "Last poll", last_poll + (", so the agent is SILENT" if install.silent_since else "")
    status = install.status
    if status:
        yield "Version", status.version
        yield "Vault", status.whole_vault
        yield "Store", status.whole_store
        pins = [f"{pin.fingerprint} ({pin.name})" for pin in status.pins]
        yield from (("Pinned key", pin) for pin in pins or ["none, so nothing can be approved"])
        yield from (("Grant", grant_id) for grant_id in status.grants)
    for earlier in install.appliances[1:]:
        yield "Earlier key", f"{earlier.fingerprint} ({earlier.appliance_id})"
