"""Checks against the schemas in workflow/schemas, with errors in plain words."""

import copy
import math
from functools import cache
from typing import Any

import yaml
from jsonschema import Draft202012Validator, ValidationError

from vigilflow.config.problems import Problems
from vigilflow.errors import InputError, suggest
from vigilflow.locations import SCHEMAS
from vigilflow.studies import STUDIES

_TYPE_WORDS = {
    "array": "a list such as [a, b]",
    "boolean": "true or false",
    "integer": "a whole number",
    "null": "null",
    "number": "a number",
    "object": "keys with values",
    "string": "text (put it in quotes)",
}
_LIMIT_WORDS = {
    "minimum": "must be at least {}",
    "maximum": "must be at most {}",
    "exclusiveMinimum": "must be above {}",
    "exclusiveMaximum": "must be below {}",
    "minItems": "needs at least {} item(s)",
    "maxItems": "takes at most {} items",
    "minProperties": "needs at least {} entry",
    "minLength": "must not be empty",
    "maxLength": "takes at most {} characters",
    "pattern": "must match {}",
    "uniqueItems": "must not repeat an item",
}


@cache
def load_schema(name: str) -> dict[str, Any]:
    """With the sections that have files of their own filled in."""
    schema = yaml.safe_load((SCHEMAS / f"{name}.schema.yaml").read_text(encoding="utf-8"))
    sections = schema["properties"]
    for key, rule in sections.items():
        if rule.get("$ref", "").endswith(".schema.yaml"):
            sections[key] = load_schema(rule["$ref"].removesuffix(".schema.yaml"))
    if name == "config":
        sections["studies"]["properties"] = {study: load_schema(study) for study in STUDIES}
    return schema


@cache
def _validator(name: str) -> Draft202012Validator:
    return Draft202012Validator(load_schema(name))


def check(value: Any, schema_name: str, where: str) -> None:
    Problems(f"{where}: {text}" for _, text in violations(value, schema_name)).stop_if_any()


def violations(value: Any, schema_name: str) -> list[tuple[str, str]]:
    """Each one's outermost key, and its explanation."""
    errors = list(_validator(schema_name).iter_errors(value))
    # A misspelt key also makes a required one go missing: the spelling is the cause.
    misspelt = [error.path for error in errors if error.validator == "additionalProperties"]
    return [
        (str(next(iter(error.absolute_path), "")), text)
        for error in errors
        if error.validator != "required" or error.path not in misspelt
        for text in _explain(error)
    ]


def _explain(error: ValidationError) -> list[str]:
    place = ".".join(str(part) for part in error.absolute_path if isinstance(part, str))
    inside = f" in {place}" if place else ""
    found: Any = error.instance
    rule: Any = error.validator_value
    schema: Any = error.schema
    if error.validator == "additionalProperties":
        known = schema["properties"]
        return [f"unknown key '{k}'{inside}. {suggest(k, known)}" for k in found if k not in known]
    if error.validator == "required":
        return [f"'{key}' is missing{inside}. Add it." for key in rule if key not in found]
    if found is None and error.validator in ("enum", "type"):
        return [f"{place} is empty. Give it a value, or remove it."]
    if error.validator == "enum":
        return [f"{place} cannot be '{found}'. {suggest(found, rule)}"]
    if error.validator == "type":
        wanted = " or ".join(_TYPE_WORDS[name] for name in ([rule] if type(rule) is str else rule))
        return [f"{place} must be {wanted}, not {found!r:.80}."]
    demand = _LIMIT_WORDS.get(str(error.validator), "is not valid").format(rule)
    is_split = error.validator == "maxItems" or (found == 0 and isinstance(error.path[-1], int))
    hint = " In a list a comma separates items: write 0.5, not 0,5." * is_split
    return [f"{place} {demand}, but is {found!r:.80}.{hint}"]


def config_rule(rule: dict[str, Any] | None) -> dict[str, Any]:
    """A part of the config's schema with its definition filled in, or for None the whole."""
    root = load_schema("config")
    if rule is None:
        return root
    return root["$defs"][rule["$ref"].rpartition("/")[2]] | rule if "$ref" in rule else rule


def with_defaults(value: Any, schema: dict[str, Any] | None = None, place: str = "") -> Any:
    """A copy of a config, with defaults for the keys that it leaves out."""
    schema = config_rule(schema)
    if isinstance(value, float):
        if not math.isfinite(value):
            raise InputError(f"{place} must be a finite number, not {value}.")
        return int(value) if value.is_integer() and "integer" in schema.get("type", "") else value
    if isinstance(value, list):
        return [with_defaults(item, schema.get("items", {}), place) for item in value]
    # A section's heading with nothing under it asks for that section's defaults.
    if value is None and schema.get("type") == "object":
        value = {}
    if not isinstance(value, dict):
        return value
    properties = schema.get("properties", {})
    defaults = {key: rule["default"] for key, rule in properties.items() if "default" in rule}
    others = schema.get("additionalProperties") or {}
    return {
        key: with_defaults(item, properties.get(key, others), f"{place}.{key}".lstrip("."))
        for key, item in {**copy.deepcopy(defaults), **value}.items()
    }
