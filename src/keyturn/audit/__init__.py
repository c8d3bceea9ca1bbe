"""Section 9: the checks of a record and of a whole log. Pure: no network, vault or clock."""

from keyturn.audit.record import require_name, verify_bytes, verify_record
from keyturn.audit.report import Check, Report

__all__ = ["Check", "Report", "require_name", "verify_bytes", "verify_record"]
