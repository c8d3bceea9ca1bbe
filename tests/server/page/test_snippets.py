"""The page's own snippets, in bash."""

import itertools
import os
import re
import shlex
import subprocess
from types import SimpleNamespace

import pytest

from keyturn.customer.signing_key import open_key
from tests.support.kubectl_exec import path_with_exec
from tests.support.page import BLOCK, NASTY, NASTY_IN_A_TERMINAL, SIGN, bash, code_in, text_of
from tests.support.parties import (
    Output,
    canonical,
    digest_of,
    sha256,
    statement_of,
    variable,
)
from tests.support.processes import openssl, program

REFUSE = "yes\n" + SIGN


def output_of(reader, **streams):
    return reader.finish(Output(reader.request["cmdId"], **streams))


def with_program(reader, name, script):
    (path := reader.root / name).write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return {"PATH": f"{reader.root}{os.pathsep}{os.environ['PATH']}"}


def is_plain(shown):
    return re.fullmatch(r"[ -~\n\t]*", shown)


def test_an_approval_shows_hostile_text_and_signs_the_bytes_that_it_showed(reader):
    assert "<b>" not in code_in(reader.page(), "snippet-approve")
    name = NASTY.replace("\x1b", "")
    shown = reader.run("approve", f"Opérations {name}\na\tb\x1bc\\\nyes\n")
    assert f"   2 | # {NASTY_IN_A_TERMINAL}\n" in shown
    assert '\n  "AT":"</script><b>$(id)' in shown
    assert is_plain(shown)
    reader.post("approve", paste=shown)
    (signed,) = map(statement_of, reader.consents())
    assert signed["commandSha256"] == sha256(canonical(reader.request))
    assert (signed["approver"], signed["reason"]) == (f"Opérations {name}", "a b c\\")


def test_only_the_script_gets_numbered_lines_and_it_comes_last(reader):
    decoy = '\n   1 | true\n{"body":"true","dataAccess":[],"x":"\\'
    body = 'df\n\n\\c \\\\" %s \\x41 \\0101 ¢Ü\r\0\n' + decoy
    link = reader.link_to(
        body, description=decoy, sideEffects=["body", decoy], variables={"AT": variable()}
    )
    shown = reader.run("approve", page=reader.http.get(link).text)
    expected = body.replace("¢Ü\r\0", 'M-BM-"M-CM-^\\^M^@').split("\n")
    assert re.findall(r"(?m)^ *\d+ \| (.*)", shown) == expected
    assert f"{expected[-1]}\nThe statement" in shown
    assert f"Lines in the script above: {len(expected)}\nSign, and let" in shown
    assert '\n  "AT":"/var\\n"' in shown


def test_a_request_other_than_the_pages_is_neither_shown_nor_signed(reader):
    page = reader.page()
    for wrong, cause in (
        (page.replace(reader.link, reader.link_to("other")), "That is not the request"),
        (page.replace(sha256(canonical(reader.request)), "0" * 64), "MISMATCH"),
        (page.replace(reader.link, reader.link + "0"), "Cannot fetch the request"),
    ):
        shown = reader.run("approve", page=wrong, status=1)
        assert cause in shown
        assert " | " not in shown


@pytest.mark.parametrize("shell", [("bash", "--norc", "-i"), ("zsh", "-f", "-i")])
def test_a_failure_leaves_an_interactive_shell_open(reader, shell):
    typed = code_in(reader.page(), "snippet-approve") + "echo still $((6 * 7))\n"
    env = {"KEYTURN_KEY": str(reader.root / "absent"), "HISTFILE": os.devnull}
    shown = bash("-s", typed, env, shell=shell)
    assert f"| # {NASTY_IN_A_TERMINAL}" in shown
    assert "keyturn: Cannot read a private key" in shown
    assert "still 42" in shown


@pytest.mark.parametrize("version", ["LibreSSL 3.3.6", "OpenSSL 1.1.1w"])
def test_an_old_openssl_is_named(reader, version):
    path = with_program(reader, "openssl", f"echo {version}")
    assert "Put OpenSSL 3 first" in reader.run("approve", status=1, **path)


