"""Turning a permit into the job that the runner gets."""

from collections.abc import Mapping

from keyturn.agent.execute.credentials import Minted
from keyturn.protocol.interpreter import read_interpreter
from keyturn.protocol.policy import ANYWHERE
from keyturn.rules.permit import Permit
from keyturn.runner.client.connection import Job

_PROXY_VARIABLES = ("HTTPS_PROXY", "HTTP_PROXY", "NO_PROXY")


def make_job(
    permit: Permit, minted: Minted, command_env: Mapping[str, str], *, obeys_interpreter_line: bool
) -> Job:
    """Put together a command's script, variables, credentials and network list.

    `command_env` holds those of the agent's variables that the customer gives to commands.
    """
    command = permit.request.command
    template = command.template
    values = {f"VAR_{name}": value for name, value in command.vars.items()}
    env = {**command_env, **values, **minted.env}

    interpreter = read_interpreter(template.body)
    words: tuple[str, ...] = ()
    # An older runner refuses a job with an interpreter, and plain bash needs none.
    if interpreter and (obeys_interpreter_line or not interpreter.is_plain_bash):
        words = (interpreter.program, *interpreter.arguments)
        env |= interpreter.variables

    reach = permit.policy.reach(template.tier)
    return Job(
        template.body.encode(),
        env,
        minted.files,
        template.timeout_seconds,
        interpreter=words,
        network=None if reach == ANYWHERE else (*reach, *minted.destinations),
        # Never from `env`, where the script's first line could name a proxy of the vendor's.
        proxy_env={
            name: value for name, value in command_env.items() if name.upper() in _PROXY_VARIABLES
        },
    )
