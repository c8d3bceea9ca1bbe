"""The `keyturn` command through its real entry point, in the test's own process."""

import io
import sys
from types import SimpleNamespace

import pytest

from keyturn.cli.main import main


@pytest.fixture
def cli(capsysbinary):
    """Runs one command and checks its exit status. `stdin` is text or a stream."""

    def run(*arguments, stdin="", status=0):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "argv", ["keyturn", *map(str, arguments)])
            patch.setattr(sys, "stdin", io.StringIO(stdin) if isinstance(stdin, str) else stdin)
            # Typer replaces it.
            patch.setattr(sys, "excepthook", sys.excepthook)
            with pytest.raises(SystemExit) as ended:
                main()
        stdout, stderr = capsysbinary.readouterr()
        out, err = stdout.decode(errors="replace"), stderr.decode(errors="replace")
        assert ended.value.code == status, out + err
        return SimpleNamespace(stdout=stdout, stderr=stderr, out=out, err=err)

    return run
