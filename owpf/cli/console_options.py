"""The options of the commands that write one of the console's pages."""

from pathlib import Path
from typing import Annotated

import typer

PlotOption = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also draw it, in a page of its own.")]


def check_page_name(option: str, path: Path | None) -> None:
    """Before any long work. The ending also keeps a slip from writing over a site's file."""
    from controller.site.errors import InputError

    if path and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{option}: {path} would hold a web page; give it a name that ends in .html")
    if path and not path.parent.is_dir():
        raise InputError(f"{option}: there is no folder {path.parent}; make it, or name another file")
