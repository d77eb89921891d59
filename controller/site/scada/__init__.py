"""How a site names and measures things on its own SCADA. docs/scada.md describes each key."""
