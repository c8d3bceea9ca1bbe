"""`keyturn head`."""

from keyturn.cli.audit_text import log_as_json, log_rows
from keyturn.cli.console import Format, OutputOption, say, say_json, say_table
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.settings import ProfileOption, StoreOption


def head(
    store: StoreOption = None, profile: ProfileOption = None, output: OutputOption = Format.TEXT
) -> None:
    """Show where each log in your store ends, to check the vendor's copy against."""
    from keyturn.customer.all_logs import newest_statements
    from keyturn.protocol.log import Head

    places = Places(profile, store_address=store)
    logs = [Head.at(newest) for newest in newest_statements(places.store)]
    if output is Format.JSON:
        say_json({"logs": [log_as_json(log) for log in logs]})
        return
    for log in logs:
        say_table(log_rows(log))
        say()
    say("Check the vendor's copy with `keyturn ops install audit verify` and:")
    for log in logs:
        say(f"  --appliance-key {log.signer} --head {log.digest}")
