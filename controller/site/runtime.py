"""The site file's tables for the daemon and the simulated plant."""

from controller.site.section import Section


class RuntimeSections(Section):
    """Top-level tables that no single plan depends on."""
