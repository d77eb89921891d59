"""The first schema."""

from alembic import op
from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    DateTime,
    Double,
    ForeignKey,
    Integer,
    PrimaryKeyConstraint,
    Text,
)

revision = "0001"
down_revision = None

Time = DateTime(timezone=True)


def _cycle_id(table: str) -> Column[str]:
    return Column("cycle_id", Text, ForeignKey("cycles.id", name=f"{table}_cycle_id_link", ondelete="CASCADE"))


def upgrade() -> None:
    op.create_table(
        "sites",
        Column("site", Text),
        Column("timezone", Text, nullable=False),
        Column("currency", Text, nullable=False),
        PrimaryKeyConstraint("site", name="sites_key"),
    )
    op.create_table(
        "epochs",
        Column("site", Text),
        Column("role", Text),
        Column("epoch", BigInteger),
        Column("claimed_at", Time, nullable=False),
        PrimaryKeyConstraint("site", "role", "epoch", name="epochs_key"),
    )
    op.create_table(
        "readings",
        Column("site", Text),
        Column("signal", Text),
        Column("time", Time),
        Column("value", Double),
        Column("quality", Text, nullable=False),
        PrimaryKeyConstraint("site", "signal", "time", name="readings_key"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "forecasts",
        Column("site", Text),
        Column("signal", Text),
        Column("received_at", Time),
        Column("start_time", Time),
        Column("end_time", Time, nullable=False),
        Column("step_minutes", Double, nullable=False),
        Column("step_values", JSON, nullable=False),
        PrimaryKeyConstraint("site", "signal", "received_at", "start_time", name="forecasts_key"),
    )
    op.create_index("forecasts_by_end", "forecasts", ["site", "end_time"])
    op.create_table(
        "cycles",
        Column("id", Text),
        Column("site", Text, nullable=False),
        Column("role", Text, nullable=False),
        Column("epoch", BigInteger),
        Column("start_time", Time, nullable=False),
        Column("trigger", Text, nullable=False),
        Column("status", Text, nullable=False),
        Column("method", Text, nullable=False),
        Column("warm_started", Boolean, nullable=False),
        Column("iterations", Integer, nullable=False),
        Column("solve_seconds", Double, nullable=False),
        Column("total_cost", Double),
        Column("error", Text),
        Column("mode", Text, nullable=False),
        PrimaryKeyConstraint("id", name="cycles_key"),
    )
    op.create_index("cycles_by_time", "cycles", ["site", "start_time"])
    op.create_table(
        "cycle_details",
        _cycle_id("cycle_details"),
        Column("inputs", JSON),
        Column("iterations", JSON),
        Column("plan", JSON),
        Column("restriction_point", JSON),
        Column("state", JSON),
        PrimaryKeyConstraint("cycle_id", name="cycle_details_key"),
    )
    op.create_table(
        "setpoints",
        Column("site", Text, nullable=False),
        _cycle_id("setpoints"),
        Column("signal", Text),
        Column("valid_from", Time),
        Column("valid_until", Time, nullable=False),
        Column("value", Double),
        PrimaryKeyConstraint("cycle_id", "signal", "valid_from", name="setpoints_key"),
    )
    op.create_index("setpoints_by_time", "setpoints", ["site", "valid_from"])
    op.create_index("setpoints_by_signal", "setpoints", ["site", "signal", "valid_from"])
    op.create_table(
        "dispatches",
        Column("site", Text, nullable=False),
        _cycle_id("dispatches"),
        Column("start_time", Time),
        Column("end_time", Time, nullable=False),
        Column("pump_kw", Double),
        Column("curtailed_kw", Double),
        Column("water_cost_per_hour", Double),
        PrimaryKeyConstraint("cycle_id", "start_time", name="dispatches_key"),
    )
    op.create_index("dispatches_by_time", "dispatches", ["site", "start_time"])
    op.create_table(
        "alarms",
        Column("site", Text),
        Column("role", Text),
        Column("code", Text),
        Column("subject", Text),
        Column("raised_at", Time),
        Column("cleared_at", Time),
        Column("message", Text, nullable=False),
        PrimaryKeyConstraint("site", "role", "code", "subject", "raised_at", name="alarms_key"),
    )
    op.create_index("alarms_by_time", "alarms", ["site", "raised_at"])
    op.create_table(
        "actions",
        Column("id", Text),
        Column("site", Text, nullable=False),
        Column("time", Time, nullable=False),
        Column("author", Text, nullable=False),
        Column("action", Text, nullable=False),
        Column("subject", Text, nullable=False),
        Column("value", Double),
        Column("until", Time),
        PrimaryKeyConstraint("id", name="actions_key"),
    )
    op.create_index("actions_by_time", "actions", ["site", "time"])
    op.create_table(
        "leases",
        Column("site", Text),
        Column("role", Text),
        Column("daemon", Text, nullable=False),
        Column("renewals", BigInteger, nullable=False),
        PrimaryKeyConstraint("site", "role", name="leases_key"),
    )
