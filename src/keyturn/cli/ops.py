from keyturn.cli.console import group

app = group()
