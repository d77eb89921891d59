"""Brings a database up to the present schema."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection

VERSION_TABLE = "owpf_schema"  # not Alembic's default, which another program in the same database may use
ADVISORY_LOCK = int.from_bytes(b"owpf")


class SchemaError(Exception):
    """The database has a schema that this release cannot use."""


def is_current(connection: Connection) -> bool:
    """Whether the schema needs no upgrade. Raises SchemaError if it is from a later release."""
    revision = revision_of(connection)
    scripts = ScriptDirectory(str(Path(__file__).parent))
    if revision and revision not in {script.revision for script in scripts.walk_revisions()}:
        raise SchemaError(f"its schema ({revision}) is from a later release of owpf; upgrade owpf")
    return revision == scripts.get_current_head()


def revision_of(connection: Connection) -> str | None:
    return MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE}).get_current_revision()


def upgrade(connection: Connection) -> None:
    """All or nothing, and one process at a time. The caller commits."""
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN IMMEDIATE")  # the driver would run each CREATE outside any transaction
    else:
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({ADVISORY_LOCK})")
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    command.upgrade(config, "head")
