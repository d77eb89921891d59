import os
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "owpf" / "examples" / "cohen13"


def unavailable(reason):
    """Skip on a developer's machine; fail in CI, where everything must be there."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)
