import socket

import pytest

from keyturn.errors import BadInput
from keyturn.server import run


@pytest.mark.parametrize("listen", ["8080", "127.0.0.1", "127.0.0.1:70000", "::1:80"])
def test_a_bad_address_is_named(listen):
    with pytest.raises(BadInput, match="--listen must be a host and a port"):
        run.bind(listen)


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(BadInput, match="in use"):
        run.bind(f"127.0.0.1:{taken.getsockname()[1]}")


@pytest.mark.parametrize("url", ["example.invalid", "https://example.invalid/?a"])
def test_a_bad_public_url_is_named(url):
    with pytest.raises(BadInput, match="--public-url: "):
        run.serve("127.0.0.1:0", None, None, url)


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        *(("--vendor-name", name) for name in (" ", "a\u202eb", "a" * 61)),
        ("--cli-source", "keyturn"),
        ("--cli-source", "http://example.invalid/keyturn.whl"),
        ("--cli-source", "git+https://token@example.invalid/keyturn"),
        ("--cli-source", "https://example.invalid/$(id).whl"),
    ],
)
def test_a_bad_setting_of_the_page_is_named(cli, flag, value):
    assert (
        f"{flag} must be" in cli("server", "run", "--listen", "nowhere", flag, value, status=2).err
    )


@pytest.mark.parametrize("setting", ["trusted_proxies", "metrics_listen"])
def test_a_bad_setting_is_named(setting, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setattr(run.logs, "configure", lambda: None)
    with pytest.raises(BadInput, match="--" + setting.replace("_", "-")):
        run.serve("127.0.0.1:0", None, None, None, **{setting: "*"})
