"""Writes the reference of the options, the commands and the API from the code: `make format`."""

import ast
import inspect
import re
from argparse import ArgumentParser
from collections.abc import Iterator
from dataclasses import MISSING, fields
from itertools import pairwise, starmap
from pathlib import Path
from types import FunctionType
from typing import Any, get_args

import yaml

import vigilflow
from vigilflow.cli import COMMANDS
from vigilflow.config.schema import Section
from vigilflow.config.settings import Config
from vigilflow.locations import ROOT
from vigilflow.studies import STUDIES

PAGE = ROOT / "config" / "README.md"
_MARK = "<!-- docs/write_reference.py writes all that follows. -->\n"
_LISTING_SECTIONS = ("Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")
_HEADER = "| key | default | meaning |\n|---|---|---|\n"


def options(section: type[Section], prefix: str = "") -> Iterator[tuple[str, str, str]]:
    """Yield each key with its default and its description."""
    described = _descriptions(section)
    for key in fields(section):
        name = prefix + key.name
        inner = [kind for kind in (key.type, *get_args(key.type)) if _is_section(kind)]
        if name == "studies":
            for study in STUDIES:
                yield from options(STUDIES[study].Settings, f"studies.{study}.")
        elif inner:
            yield from options(inner[0], f"{name}.NAME." if name == "datasets" else f"{name}.")
        else:
            yield name, _default(key), described[key.name]


def _is_section(kind: Any) -> bool:
    """Say whether an annotation is a section of the config."""
    return isinstance(kind, type) and issubclass(kind, Section)


def _descriptions(section: type) -> dict[str, str]:
    """Return the text under each of a section's keys."""
    classes = [kind for kind in section.__mro__ if _is_section(kind)]
    bodies = [ast.parse(inspect.getsource(kind)).body[0].body for kind in classes]
    return {
        key.target.id: " ".join(text.value.value.split())
        for body in bodies
        for key, text in pairwise(body)
        if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def _default(key: Any) -> str:
    """Return a key's default as a config would have it."""
    if key.default_factory is MISSING:
        return "required"
    if key.metadata["usual"] is not None:
        return key.metadata["usual"]
    listed = yaml.safe_dump([key.default_factory()], default_flow_style=True, sort_keys=False)
    return f"`{' '.join(listed.split())[1:-1]}`"


def page() -> str:
    """Return the page of the config's options, after its written introduction."""
    tables: dict[str, str] = {}
    for key, default, meaning in options(Config):
        parts = key.split(".")
        title = ".".join(parts[: 2 if parts[0] == "studies" else 1]) if parts[1:] else "General"
        tables[title] = tables.get(title, _HEADER) + f"| `{key}` | {default} | {meaning} |\n"
    written = PAGE.read_text(encoding="utf-8").partition(_MARK)[0]
    return written + _MARK + "".join(f"\n### {title}\n\n{table}" for title, table in tables.items())


def commands() -> str:
    """Return the page of the commands and their arguments."""
    text = f"{_MARK}\n# Commands\n\n`vigilflow COMMAND --help` prints the same.\n"
    for name, command in COMMANDS.items():
        command.add_arguments(parser := ArgumentParser(f"vigilflow {name}", add_help=False))
        text += f"\n## vigilflow {name}\n\n{command.__doc__}\n\n| argument | meaning |\n|---|---|\n"
        for action in parser._actions:
            value = action.metavar or "/".join(action.choices or [action.dest.upper()])
            words = [*action.option_strings, *[value] * (action.nargs != 0)]
            required = " (required)" * (action.required and bool(action.option_strings))
            meaning = (action.help or "") % vars(action)
            text += f"| `{' '.join(words)}` | {meaning}{required} |\n"
    return text


def _as_markdown(docstring: str) -> str:
    """Return a docstring in NumPy's style as Markdown."""
    text, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    for title, body in zip(sections[::2], map(str.strip, sections[1::2]), strict=True):
        if title == "Examples":
            body = f"```python\n{_as_code(body)}\n```"
        elif title in _LISTING_SECTIONS:
            items = re.findall(r"^(\S.*)((?:\n+ .*)*)", body, re.MULTILINE)
            body = f"**{title}**\n\n" + "\n".join(starmap(_as_item, items))
        text += f"{body}\n\n"
    return text.strip()


def _as_code(examples: str) -> str:
    """Return examples without their prompts, and with what they print as comments."""
    commented = re.sub(r"(?m)^(?!>>>|[.]{3}|$)", "# ", examples)
    code = re.sub(r"(?m)^(>>>|[.]{3})( |$)", "", commented)
    # ruff formats the page too, and wants an empty line after the imports.
    return re.sub(r"(?m)^((?:import|from) .*\n)(?!import |from |\n)", r"\1\n", code)


def _as_item(heading: str, description: str) -> str:
    """Return one parameter, attribute or result as an item of a list."""
    name, _, kind = heading.partition(" : ")
    return f"- `{name}`" + f" ({kind})" * bool(kind) + f": {' '.join(description.split())}"


def _entry(name: str, part: Any, level: int) -> str:
    """Return the heading, the call and the docstring of a function, a class or a property."""
    call = ""
    is_made_by_users = inspect.isclass(part) and "\nParameters\n" in inspect.getdoc(part)
    if inspect.isfunction(part) or is_made_by_users:
        parameters = inspect.signature(part).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
        call = f"`{name}{inspect.Signature(bare)}`\n\n"
    return f"\n{'#' * level} {name}\n\n{call}{_as_markdown(inspect.getdoc(part))}\n"


def _members(cls: type) -> Iterator[tuple[str, Any]]:
    """Yield a class's documented methods and properties.

    Of a base class of ours that is not exported, it yields only the methods with an example.
    """
    for owner in cls.__mro__:
        if owner is cls or (
            owner.__module__.startswith("vigilflow") and owner.__name__ not in vigilflow.__all__
        ):
            for name, member in vars(owner).items():
                member = getattr(member, "__func__", member)
                is_public = name[0] != "_" and isinstance(member, FunctionType | property)
                if is_public and member.__doc__ and (owner is cls or ">>>" in member.__doc__):
                    yield name, member


def api() -> str:
    """Return the page of all that `vigilflow` exports."""
    text = f"{_MARK}\n# Python API\n\nAll of these come from `import vigilflow as vf`.\n"
    names = [name for name in vigilflow.__all__ if name not in ("__version__", "testing")]
    parts = {name: getattr(vigilflow, name) for name in sorted(names, key=str.casefold)}
    parts["testing.check_detector"] = vigilflow.testing.check_detector
    for name, part in parts.items():
        text += _entry(name, part, 2)
        for key, member in _members(part) if inspect.isclass(part) else ():
            text += _entry(f"{name}.{key}", member, 3)
    return text


def pages() -> dict[Path, str]:
    """Return the content of each generated page, by its path."""
    return {
        PAGE: page(),
        ROOT / "docs" / "commands.md": commands(),
        ROOT / "docs" / "api.md": api(),
    }


if __name__ == "__main__":
    for path, content in pages().items():
        path.write_text(content, encoding="utf-8")
