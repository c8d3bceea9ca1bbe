"""What an import says that it changes, before and after."""

from tests.support.parties import new_id
from tests.support.server import Install, status

SCRIPT = "# /// keyturn\n# ///\necho one\n"


def test_a_dry_run_shows_the_difference_and_changes_nothing(vendor, plane, ops):
    folder = vendor.write({"same.sh": SCRIPT, "edited.sh": SCRIPT, "plain.sh": "true\n"})
    vendor.run(folder, "--tier", "ReadOnly")
    ops("template", "retire", "--app-name", vendor.app, "--template", "same")
    vendor.write({"edited.sh": SCRIPT.replace("one", "two \x1b[2J"), "new.sh": SCRIPT})
    flags = (folder, "--tier", "Admin")
    reader = ("--vendor-token", plane.issue(read_only=True))

    shown = vendor.refusal(*flags, "--dry-run", *reader, status=0)
    for line in ("-echo one", "+echo two <U+001B>[2J", '+tier = "Admin"', "+++ new, version 1"):
        assert f"\n  | {line}\n" in shown
    assert "No grant would end." in shown
    assert "read-only" in vendor.refusal(*flags, *reader, status=1)

    foreseen, done = vendor.report(*flags, "--dry-run"), vendor.report(*flags)
    assert (foreseen["dryRun"], done["dryRun"]) == (True, False)
    for before, after in zip(foreseen["templates"], done["templates"], strict=True):
        assert bool(before.pop("diff")) == (before["name"] != "same")
        assert before.items() <= after.items()


def test_only_the_grants_that_count_today_are_said_to_end(vendor, plane):
    def granted(name, *, on=True, pinned=True, template="say", **terms):
        site = Install(plane, app=vendor.app, customer_name=name)
        request = site.create(template=template)
        grant_id = new_id("grant")
        grant = site.customer.grant(request, grantId=grant_id, **terms)
        site.consent(request, grant)
        site.push([site.appliance.command_approval(request, grant)])
        site.finish(request)
        site.poll(status=status([site.customer] * pinned, [grant_id] * on))
        return site

    folder = vendor.write({"say.sh": SCRIPT, "other.sh": SCRIPT})
    vendor.run(folder)
    granted("on-an-older-version")
    vendor.run(vendor.write({"say.sh": SCRIPT + "echo two\n"}))
    granted("acme", maxRuns=5)
    granted("revoked", on=False)
    granted("unpinned", pinned=False)
    granted("used-up", maxRuns=1)
    granted("on-another-template", template="other")
    plane.post(f"/installs/{granted('retired').id}/retire")
    assert vendor.report(folder, "--dry-run")["endedGrants"] == []

    vendor.write({"say.sh": SCRIPT + "echo three\n"})
    (ended,) = vendor.report(folder, "--dry-run")["endedGrants"]
    assert (ended["customerName"], ended["template"], ended["runsLeft"]) == ("acme", "say", 4)
    for flags, words in (["--dry-run"], "would end these"), ([], "has ended these"):
        table = vendor.run(folder, *flags).out.partition(words)[2]
        assert table.splitlines()[2].split()[:3] == ["acme", "say", ended["grantId"]]
