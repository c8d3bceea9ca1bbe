"""An app's templates, and the versions of each."""

import re
from collections import defaultdict

from sqlalchemy import Select, func, select, tuple_

from keyturn.errors import BadInput, Refused
from keyturn.protocol import limits, patterns
from keyturn.protocol.encoding import Malformed, digest
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.request import AD_HOC, Template, check_value
from keyturn.protocol.statements import PreApproval
from keyturn.protocol.vendor import (
    TEMPLATE_NAME,
    AgentStatus,
    GrantView,
    ImportedTemplate,
    NewTemplates,
    Page,
    TemplateDetail,
    TemplateVersion,
)
from keyturn.server.db.database import Transaction
from keyturn.server.db.schema import ApplianceRow, ConsentRow, GrantRunRow, InstallRow, TemplateRow
from keyturn.server.errors import NotFound
from keyturn.server.fleet import strangers
from keyturn.server.names import check_name, plain

# A description can be as large as a request, and a page must fit in a reply.
PAGE_TEMPLATES = 100
_GRANTS_SHOWN = 1000


def lineage_of(template: Template) -> str:
    """Return the key under which the template's pre-approvals are stored.

    All versions of a name share one. Inline commands have only their name in common, so each
    body has its own.
    """
    return f"{AD_HOC}/{template.sha256()}" if template.name == AD_HOC else _lineage(template.name)


def check(new: NewTemplates) -> list[tuple[str, bytes]]:
    """Validate templates, and return each one's name and canonical JSON.

    Patterns take time, so call this before any lock is taken.
    """
    check_name("an app's name", new.app_name)
    checked = []
    for template in new.templates:
        try:
            checked.append((template.name, _checked(template)))
        except Malformed as error:
            name = plain(template.name)
            raise BadInput(f"template {name}: {error}. Nothing was imported.") from None
    return checked


def add(tx: Transaction, app_name: str, checked: list[tuple[str, bytes]]) -> Page[ImportedTemplate]:
    """Store a new version of each template that differs from its newest."""
    return Page[ImportedTemplate](items=[_add(tx, app_name, *one) for one in checked])


def newest(tx: Transaction, app_name: str, name: str) -> Template:
    """Return the newest version of a template. Raises NotFound, or Refused if it is retired."""
    row = tx.scalar(_versions(app_name, name).limit(1))
    if row is None:
        raise _unknown(app_name, name)
    if row.retired_at:
        raise Refused(f"the template {row.name} is retired. To bring it back, import it again.")
    return Template.from_json(row.template)


def retire(tx: Transaction, app_name: str, name: str) -> TemplateVersion:
    """Keep a template from new commands. Its versions stay, and so do its open commands."""
    row = tx.scalar(_versions(app_name, name).limit(1))
    if row is None:
        raise _unknown(app_name, name)
    row.retired_at = row.retired_at or tx.now
    return _view(row)


def search(tx: Transaction, app_name: str, after: str) -> Page[TemplateVersion]:
    """Return one page of an app's templates, retired ones too, in their newest versions."""
    of_app = (TemplateRow.app_name == plain(app_name)) & (TemplateRow.name > plain(after))
    latest = select(TemplateRow.name, func.max(TemplateRow.version)).where(of_app)
    query = select(TemplateRow).where(
        of_app, tuple_(TemplateRow.name, TemplateRow.version).in_(latest.group_by(TemplateRow.name))
    )
    rows = tx.scalars(query.order_by(TemplateRow.name).limit(PAGE_TEMPLATES)).all()
    more = rows[-1].name if len(rows) == PAGE_TEMPLATES else None
    return Page[TemplateVersion](items=[_view(row) for row in rows], next=more)


def detail(tx: Transaction, app_name: str, name: str) -> TemplateDetail:
    """Return a template with its versions and unexpired pre-approvals. Raises NotFound."""
    rows = tx.scalars(_versions(app_name, name)).all()
    if not rows:
        raise _unknown(app_name, name)
    return TemplateDetail(
        **dict(_view(rows[0])),
        template=Template.from_json(rows[0].template),
        versions=[_view(row) for row in rows],
        pre_approvals=_grants(tx, rows[0].app_name, name),
    )


