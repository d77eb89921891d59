"""The site model, and the readers of site, network and series files."""

from controller.site.errors import InputError
from controller.site.load import load_site
from controller.site.site import Site

__all__ = ["InputError", "Site", "load_site"]
