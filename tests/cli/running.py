"""Runs the command in this process, so that the tests share what it compiles."""

import json

from typer.testing import CliRunner

from lqrjax.cli._commands import app


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def as_json(*arguments, exit_code=0):
    result = run(*arguments, "--json")
    assert result.exit_code == exit_code, result.output
    return json.loads(result.stdout, parse_constant=lambda name: 1 / 0)  # NaN and Infinity are not JSON


def refused(*arguments):
    """The one line that bad input gets."""
    result = run(*arguments)
    assert result.exit_code == 2 and result.stdout == "" and result.stderr.count("\n") == 1, result.output
    return result.stderr