def _add(tx: Transaction, app_name: str, name: str, data: bytes) -> ImportedTemplate:
    last = tx.scalar(_versions(app_name, name).limit(1))
    if last and last.template == data:
        was_retired = last.retired_at is not None
        last.retired_at = None
        return ImportedTemplate(**dict(_view(last)), changed=was_retired)
    version = last.version + 1 if last else 1
    row = TemplateRow(
        app_name=app_name, name=name, version=version, imported_at=tx.now, template=data
    )
    tx.add(row)
    return ImportedTemplate(**dict(_view(row)), changed=True)


def _checked(template: Template) -> bytes:
    data = template.canonical()
    if len(data) > limits.REQUEST_BYTES:
        raise Malformed(f"larger than {limits.REQUEST_BYTES:,} bytes")
    if template.name == AD_HOC or not re.fullmatch(TEMPLATE_NAME, template.name):
        raise Malformed(f"a name matches {TEMPLATE_NAME} and is not {AD_HOC}")
    for name, variable in template.variables.items():
        if variable.default is not None:
            check_value(name, variable.default, variable)
        elif variable.pattern is not None:
            patterns.check(variable.pattern)
    return data


def _lineage(name: str) -> str:
    return f"template/{plain(name)}"


def _versions(app_name: str, name: str) -> Select[TemplateRow]:
    query = select(TemplateRow).filter_by(app_name=plain(app_name), name=plain(name))
    return query.order_by(TemplateRow.version.desc())


def _unknown(app_name: str, name: str) -> NotFound:
    return NotFound(
        f"{plain(app_name)} has no template {plain(name)}. See `keyturn ops template list`."
    )


def _grants(tx: Transaction, app_name: str, name: str) -> list[GrantView]:
    newest = sorted(_customers_grant_rows(tx, app_name, name))[-_GRANTS_SHOWN:]
    runs = select(func.count(GrantRunRow.seq)).where(
        GrantRunRow.appliance == ConsentRow.appliance, GrantRunRow.grant_id == ConsentRow.grant_id
    )
    query = select(ConsentRow.envelope, runs.scalar_subquery()).where(ConsentRow.id.in_(newest))
    views = []
    for envelope, used in tx.execute(query.order_by(ConsentRow.id.desc())):
        # It was verified before it was kept. A thousand signatures would delay every other call.
        grant = PreApproval.from_json(Envelope.from_json(envelope).payload)
        left = max(0, grant.max_runs - used)
        views.append(GrantView.from_value(grant.model_dump() | {"runsLeft": left}))
    return views


def _customers_grant_rows(tx: Transaction, app_name: str, name: str) -> set[int]:
    """Return the rows of the customers' unexpired grants on a template, for current appliances."""
    query = (
        select(ApplianceRow.id, ApplianceRow.status, *strangers.COLUMNS)
        .select_from(ConsentRow)
        .join(ApplianceRow, ApplianceRow.id == ConsentRow.appliance)
        .join(InstallRow, InstallRow.install_id == ApplianceRow.install_id)
        .where(
            InstallRow.app_name == app_name, InstallRow.appliance_id == ApplianceRow.appliance_id
        )
        .where(ConsentRow.subject == _lineage(name), ConsentRow.expires_at > tx.now)
    )
    by_appliance = defaultdict(list)
    for appliance, status, *columns in tx.execute(query):
        by_appliance[appliance, status].append(strangers.StoredConsent._make(columns))
    rows: set[int] = set()
    for (_, status), grants in by_appliance.items():
        reported = AgentStatus.from_json(status) if status else None
        rows |= {grant.id for grant in grants} - strangers.ids_of_strangers(grants, reported)
    return rows


def _view(row: TemplateRow) -> TemplateVersion:
    template = Template.from_json(row.template)
    return TemplateVersion(
        name=row.name,
        version=row.version,
        template_sha256=digest(row.template),
        description=template.description,
        tier=template.tier,
        imported_at=row.imported_at,
        retired_at=row.retired_at,
    )
