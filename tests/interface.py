"""Lists the public interface. At a release, add its list to tests/released: python -m tests.interface"""

import dataclasses
import inspect
import json

import typer

import lqrjax
from lqrjax.cli._commands import app


def parameters(function):
    """The name, kind and default of each."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def describe():
    callables, members = {}, {}
    for module in (lqrjax, lqrjax.linalg, lqrjax.plot, lqrjax.examples, lqrjax.status):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(thing) or "__init__" in vars(thing):
                callables[path] = parameters(thing.__init__ if inspect.isclass(thing) else thing)
            if dataclasses.is_dataclass(thing):
                names = {*dir(thing), *(field.name for field in dataclasses.fields(thing))}
                members[path] = sorted(name for name in names if not name.startswith("_"))
                for name in members[path]:
                    if inspect.isroutine(inspect.getattr_static(thing, name, None)):
                        callables[f"{path}.{name}"] = parameters(getattr(thing, name))
    # A result is built by the library, not by users, which its private fields show.
    callables = {path: found for path, found in callables.items() if not any(p[0].startswith("_") for p in found)}
    main = typer.main.get_command(app)
    flags = {
        name: [flag for p in command.params for flag in p.opts] for name, command in {"": main, **main.commands}.items()
    }
    return {
        "callables": callables,
        "members": members,
        "statuses": {s.name: s.value for s in lqrjax.Status},
        "flags": flags,
    }


if __name__ == "__main__":
    sections = [
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
        + "\n }"
        for title, rows in describe().items()
    ]
    print("{\n" + ",\n".join(sections) + "\n}")
