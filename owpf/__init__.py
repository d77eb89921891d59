"""Plan a water network and the power feeder under it as one system.

>>> import owpf
>>> plan = owpf.plan(owpf.example("near_pv"), start="2026-07-13T06:00", steps=24)
>>> plan.status
'ok'
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controller.site import Site, load_site
    from controller.site.errors import InputError, SolveError
    from controller.solve.compare import Comparison
    from controller.solve.plan import Plan, Violation
    from owpf._api import compare, example, plan

__all__ = [
    "Comparison",
    "InputError",
    "Plan",
    "Site",
    "SolveError",
    "Violation",
    "compare",
    "example",
    "load_site",
    "plan",
]

# Loaded on first use, so that the command line starts without numpy.
_HOMES = {
    "controller.site": ("Site", "load_site"),
    "controller.site.errors": ("InputError", "SolveError"),
    "controller.solve.compare": ("Comparison",),
    "controller.solve.plan": ("Plan", "Violation"),
    "owpf._api": ("compare", "example", "plan"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'owpf' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
