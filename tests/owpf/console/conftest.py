from tests.support.browser import browser, page
from tests.support.processes import owpf

__all__ = ["browser", "owpf", "page"]
