"""The history: its tables, migrations and queries."""
