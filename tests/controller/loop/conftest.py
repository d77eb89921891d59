import pytest

from controller.site import load_site
from storage.store import Store
from tests.support import EXAMPLE
from tests.support.rig import Rig


@pytest.fixture(scope="session")
def site():
    return load_site(EXAMPLE / "site.toml")


@pytest.fixture
def store():
    with Store("sqlite://") as opened:
        yield opened


@pytest.fixture
def rig(site, store):
    return Rig(site, store)
