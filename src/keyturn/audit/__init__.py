"""Section 9: the checks of an audit record. Pure: it needs no network, no vault and no clock."""

from keyturn.audit.record import verify_bytes, verify_record
from keyturn.audit.report import Check, Report

__all__ = ["Check", "Report", "verify_bytes", "verify_record"]
