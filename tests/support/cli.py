"""`owpf` in the test's own process."""

from typer.testing import CliRunner

from owpf.cli import app


def invoke(*arguments, env=None):
    """An InputError is raised, not printed: only `main` prints it."""
    return CliRunner().invoke(app, [str(each) for each in arguments], env=env, catch_exceptions=False)
