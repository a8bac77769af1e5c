"""Writes the reference of the options, the commands and the API from the code: `make format`."""

import ast
import inspect
import re
from argparse import ArgumentParser
from collections.abc import Iterator
from dataclasses import MISSING, fields
from itertools import pairwise
from pathlib import Path
from textwrap import dedent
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
_HEADER = "| key | default | meaning |\n|---|---|---|\n"


def options(section: type[Section], prefix: str = "") -> Iterator[tuple[str, str, str]]:
    """Each key with its default and its description."""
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
    return isinstance(kind, type) and issubclass(kind, Section)


def _descriptions(section: type) -> dict[str, str]:
    classes = [kind for kind in section.__mro__ if _is_section(kind)]
    bodies = [ast.parse(inspect.getsource(kind)).body[0].body for kind in classes]
    return {
        key.target.id: " ".join(text.value.value.split())
        for body in bodies
        for key, text in pairwise(body)
        if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def _default(key: Any) -> str:
    if key.default_factory is MISSING:
        return "required"
    if key.metadata["usual"] is not None:
        return key.metadata["usual"]
    listed = yaml.safe_dump([key.default_factory()], default_flow_style=True, sort_keys=False)
    return f"`{' '.join(listed.split())[1:-1]}`"


def page() -> str:
    tables: dict[str, str] = {}
    for key, default, meaning in options(Config):
        parts = key.split(".")
        title = ".".join(parts[: 2 if parts[0] == "studies" else 1]) if parts[1:] else "General"
        tables[title] = tables.get(title, _HEADER) + f"| `{key}` | {default} | {meaning} |\n"
    written = PAGE.read_text(encoding="utf-8").partition(_MARK)[0]
    return written + _MARK + "".join(f"\n### {title}\n\n{table}" for title, table in tables.items())


def commands() -> str:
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
    """Of a docstring in Google's style."""
    text, *sections = re.split(r"^(Args|Attributes|Returns|Example):\n", docstring, flags=re.M)
    for title, body in zip(sections[::2], map(dedent, sections[1::2]), strict=True):
        if title == "Example":
            code = re.sub(r"(?m)^(>>>|[.]{3})( |$)", "", body).strip()
            text += f"```python\n{code}\n```\n\n"
        elif title == "Returns":
            text += f"It returns {body[0].lower()}{body[1:]}"
        else:
            text += re.sub(r"(?m)^([\w*]+):", r"- `\1`:", body.replace("\n    ", "\n  "))
    return text.strip()


def _entry(name: str, part: Any, level: int) -> str:
    call = ""
    if inspect.isfunction(part) or "__init__" in vars(part) or name == "HMM":
        own = [p for p in inspect.signature(part).parameters.values() if p.name != "self"]
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in own])
        call = f"`{name}{bare}`\n\n" * (name not in ("Dataset", "Results"))
    return f"\n{'#' * level} {name}\n\n{call}{_as_markdown(inspect.getdoc(part))}\n"


def api() -> str:
    text = f"{_MARK}\n# Python API\n\nAll of these come from `import vigilflow as vf`.\n"
    names = [name for name in vigilflow.__all__ if name not in ("__version__", "testing")]
    parts = {name: getattr(vigilflow, name) for name in sorted(names, key=str.casefold)}
    parts["testing.check_detector"] = vigilflow.testing.check_detector
    for name, part in parts.items():
        text += _entry(name, part, 2)
        for key, member in vars(part).items() if inspect.isclass(part) else ():
            member = getattr(member, "__func__", None) or getattr(member, "fget", member)
            if key[0] != "_" and inspect.isfunction(member) and member.__doc__:
                is_attribute = isinstance(vars(part)[key], property)
                entry = _entry(f"{name}.{key}", member, 3)
                text += entry.replace(f"`{name}.{key}()`\n\n", "") if is_attribute else entry
    return text


def pages() -> dict[Path, str]:
    return {
        PAGE: page(),
        ROOT / "docs" / "commands.md": commands(),
        ROOT / "docs" / "api.md": api(),
    }


if __name__ == "__main__":
    for path, content in pages().items():
        path.write_text(content, encoding="utf-8")