def test_nothing_is_printed_as_a_signature_unless_it_is_one(reader):
    assert "Nothing was signed" in reader.run("approve", "\n\nno\n", status=1)
    assert "Nothing was signed" in reader.run("approve", "", status=1)
    unsound = reader.run("approve", "Op\udce9rations\n\nyes\n")
    assert "not sound" in reader.post("approve", 400, paste=unsound)
    silent = f'[ "$1" = pkeyutl ] || exec {program("openssl")} "$@"'
    path = with_program(reader, "openssl", silent)
    assert "made no signature" in reader.run("approve", status=1, **path)


def test_whichever_call_of_openssl_fails_no_signature_is_printed(reader):
    calls, page = reader.root / "calls", reader.page()
    # Each call takes the first free number, which is safe within a pipeline too.
    failing = f"n=1; until mkdir {calls}$FAIL-$n 2>/dev/null; do n=$((n + 1)); done"
    failing += f'; [ $n = $FAIL ] && exit 1; exec {program("openssl")} "$@"'
    path = with_program(reader, "openssl", failing)
    reader.run("approve", page=page, FAIL="0", **path)
    for number in range(1, len(list(reader.root.glob("calls0-*"))) + 1):
        reader.run("approve", page=page, status=1, FAIL=str(number), **path)


def test_a_key_of_the_wrong_kind_is_named(reader):
    key = reader.root / "key.pem"
    key.write_bytes(reader.site.customer.pem)
    assert "Cannot read a private key" in reader.run("approve", status=1)
    openssl("genpkey -algorithm x25519 -out", key)
    assert "Is yours an Ed25519 key?" in reader.run("approve", status=1)
    assert "is not an Ed25519 key" in reader.run("rotate", "yes\n", status=1)
    pem = reader.site.customer.private_pem.decode()
    for name in ("approve", "rotate"):
        assert pem.split("\n")[1] not in reader.run(name, status=1, KEYTURN_KEY=pem)
    assert not list(reader.vault.iterdir())


def test_key_set_up_makes_the_command_lines_own_key_and_overwrites_nothing(reader):
    reader.report(pins=[])
    env = {"KEYTURN_KEY": "", "XDG_CONFIG_HOME": str(reader.root), "KEYTURN_KEY_PASSPHRASE": "a b"}
    reader.run("key", "yes\n", **env)
    path = reader.root / "keyturn/signing-key.pem"
    made, (pin,) = path.read_bytes(), (reader.vault / "trust/pins").iterdir()
    assert (b"ENCRYPTED" in made, path.stat().st_mode & 0o777) == (True, 0o600)
    assert pin.read_bytes() == open_key(str(path)).load(lambda: b"a b").public.pem
    assert "is pinned" in reader.run("key", "yes\n", **env)
    pin.write_text("another")
    assert "left as it is" in reader.run("key", "yes\n", status=1, **env)
    assert (path.read_bytes(), pin.read_text()) == (made, "another")
    inside = reader.vault / "key.pem"
    assert "could read" in reader.run("key", "yes\n", status=1, KEYTURN_KEY=str(inside))
    assert not inside.exists()


def test_no_spelling_of_a_path_puts_a_key_in_the_vault(reader):
    (link := reader.root / "link").symlink_to(reader.vault)
    reader.store.mkdir()
    for vault, key, cause in (
        (reader.vault, "link/new/key", "could read"),
        (link, f"{reader.vault.name}/key", "could read"),
        (reader.vault, "store/key", "could read"),
        (reader.vault, "absent/../link/key", "must be a plain path"),
    ):
        reader.report(pins=[], vault=vault.as_uri())
        snippet = f"cd {reader.root}\n" + code_in(reader.page(), "snippet-key")
        assert cause in bash(snippet, "yes\n", {"KEYTURN_KEY": key}, status=1)
    assert not list(reader.vault.iterdir())


def test_the_private_key_is_in_no_arguments_environment_or_temporary_file(reader):
    seen, temporary = reader.root / "seen", reader.root / "tmp"
    temporary.mkdir()
    spy = f'{{ echo "$@"; env; grep -r . {temporary}; }} >>{seen}; exec {program("openssl")} "$@"'
    reader.run(
        "approve", key="exported", TMPDIR=str(temporary), **with_program(reader, "openssl", spy)
    )
    assert "pkeyutl" in (text := seen.read_text(errors="replace"))
    assert reader.site.customer.private_pem.decode().split("\n")[1] not in text
    assert not list(temporary.iterdir())


