"""The docs say only what is so."""

import re
from pathlib import Path

import pytest

from keyturn.agent.settings import Settings, load_settings
from keyturn.cli.agent import _SETTINGS
from tests.support import reference
from tests.support.agent import REQUIRED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_each_test_in_the_table_of_threats_exists():
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs/security.md").read_text())
    source = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert len(named) > 20
    assert [name for name in named if f"def {name}(" not in source] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_leads_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_command_line_reference_is_current():
    assert reference.PAGE.read_text() == reference.render(), "run `make format`"


def test_the_settings_page_has_every_setting_with_its_default():
    page = (ROOT / "docs/settings.md").read_text().partition("\n## ")[0]
    rows = re.findall(r"^\| (`KEYTURN_.*?) \| ?(.*?) ?\|", page, re.M)
    documented = {}
    for names, default in rows:
        documented |= dict.fromkeys(map(str.lower, re.findall(r"KEYTURN_(\w+)", names)), default)
    assert documented.keys() == Settings.model_fields.keys()
    # Saying a default, as the page or the help gives it, must change nothing.
    literal = {n: text.strip("`") for n, text in documented.items() if re.match(r"`\d", text)}
    helped = {name: default for name, _, _, default in _SETTINGS if default[:1].isdigit()}
    assert len(literal) > 5
    for defaults in (literal, helped):
        assert load_settings(REQUIRED | defaults) == load_settings(REQUIRED)


def test_each_command_and_flag_that_the_docs_show_exists():
    known = {path: {o for p in c.params for o in p.opts} for path, c in reference.commands()}
    shown = 0
    for page in PAGES:
        for block in re.findall(r"```sh\n(.*?)```", page.read_text().replace("\\\n", ""), re.S):
            for line in re.findall(r"^(keyturn [^#&|\n]*)", block, re.M):
                path = max((p for p in known if f"{line} ".startswith(f"{p} ")), key=len)
                unquoted = re.sub(r"'[^']*'|\"[^\"]*\"", "", line)
                assert set(re.findall(r" (--[a-z-]+)\b", unquoted)) <= known[path], line
                shown += 1
    assert shown > 20
