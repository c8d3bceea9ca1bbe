"""The fleet, the lists and asking, on both databases."""

import re

import pytest
import structlog.testing
from sqlalchemy import Engine, event

from keyturn.server.commands import views, waits
from keyturn.server.console import overview
from tests.support.console import Visitor, fields_of, words_of
from tests.support.parties import Appliance, statement_of, template, variable
from tests.support.server import ControlPlane, Install, status


def customers_in(reply):
    return re.findall(r'<td class="main"><a href="[^"]*"><bdi>(.*?)</bdi>', reply.text)


def pinned(plane, app, name):
    site = Install(plane, app, name)
    site.poll(status=status([site.customer]))
    return site


@pytest.fixture
def probe(plane, app):
    variables = {"PORT": variable("[0-9]+"), "TEXT": variable(default="a\r\nb")}
    plane.post("/templates", {"appName": app, "templates": [template(variables=variables)]})
    return f"/ask?app={app}&template=probe"


def test_an_empty_console_says_what_to_do_first(tmp_path):
    with ControlPlane(tmp_path) as plane:
        visitor = Visitor.signed_in(plane)
        assert "keyturn ops install create" in visitor.read("/")
        assert "keyturn ops template import" in visitor.read("/templates")
        assert "No one has been asked" in visitor.read("/commands")


def test_the_fleet_puts_problems_first_and_counts_them(plane, visitor, app, monkeypatch):
    fine, gone, rebuilt, silent = (pinned(plane, app, name) for name in ("a", "g", "r", "s"))
    Install(plane, app, "Keyless").poll(status=status() | {"version": "0.1.0"})
    plane.post("/installs", {"appName": app, "customerName": "new"}, 201)
    plane.post(f"/installs/{gone.id}/retire")
    stranded = rebuilt.create()
    rebuilt.push(appliance=Appliance(rebuilt.id))
    for _ in range(3):
        fine.create()
    silent.fall_silent()

    def shown(**query):
        return customers_in(visitor.get("/", app=app, **query))

    assert shown() == ["s", "r", "Keyless", "a", "new"]
    groups = ("waiting", "silent", "unpinned", "rekeyed", "unregistered", "retired")
    expected = [["r", "a"], ["s"], ["Keyless"], ["r"], ["new"], ["g"]]
    assert [shown(show=group) for group in groups] == expected
    assert shown(q="keyL") == shown(version="0.1.0") == ["Keyless"]
    page = visitor.read("/", app=app)
    assert "5 Installs 2 With open commands 1 Silent 1 No key pinned 1 Key changed" in page
    assert f"Waits on you {rebuilt.view(stranded)['wait']['reasons'][0]}" in page
    assert "and 2 more" in page

    monkeypatch.setattr(overview, "PAGE_ROWS", 3)
    monkeypatch.setattr(overview, "OPEN_COUNTED", 2)
    assert shown(page=2) == shown(page=99) == ["a", "new"]
    assert re.search("and at least 1 more.*4 to 5 of 5", visitor.read("/", app=app, page=2))
    assert "has been silent since" in visitor.read(f"/installs/{silent.id}")
    assert "took another's place" in visitor.read(f"/installs/{rebuilt.id}")
    assert "It was retired" in visitor.read(f"/installs/{gone.id}")
    assert "has not registered" in visitor.read(f"/installs/{app}-new")


@pytest.mark.parametrize("few_installs", [0, 50])
def test_commands_are_filtered_and_paged(plane, visitor, app, monkeypatch, few_installs):
    monkeypatch.setattr(views, "_FEW_INSTALLS", few_installs)
    a, b = Install(plane, app, "a"), Install(plane, app, "b")
    a.cancel(a.create(name="one"))
    b.start(b.create(name="one"))
    a.create(name="two")
    Install(plane, customer_name=app).create(name="one")

    def shown(**query):
        found = re.findall(r"(one|two) ad-hoc (\w+)", visitor.read("/commands", app=app, **query))
        return [" ".join(each) for each in found]

    assert shown() == ["two a", "one b", "one a"]
    assert shown(state="unfinished") == ["two a", "one b"]
    assert shown(name="one", state="Cancelled") == shown(name="one", customer="a") == ["one a"]
    assert shown(customer="a", state="Executing") == []
    monkeypatch.setattr(overview, "PAGE_ROWS", 1)
    after = re.search(r"after=(\d+)", visitor.get("/commands", app=app, state="unfinished").text)
    assert shown(state="unfinished", after=after[1]) == ["one b"]


def test_a_bad_address_gets_a_page(visitor):
    for path, code in {
        "/?page=0": 400,
        "/?q=%00%ff&app=%00": 200,
        "/commands?after=99999999999999999999": 400,
        "/commands?customer=%00&name=%00": 200,
        "/commands/%00": 404,
        "/installs/%00": 404,
        "/by-name?app=%00&name=%00": 404,
        "/ask?app=%00&template=%00": 404,
        "/ask": 400,
    }.items():
        assert "Sign out" in visitor.read(path, code)


