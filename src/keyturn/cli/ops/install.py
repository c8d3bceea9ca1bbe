"""`keyturn ops install`."""

import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING

from keyturn.cli.console import Format, OutputOption, group, say, say_json, say_table
from keyturn.cli.ops import options
from keyturn.cli.ops.tables import say_list

if TYPE_CHECKING:
    from keyturn.protocol.vendor import InstallDetail

app = group("One customer's install of one app.")

_COLUMNS = {
    "INSTALL": "installId",
    "APP": "appName",
    "CUSTOMER": "customerName",
    "LAST POLL": "lastPollAt",
    "KEY": "fingerprint",
}


@app.command()
def create(
    app_name: options.AppOption,
    customer_name: options.CustomerOption,
    output: OutputOption = Format.TEXT,
    url: options.ControlPlaneOption = None,
    token: options.TokenOption = None,
    allow_http: options.AllowHttpOption = False,
) -> None:
    """Make an install, and print its agent's settings."""
    with options.connect(url, token, allow_http) as control_plane:
        install = control_plane.create_install(app_name=app_name, customer_name=customer_name)
    if output is Format.JSON:
        say_json(install.model_dump())
        return
    say(f"Created {install.install_id}. The customer starts `keyturn agent run` with:")
    say()
    say(f"  export KEYTURN_CONTROL_PLANE={shlex.quote(install.control_plane)}")
    say(f"  export KEYTURN_INSTALL_ID={install.install_id}")
    say(f"  export KEYTURN_INSTALL_TOKEN={shlex.quote(install.install_token)}")
    say()
    say("Keep the token safe: it cannot be shown again.")


@app.command("list")
def list_installs(
    app_name: options.AnyAppOption = None,
    customer_name: options.AnyCustomerOption = None,
    output: OutputOption = Format.TEXT,
    url: options.ControlPlaneOption = None,
    token: options.TokenOption = None,
    allow_http: options.AllowHttpOption = False,
) -> None:
    """List installs."""
    with options.connect(url, token, allow_http) as control_plane:
        say_list("installs", control_plane.installs(app_name, customer_name), _COLUMNS, output)


@app.command()
def show(
    app_name: options.AppOption,
    customer_name: options.CustomerOption,
    output: OutputOption = Format.TEXT,
    url: options.ControlPlaneOption = None,
    token: options.TokenOption = None,
    allow_http: options.AllowHttpOption = False,
) -> None:
    """Show an install's keys, and what its agent last reported."""
    with options.connect(url, token, allow_http) as control_plane:
        install = control_plane.install(app_name, customer_name)
    if output is Format.JSON:
        say_json(install.model_dump())
    else:
        say_table(_rows(install))


def _rows(install: "InstallDetail") -> Iterator[tuple[str, object]]:
    yield "Install", f"{install.install_id} ({install.app_name} at {install.customer_name})"
    yield "Appliance", install.appliance_id or "none: the agent has not registered yet"
    if install.appliance_id:
        yield "opsCmdPubKey", install.ops_cmd_pub_key
        yield "Fingerprint", install.fingerprint
        yield "Last poll", install.model_dump()["lastPollAt"] or "never"
    if status := install.status:
        yield from [("Version", status.version), ("Vault", status.vault), ("Store", status.store)]
        pins = [f"{pin.fingerprint} ({pin.name})" for pin in status.pins]
        yield from (("Pinned key", pin) for pin in pins or ["none, so nothing can be approved"])
        yield from (("Grant", grant_id) for grant_id in status.grants)
    for earlier in install.appliances[1:]:
        yield "Earlier key", f"{earlier.fingerprint} ({earlier.appliance_id})"
