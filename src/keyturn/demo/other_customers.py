"""More customers for `--keep`, each in another state, so that the console has a fleet to show."""

from keyturn.demo.local_system import LocalSystem
from keyturn.ops.client import VendorClient

_NAME = "disk-check"


def add_customers(system: LocalSystem) -> None:
    """Add three installs, and ask for one command wherever an agent has registered."""
    url = system.settings["KEYTURN_CONTROL_PLANE"]
    with VendorClient(url, system.settings["KEYTURN_VENDOR_TOKEN"], allow_http=False) as vendor:

        def start_agent(name: str) -> LocalSystem:
            install = vendor.create_install(app_name="shop", customer_name=name)
            customer = system.for_customer(name)
            customer.start_agent(install.install_id, install.install_token)
            return customer

        globex = start_agent("globex")
        initech = start_agent("initech")
        vendor.create_install(app_name="shop", customer_name="hooli")
        for name in ("globex", "initech"):
            _wait_for_report(system, vendor, name)
        initech.stop("agent")
        globex.run("connect --yes")
        for name in ("acme", "globex", "initech"):
            vendor.create_command(
                app_name="shop",
                customer_name=name,
                name=_NAME,
                template="disk-usage",
                reason="slow checkout",
            )
    globex.wait_for(lambda: _NAME in globex.run("pending"), "the agent to list the request")
    globex.run(f"approve {_NAME} --yes")
    system.say(f"  globex has approved {_NAME}, and has yet to release its output.")
    system.say("  initech has pinned no key. Its agent has stopped, and is silent in two minutes.")
    system.say("  hooli has not started its agent.")


def _wait_for_report(system: LocalSystem, vendor: VendorClient, name: str) -> None:
    system.wait_for(lambda: vendor.install("shop", name).status, f"the agent of {name}")