def test_asking_all_twice_asks_each_once(plane, visitor, app, probe):
    ready, keyless, gone = (
        pinned(plane, app, "ready"),
        Install(plane, app, "z"),
        Install(plane, app),
    )
    keyless.poll(status=status())
    plane.post(f"/installs/{gone.id}/retire")
    plane.post("/installs", {"appName": app, "customerName": "new"}, 201)
    form = visitor.ask_form(app, "probe") | {"who": "all", "var.PORT": "80", "seconds": "3600"}
    form |= {"var.TEXT": "a\r\nb", "reason": "slow"}
    with structlog.testing.capture_logs() as lines:
        first, again = visitor.post(probe, form), visitor.post(probe, form)

    commands = plane.get("/commands", appName=app)["items"]
    logged = [(line["cmd_id"], line["by"]) for line in lines if line["event"] == "command created"]
    assert sorted(logged) == sorted((each["cmdId"], "on-call") for each in commands)
    assert "already had" not in words_of(first)
    assert "2 customers already had this request" in words_of(again)
    for reply, heading in ((first, "Asked 2 customers"), (again, "Already asked")):
        assert re.search(f"{heading}.*Not asked 1 new.*not registered", words_of(reply))
        assert waits.NO_KEY_PINNED.replace("`", "") in words_of(reply)
        link = re.search(f'id="link-{ready.id}"[^>]*>(.*?)<', reply.text)[1]
        request = plane.http.get(f"{link}/request").json()
        assert (request["installId"], request["reason"]) == (ready.id, "slow")
        assert request["vars"] == {"PORT": "80", "TEXT": "a\r\nb"}

    ready.links[request["cmdId"]] = link
    ready.consent(request, ready.customer.approve(request))
    page = visitor.read("/by-name", app=app, name=form["name"])
    assert "0 of 2 released. 1 waits on the customer. 1 waits on the agent." in page


def test_a_form_with_a_fault_comes_back_as_typed_and_asks_no_one(plane, visitor, app, probe):
    Install(plane, app, "a")
    form = visitor.ask_form(app, "probe") | {"customer": "a", "var.PORT": "80", "reason": '"why"'}
    for fault, code, words in [
        ({"var.PORT": "http"}, 400, "PORT: the value does not match"),
        ({"customer": []}, 400, "No customer is chosen"),
        ({"name": ""}, 400, "Cannot make the request: name"),
        ({"sha256": "0" * 64}, 409, "The template has changed"),
    ]:
        reply = visitor.post(probe, form | fault)
        assert words in words_of(reply, code)
        assert fields_of(reply)["reason"] == '"why"'
    plane.post(f"/templates/probe/retire?appName={app}")
    assert "is retired" in words_of(visitor.post(probe, form), 409)
    assert "1 retired template" in visitor.read("/templates", app=app)
    assert plane.get("/commands", appName=app)["items"] == []


def test_a_link_and_a_cancel_are_the_apis_own(plane, visitor, site):
    request = site.create()
    page = f"/commands/{request['cmdId']}"
    unchanged = {"If-None-Match": visitor.get(page).headers["etag"]}
    assert visitor.get(page, unchanged).status_code == 304
    with structlog.testing.capture_logs() as lines:
        link = re.search('id="link"[^>]*>(.*?)<', visitor.post(f"{page}/links").text)[1]
        assert visitor.post(f"{page}/cancel").headers["location"] == page
    events = [(line["event"], line["by"]) for line in lines if "by" in line]
    assert events == [("link added", "on-call"), ("command cancelled", "on-call")]
    for each in (link, site.links[request["cmdId"]]):
        assert plane.http.get(f"{each}/command").json()["record"]["state"] == "Cancelled"
    assert "It was cancelled" in words_of(visitor.get(page, unchanged))
    assert visitor.get(f"{page}/record").json() == site.record(request)


def test_a_read_only_session_is_shown_no_form_that_it_cannot_use(plane, visitor, app, probe):
    site = Install(plane, app)
    waiting, closed = site.create(), site.create()
    site.start(closed)
    site.finish(closed)
    site.cancel(closed)
    reader = Visitor.signed_in(plane, plane.issue(read_only=True))
    for path in (probe, f"/commands/{waiting['cmdId']}", f"/commands/{closed['cmdId']}"):
        assert visitor.get(path).text.count('method="post"') > 1
        assert re.findall('method="post" action="(.*?)"', reader.get(path).text) == ["/sign-out"]
    reopen = f"/commands/{closed['cmdId']}/want-output"
    assert (reader.post(reopen).status_code, site.view(closed)["closed"]) == (409, True)
    assert (visitor.post(reopen).status_code, site.view(closed)["closed"]) == (303, False)


def test_more_rows_take_no_more_queries(plane, visitor, app):
    def add_customer():
        site = Install(plane, app)
        request = site.create(name="same")
        grant = site.customer.grant(request, level="FullyPreApprove")
        site.consent(request, grant)
        site.push([site.appliance.command_approval(request, grant)])
        site.finish(request)
        site.poll(status=status([site.customer], [statement_of(grant)["grantId"]]))

    def count_queries(path, **query):
        queries = []

        def note(_connection, _cursor, statement, *_):
            # Not those of the chores, which run meanwhile.
            if statement.startswith("SELECT") and "DISTINCT" not in statement:
                queries.append(any(table in statement for table in ("commands", "consents")))

        event.listen(Engine, "before_cursor_execute", note)
        try:
            assert "The customer has signed" in visitor.read(path, app=app, **query)
        finally:
            event.remove(Engine, "before_cursor_execute", note)
        return sum(queries)

    counts = []
    for _ in range(2):
        add_customer()
        counts.append([count_queries(path, name="same") for path in ("/", "/commands", "/by-name")])
    assert counts[0] == counts[1]
