"""Arguments and steps that several commands share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from controller.site import Site

SiteArgument = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
StartOption = Annotated[
    str | None,
    typer.Option(metavar="ISO", help="When to begin, like 2026-07-13T06:00-05:00; with no offset, the site's time."),
]
StepsOption = Annotated[int | None, typer.Option(metavar="N", help="How many steps. Default: the site's.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def open_site(path: Path) -> "Site":
    """Loads a site, and prints its warnings."""
    from controller.site import load_site

    site = load_site(path)
    for warning in site.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return site
