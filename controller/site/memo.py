"""Keeps what is worked out from a site, which never changes."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

from controller.site.site import Site

T = TypeVar("T")


def per_site(function: Callable[[Site], T]) -> Callable[[Site], T]:
    """Works a result out once for each site, and keeps it as long as the site lives."""
    results: WeakKeyDictionary[Site, T] = WeakKeyDictionary()

    @wraps(function)
    def cached(site: Site) -> T:
        if site not in results:
            results[site] = function(site)
        return results[site]

    return cached