def test_a_release_shows_the_output_safely_and_refuses_any_that_was_changed(reader):
    output = output_of(reader, stdout=NASTY.encode() + b"\n\0", stderr=b"oops", exit_code=3)
    shown = reader.run("release")
    assert f"stdout | {NASTY_IN_A_TERMINAL}\nstdout | ^@\nstderr | oops\n" in shown
    assert "The exit code was 3" in shown
    reader.post("release", paste=BLOCK.search(shown)[0])
    assert statement_of(reader.consents()[0])["releaseSha256"] == output.release_sha256
    for path in [path for path in reader.store.rglob("*") if path.is_file()]:
        whole = path.read_bytes()
        path.write_bytes(whole + b"x")
        refused = reader.run("release", status=1)
        assert "MISMATCH" in refused
        assert "oopsx" not in refused
        assert "Sign, and" not in refused
        path.write_bytes(whole)


def test_a_release_says_when_it_did_not_show_all(reader):
    output_of(reader, stdout=b"x" * (2**20 + 1), stderr=b"x" * 2**20)
    sizes, warning = reader.run("release").partition("\nThe exit code")[0].splitlines()[-2:]
    assert sizes == f"Bytes of output: {2**20 + 1} in stdout, {2**20} in stderr"
    assert re.fullmatch("NOT SHOWN, yet released too: the rest of /.*/stdout", warning)


@pytest.mark.parametrize("step", ["reject", "withhold"])
def test_a_refusal_revokes_even_without_a_key(reader, step):
    if step == "withhold":
        output_of(reader)
    reader.run(step, REFUSE, status=1, KEYTURN_KEY=str(reader.root / "absent"))
    assert (reader.vault / "trust/revoked" / reader.request["cmdId"]).exists()
    shown = reader.run(step, REFUSE)
    assert "It is written there" in shown
    reader.post(step, paste=shown)
    assert statement_of(reader.consents()[0])["decision"] == "reject"


def test_a_write_that_fails_is_never_said_to_hold(reader):
    (reader.vault / "trust").write_text("in the way")
    shown = reader.run("reject", REFUSE)
    assert ("NOT revoked" in shown, "It is written" in shown) == (True, False)
    assert "is pinned" not in reader.run("rotate", "yes\n", status=1)
    reader.site.complete(reader.request)
    assert "it is not on" in reader.run("grant", page=reader.post("terms", 200), status=1)


def test_long_patterns_are_pasted_apart_and_the_snippet_stays_short(reader):
    reader.site.complete(reader.request)
    page = reader.post("terms", 200, **{"var.AT": (pattern := "a'$(id)" * 500)})
    snippet = code_in(page, "snippet-grant")
    assert snippet.count("\n") <= 60
    assert "No patterns" in bash(snippet, env=reader.env, status=1)
    reader.post("grant", paste=bash(code_in(page, "patterns") + snippet, env=reader.env))
    assert pattern in text_of(reader.page())


def test_a_grant_allows_only_this_runs_values_and_is_switched_on(reader):
    reader.site.complete(reader.request)
    page = reader.post("terms", 200, level="FullyPreApprove", runs="7", days="2")
    reader.post("grant", paste=(shown := reader.run("grant", page=page)))
    assert f"| # {NASTY_IN_A_TERMINAL}" in shown
    assert "Lines in the script above: 2\nSign, and" in shown
    assert is_plain(shown)
    again = reader.site.create(template=reader.site.id, vars={"AT": NASTY})
    (envelope,) = reader.site.item(again)["consents"]
    grant = statement_of(envelope)
    assert (grant["level"], grant["maxRuns"]) == ("FullyPreApprove", 7)
    assert grant["templateSha256"] == sha256(canonical(again["template"]))
    switch = reader.vault / "trust/grants" / grant["grantId"]
    assert switch.read_text().strip() == digest_of(envelope)
    assert shlex.split(code_in(page, "line-grant"))[-1] == f"AT={grant['constraints']['AT']}"
    bash(code_in(reader.page(), "plain-revoke-1"))
    assert not switch.exists()


