"""The public signatures, and what would break a program that was written against them.

`python -m tests.promises.signatures` adds new ones to the snapshot, and refuses to record a break.
"""

import contextlib
import importlib
import inspect
import io
import json
import pkgutil
import re
import typing
from inspect import Parameter
from pathlib import Path

import examples
import torchsamp

SNAPSHOT = Path(__file__).parent / "data" / "signatures.json"
POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
FLAG = re.compile(r"^  (--[\w-]+)(?: \{(.*?)\})?", re.MULTILINE)


def public_objects():
    """By dotted name: every function, class and member of ours that has no leading underscore."""
    pending = [(name, getattr(torchsamp, name)) for name in torchsamp.__all__]
    while pending:
        path, value = pending.pop()
        if inspect.ismodule(value):
            pending += [(f"{path}.{name}", getattr(value, name)) for name in value.__all__]
            continue
        yield path, value
        for base in value.__mro__ if inspect.isclass(value) else ():
            if base.__module__.startswith("torchsamp"):
                members = (name for name in vars(base) if not name.startswith("_"))
                yield from ((f"{path}.{name}", getattr(value, name)) for name in members)


def parameters_of(value):
    """As in ``["x", "scale=1.0", "*", "generator=None"]``, or None for what is not called."""
    if not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)):
        return None
    function = value.__init__ if inspect.isclass(value) and not issubclass(value, tuple) else value
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    positional, keywords = [], []
    for each in parameters:
        if each.name == "self" or each.name.startswith("_") or each.kind == each.VAR_POSITIONAL:
            continue
        if each.kind != each.VAR_KEYWORD:
            entry = (
                each.name if each.default is each.empty else f"{each.name}={_shown(each.default)}"
            )
            (positional if each.kind in POSITIONAL else keywords).append(entry)
        elif options := typing.get_args(each.annotation):  # a TypedDict, which holds no defaults
            keywords += [f"{name}=..." for name in options[0].__annotations__]
        else:
            keywords.append("**")
    return positional + (["*", *keywords] if keywords else [])


def _shown(default):
    return default.__name__ if callable(default) else repr(default)


def flags():
    """Those of the examples, and the values to choose from, as their ``--help`` lists them."""
    for found in pkgutil.iter_modules(examples.__path__):
        module = importlib.import_module(f"examples.{found.name}{'.__main__' * found.ispkg}")
        if hasattr(module, "main"):
            with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
                module.main(["--help"])
            for flag, choices in FLAG.findall(text.getvalue()):
                for suffix in "", *(f" {each}" for each in choices.split(",") if each):
                    yield f"examples.{found.name} {flag}{suffix}"


def current():
    entries = {path: parameters_of(value) for path, value in public_objects()}
    return dict(sorted((entries | dict.fromkeys(flags())).items()))


def split(parameters):
    """The positional names, and every default by name; None if there is none."""
    names = [each.partition("=")[0] for each in parameters]
    defaults = {each.partition("=")[0]: each.partition("=")[2] or None for each in parameters}
    defaults.pop("*", None)
    return names[: names.index("*")] if "*" in names else names, defaults


def breaks(old, new):
    for path, before in old.items():
        if path not in new or (before is not None and new[path] is None):
            yield f"{path} is gone"
        elif before is not None:
            yield from (f"{path}: {each}" for each in _changes(before, new[path]))


def _changes(before, after):
    (old_order, old), (new_order, new) = split(before), split(after)
    if new_order[: len(old_order)] != old_order:
        yield f"the positional arguments were {old_order}"
    for name, default in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif default is not None and new[name] != default and "..." not in (default, new[name]):
            yield f"the default of {name} was {default}"
    yield from (f"{name} is required" for name in new.keys() - old - {"**"} if new[name] is None)


def load():
    return json.loads(SNAPSHOT.read_text(encoding="utf-8"))


if __name__ == "__main__":
    if found := list(breaks(load(), now := current())):
        raise SystemExit("\n".join(found))
    lines = (f"{json.dumps(path)}: {json.dumps(each)}" for path, each in now.items())
    SNAPSHOT.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
