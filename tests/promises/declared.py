"""The parts of the surface that can be read without running anything: Python names, commands and settings."""

import dataclasses
import enum
import importlib
import inspect
import typing

import stream
from stream import messages
from stream.topics import TOPICS
from tests.promises.compare import REQUIRED
from tests.promises.internals import COMMAND, SETTINGS_FILES

PUBLIC_MODULES = ("stream.messages", "stream.topics", "stream.node", "stream.client", "stream.errors")


def describe_signature(name, function):
    found = {name: ["callable"]}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            stars = "*" if parameter.kind is parameter.VAR_POSITIONAL else "**"
            found[f"{name}/{stars}"] = [f"position {position}"] if stars == "*" else []
            continue
        traits = [REQUIRED if parameter.default is parameter.empty else f"default {parameter.default!r}"]
        if parameter.kind is not parameter.KEYWORD_ONLY:
            traits.append(f"position {position}")
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            traits.append("by name")
        found[f"{name}/{parameter.name}"] = traits
    return found


def describe_class(name, kind):
    """Its constructor, which for a message is its fields, and its public members."""
    found = {name: ["exception"]} if issubclass(kind, Exception) else describe_signature(name, kind)
    found[name] += [f"is a {base.__name__}" for base in kind.__mro__[1:-1] if not base.__name__.startswith("_")]
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member, value in inspect.getmembers(kind):
        if member.startswith("_") or member in fields or hasattr(Exception, member):
            continue
        if inspect.isfunction(value):
            found |= describe_signature(f"{name}.{member}", value)
        else:
            found[f"{name}.{member}"] = ["attribute"]
    return found


def python_names():
    """What `stream` exports and every message, with the public module that defines each."""
    named = {name: getattr(stream, name) for name in stream.__all__}
    for name, kind in inspect.getmembers(messages, inspect.isclass):
        if issubclass(kind, messages.Message):
            named[name] = kind
    found = {}
    for name, value in sorted(named.items()):
        found |= describe_class(name, value) if inspect.isclass(value) else describe_signature(name, value)
        if name in stream.__all__:
            found[name].append("in stream")
        if value.__module__ in PUBLIC_MODULES:
            found[name].append(f"in {value.__module__}")
    for module in PUBLIC_MODULES:
        found[importlib.import_module(module).__name__] = []
    return found


def topics():
    found = {}
    for name, topic in TOPICS.items():
        found[name] = [f"carries {topic.type.__name__}"]
        if topic.public:
            found[name].append("public")
        if topic.folder:
            found[name].append(f"recorded in {topic.folder}")
    return found


def _parameter_traits(command, parameter):
    traits = ["switch" if getattr(parameter, "is_flag", False) else "takes a value"]
    if parameter.required:
        traits.append(REQUIRED)
    if parameter.multiple or parameter.nargs == -1:
        traits.append("repeats")
    kind = typing.get_type_hints(inspect.unwrap(command.callback))[parameter.name]
    if isinstance(kind, enum.EnumType):
        traits += [f"choice {choice.value}" for choice in kind]
    return traits


def commands():
    """Arguments go by their position, as nobody types their names."""
    found = {}
    for name, command in {"wingstream": COMMAND, **COMMAND.commands}.items():
        found[name] = []
        arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
        for position, argument in enumerate(arguments, 1):
            found[f"{name}/argument {position}"] = _parameter_traits(command, argument)
        for option in (parameter for parameter in command.params if parameter not in arguments):
            found |= {f"{name}/{flag}": _parameter_traits(command, option) for flag in option.opts}
    return found


def describe_settings(model):
    """Each key of a settings file, with its named choices. `*` stands for any item of a list or a map."""
    schema, found = model.model_json_schema(), {}

    def visit(part, path):
        if "$ref" in part:
            visit(schema["$defs"][part["$ref"].rpartition("/")[2]], path)
        for alternative in part.get("anyOf", []):
            visit(alternative, path)
        for choice in part.get("enum", []):
            found[path].append(f"choice {choice}")
        for key, inner in part.get("properties", {}).items():
            name = f"{path}/{key}".removeprefix("/")
            found[name] = [REQUIRED] if key in part.get("required", []) else []
            visit(inner, name)
        for item in (part.get("items"), part.get("additionalProperties")):
            if isinstance(item, dict) and ("$ref" in item or "enum" in item):
                found[f"{path}/*"] = []
                visit(item, f"{path}/*")

    visit(schema, "")
    return found


def describe():
    settings = {f"{name} file": describe_settings(model) for name, model in SETTINGS_FILES.items()}
    return {"python": python_names(), "topics": topics(), "commands": commands(), **settings}
