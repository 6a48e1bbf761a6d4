"""The `lqrjax` command. Its interface is the command line; nothing here is for import."""


def main() -> None:
    """Run the command."""
    from lqrjax.cli._runtime import limit_threads

    limit_threads()
    from lqrjax.cli._commands import app

    app(prog_name="lqrjax")
