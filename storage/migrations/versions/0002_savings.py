"""The daily comparison with the network's own controls."""

from alembic import op
from sqlalchemy import JSON, Column, Date, DateTime, Double, PrimaryKeyConstraint, Text

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    figures = ("cost", "stored_water", "pump_kwh", "peak_kw", "curtailed_kwh", "short_hours")
    op.create_table(
        "savings",
        Column("site", Text),
        Column("role", Text),
        Column("day", Date),
        Column("mode", Text),
        Column("end_time", DateTime(timezone=True), nullable=False),
        Column("hours", Double, nullable=False),
        *(Column(f"{side}{figure}", Double, nullable=False) for side in ("", "baseline_") for figure in figures),
        Column("state", JSON, nullable=False),
        PrimaryKeyConstraint("site", "role", "day", "mode", name="savings_key"),
    )
