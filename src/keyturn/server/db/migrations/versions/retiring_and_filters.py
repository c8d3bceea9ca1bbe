"""Retired installs and templates, and the indexes that the filters on commands need."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("installs", sa.Column("retired_at", sa.BigInteger))
    op.add_column("templates", sa.Column("retired_at", sa.BigInteger))
    op.create_index("ix_commands_state_id", "commands", ["state", "id"])
    op.create_index("ix_commands_install_id_id", "commands", ["install_id", "id"])
