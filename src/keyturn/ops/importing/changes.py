"""What an import changes at the control plane, found only by reading from it."""

import difflib
import json
from dataclasses import dataclass
from functools import cached_property

from keyturn.ops.client import VendorClient
from keyturn.protocol.request import Template
from keyturn.protocol.vendor import AgentStatus, GrantView, InstallView, TemplateDetail


@dataclass(frozen=True)
class EndedGrant:
    """A grant that counts today, on a version that the import replaces."""

    customer_name: str
    grant: GrantView


@dataclass(frozen=True)
class Change:
    """One template of an import, beside its newest version at the control plane."""

    template: Template
    version: int
    """The version that it has after the import."""
    changed: bool
    """Whether the import makes a version, or brings a retired template back."""
    diff: str = ""
    ended_grants: tuple[EndedGrant, ...] = ()


def compare(client: VendorClient, app_name: str, templates: list[Template]) -> list[Change]:
    """Return what importing each template would change."""
    newest = {each.name: each for each in client.templates(app_name)}
    customers = _Customers(client, app_name)
    changes = []
    for template in templates:
        current = newest.get(template.name)
        if current is None:
            changes.append(Change(template, version=1, changed=True, diff=_diff(None, template)))
        elif current.template_sha256 == template.sha256():
            changes.append(Change(template, current.version, changed=bool(current.retired_at)))
        else:
            detail = client.template(app_name, template.name)
            diff = _diff(detail, template)
            changes.append(
                Change(template, detail.version + 1, True, diff, customers.grants(detail))
            )
    return changes


class _Customers:
    """An app's installs and their agents' reports, each fetched once and only if needed."""

    def __init__(self, client: VendorClient, app_name: str) -> None:
        self._client = client
        self._app_name = app_name
        self._statuses: dict[str, AgentStatus | None] = {}

    def grants(self, detail: TemplateDetail) -> tuple[EndedGrant, ...]:
        """Return the grants that count for a template's newest version, by customer.

        The control plane has already left out those that have expired.
        """
        counting = {}
        for grant in detail.pre_approvals:
            if grant.template_sha256 != detail.template_sha256 or grant.runs_left == 0:
                continue
            install = self._installs.get(grant.install_id)
            if install and not install.retired_at and self._is_switched_on(grant, install):
                name = install.customer_name
                counting[name, grant.grant_id] = EndedGrant(name, grant)
        return tuple(counting[key] for key in sorted(counting))

    @cached_property
    def _installs(self) -> dict[str, InstallView]:
        return {each.install_id: each for each in self._client.installs(self._app_name, None)}

    def _is_switched_on(self, grant: GrantView, install: InstallView) -> bool:
        """Go by the agent's last report. Until there is one, any grant may be on."""
        name = install.customer_name
        if name not in self._statuses:
            self._statuses[name] = self._client.install(self._app_name, name).status
        status = self._statuses[name]
        if status is None:
            return True
        is_pinned = any(pin.fingerprint == grant.signer for pin in status.pins)
        return is_pinned and grant.grant_id in status.grants


def _diff(current: TemplateDetail | None, new: Template) -> str:
    """Return a unified diff of the scripts, and then one of the settings that differ.

    A script's text does not show the settings that came from `--tier`.
    """
    old_label = f"{new.name}, version {current.version}" if current else "nothing"
    new_label = f"{new.name}, version {current.version + 1 if current else 1}"
    old_script = _script_lines(current.template) if current else []
    lines = list(
        difflib.unified_diff(old_script, _script_lines(new), old_label, new_label, lineterm="")
    )
    if current:
        lines += difflib.unified_diff(
            _settings_lines(current.template),
            _settings_lines(new),
            f"{old_label}, settings",
            f"{new_label}, settings",
            n=0,
            lineterm="",
        )
    return "".join(f"{line}\n" for line in lines)


def _script_lines(template: Template) -> list[str]:
    *lines, last = template.body.split("\n")
    return [*lines, f"{last}  (no line feed at the end)"] if last else lines


def _settings_lines(template: Template) -> list[str]:
    settings = template.model_dump(exclude={"body", "variables"})
    settings |= {
        f"variables.{name}": each.model_dump() for name, each in template.variables.items()
    }
    return [f"{key} = {json.dumps(settings[key], ensure_ascii=False)}" for key in sorted(settings)]
