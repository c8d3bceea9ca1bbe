"""python -m tests.support.reference: write docs/cli.md from the commands themselves."""

from pathlib import Path

import typer

from keyturn.cli.main import app

PAGE = Path(__file__).parents[2] / "docs/cli.md"
_INTRODUCTION = """\
# Command line

`make format` writes this page from the code. The exit status is 0 when done, 1 when refused or a
check failed, and 2 when used wrongly or something could not be reached. Every `ops` flag also works
in camelCase, such as `--appName`.
"""
_SHARED = {
    "keyturn agent": "the [agent's settings](settings.md)",
    "keyturn ops": "`--control-plane`, `--vendor-token` and `--allow-http` [too](vendor.md)",
}


def commands(command=None, path="keyturn"):
    """Each command that does something, by its full name."""
    command = command or typer.main.get_command(app)
    if not hasattr(command, "commands") or command.invoke_without_command:
        yield path, command
    for name, below in getattr(command, "commands", {}).items():
        yield from commands(below, f"{path} {name}")


def _is_shared(path, parameter):
    if path.startswith("keyturn agent"):
        return parameter.name != "output"
    return getattr(parameter, "rich_help_panel", None) == "Settings"


def _row(parameter):
    is_flag = parameter.opts[0].startswith("-")
    name = parameter.opts[0] if is_flag else parameter.metavar
    default = getattr(parameter.default, "value", parameter.default)
    default = "required" if parameter.required else f"`{default}`" if default else ""
    variable = f"`{parameter.envvar}`" if parameter.envvar else ""
    return f"| `{name}` | {variable} | {default} | {(parameter.help or '').replace('|', '/')} |"


def render():
    lines = [_INTRODUCTION]
    for path, command in commands():
        lines += [f"## {path}", "", " ".join(command.help.split())]
        own = [parameter for parameter in command.params if not _is_shared(path, parameter)]
        if len(own) < len(command.params):
            lines.append(f"It takes {_SHARED[' '.join(path.split()[:2])]}.")
        if own:
            lines += ["", "| | Variable | Default | |", "|---|---|---|---|", *map(_row, own)]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(render())