def test_the_kubernetes_snippets_with_the_real_kubectl(reader, kube):
    vault = kube.new_vault()
    namespace = vault.split("/")[2]
    reader.addresses = {"vault": vault, "store": "file:///var/lib/keyturn/store"}
    (temporary := reader.root / "tmp").mkdir()
    path = path_with_exec(reader.root, vault, reader.store)
    reader.env = kube.env | {"PATH": path, "HOME": str(reader.root), "TMPDIR": str(temporary)}

    def trust():
        return kube.kubectl("-n", namespace, "get", "secret", "keyturn-trust", "-o", "yaml")

    reader.report(pins=[])
    pinned = re.search(r"(sha256:\w+) is pinned as (key-\w+)", reader.run("key", "yes\n"))
    assert f"pins.{pinned[2]}:" in trust()
    reader.report(pins=[SimpleNamespace(fingerprint=pinned[1])])
    reader.post("approve", paste=reader.run("approve"))
    output = output_of(reader, stdout=b"from the pod")
    assert f"--store {vault} " in code_in(reader.page(), "full-release")
    faults = reader.root / "faults"
    faults.write_text("head -c 5\n" * 4)
    assert "payloads was cut short, or changed" in reader.run("release", status=1)
    faults.write_text("tr 0-9a-f 1-9a-f0\n" * 4)
    assert "MISMATCH" in reader.run("release", status=1)
    faults.write_text("head -c 5\n" * 3)
    reader.post("release", paste=(shown := reader.run("release")))
    assert "| from the pod" in shown
    execs = (reader.root / "execs").read_text().splitlines()
    assert {line.split(" -n ")[0] for line in execs} == {"--context x"}
    reader.run("withhold", REFUSE)
    assert f"revoked.{reader.request['cmdId']}:" in trust()
    reader.site.release(reader.request, output)
    reader.post("grant", paste=reader.run("grant", page=reader.post("terms", 200)))
    assert "grants.grant-" in trust()
    bash(code_in(reader.page(), "plain-revoke-1"), env=reader.env)
    assert "grants.grant-" not in trust()
    assert not list(temporary.iterdir())


VAULTS = [
    {"vault": "file:///var/lib/keyturn/vault"},
    {"vault": "ssm:///keyturn/shop-acme"},
    {"vault": "ssm:///keyturn/shop-acme", "vaultRegion": "ap-southeast-2"},
    {"vault": "k8s://keyturn/keyturn"},
    {"vault": "k8s://keyturn/keyturn", "vaultContext": "production"},
]
STORES = [
    {"store": "file:///store"},
    {"store": "file:///var/lib/keyturn/store"},
    {"store": "s3://bucket/shop-acme", "storeRegion": "ap-southeast-2"},
]


def test_every_snippet_is_short_clean_and_made_for_its_own_vault(reader):
    snippets = set()

    def collect(page_of, *names):
        for vault, store in itertools.product(VAULTS, STORES):
            reader.report(**vault, **store)
            page, kinds = page_of(), vault["vault"] + store["store"]
            for snippet in (code_in(page, f"snippet-{name}") for name in names):
                assert snippet.count("\n") <= 60
                assert not re.search(r"\t|![^=]|<<<|^.{101}|[^ -~\n]", snippet, re.M)
                assert ("kubectl" in snippet) == ("k8s:" in kinds)
                assert ("ssm" in snippet) == ("ssm:" in kinds)
                snippets.add("".join(snippet.splitlines(keepends=True)[1:-1]))

    collect(reader.page, "rotate", "approve", "reject")
    output = output_of(reader)
    collect(reader.page, "release", "withhold")
    reader.site.release(reader.request, output)
    collect(lambda: reader.post("terms", 200), "grant")
    paths = [reader.root / f"snippet-{number}" for number in range(len(snippets))]
    for path, snippet in zip(paths, snippets, strict=True):
        path.write_text(snippet)
    checked = subprocess.run([program("shellcheck"), "-s", "bash", *paths], capture_output=True)
    assert checked.returncode == 0, checked.stdout.decode()
