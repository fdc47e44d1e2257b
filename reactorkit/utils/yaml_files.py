"""Reads and writes YAML, with the numbers of YAML 1.2.

Only a schema knows whether `010` is a number or the label of a run. A scalar without quotes is therefore read as a
`Scalar`, which pydantic takes as its value where it wants a number, and as its source text where it wants text.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from reactorkit.errors import InputError
from reactorkit.utils.validation import SEXAGESIMAL, ambiguous_time

MAX_BYTES, MAX_ENTRIES = 1_000_000, 200_000
SWITCHES = {"yes": True, "on": True, "no": False, "off": False}  # text, unless a Boolean is wanted
_TAG = "tag:yaml.org,2002:"
_DIGITS = r"[0-9][0-9_]*"
_IMPLICIT = {  # the core schema, with the underscores, the binary numbers and the merge key that YAML 1.1 allowed
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": rf"[-+]?({_DIGITS}|0b[01][01_]*|0o[0-7][0-7_]*|0x[0-9a-fA-F][0-9a-fA-F_]*)",
    "float": rf"[-+]?(({_DIGITS}(\.[0-9_]*)?|\.{_DIGITS})([eE][-+]?[0-9]+)?|\.(inf|Inf|INF))|\.(nan|NaN|NAN)",
    "merge": r"<<",
}
_NOT_A_START = tuple("%*@`")  # of a scalar without quotes


class Scalar:
    text: str
    value: Any

    def __str__(self) -> str:
        return self.text

    __repr__ = __str__


class _Integer(Scalar, int):
    """Also true and false, since bool has no subclasses."""


class _Float(Scalar, float):
    pass


class _Text(Scalar, str):
    __repr__ = str.__repr__


def _scalar(kind: Any, text: str, value: Any) -> Any:
    made = kind(text if kind is _Text else value)
    made.text, made.value = text, value
    return made


class _Resolver(yaml.resolver.BaseResolver):
    yaml_implicit_resolvers = {  # noqa: RUF012 (PyYAML's own way)
        None: [(_TAG + name, re.compile(rf"(?:{pattern})\Z")) for name, pattern in _IMPLICIT.items()]
    }


class _Loader(_Resolver, yaml.SafeLoader):
    """A key is text, and may not stand twice."""

    def construct_document(self, node: Any) -> Any:
        pending = [node]
        for entry in pending:  # counts an alias wherever it stands
            if len(pending) > MAX_ENTRIES:
                raise yaml.YAMLError(f"with its aliases it has more than {MAX_ENTRIES:,} entries")
            if isinstance(entry, yaml.MappingNode):
                self._check_keys([pair for pair in entry.value if isinstance(pair[0], yaml.ScalarNode)])
                pending += [value for _, value in entry.value]
            elif isinstance(entry, yaml.SequenceNode):
                pending += entry.value
        return super().construct_document(node)

    def _check_keys(self, pairs: list[Any]) -> None:
        seen: set[Any] = set()
        numbers = _TAG + "int", _TAG + "float"
        for key, value in pairs:
            is_step = key.tag in numbers and value.tag in numbers  # for which 1 and 1.0 are one time
            names = {key.value, self.construct_object(key).value} if is_step else {key.value}
            if names & seen and key.value != "<<":
                raise yaml.YAMLError(f"the key {key.value!r} stands a second time in line {key.start_mark.line + 1}")
            if key.style is None and re.fullmatch(r"[^:]+:[-+.\w]+", key.value) and value.value == "":
                raise yaml.YAMLError(f"{key.value!r} in line {key.start_mark.line + 1} needs a space after its colon")
            seen |= names

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        self.flatten_mapping(node)
        mapping = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.YAMLError(f"the key in line {key.start_mark.line + 1} has brackets, and needs quotes")
            name = self.construct_object(key)
            name = _scalar(_Text, key.value, getattr(name, "value", name)) if key.style is None else key.value
            mapping[name] = self.construct_object(value, deep)
        return mapping

    def construct_plain(self, node: Any) -> Any:
        text, kind = self.construct_scalar(node), node.tag.removeprefix(_TAG)
        digits = text.replace("_", "").lower()
        if kind == "bool":
            return _scalar(_Integer, text, SWITCHES.get(digits, digits == "true"))
        if kind == "int":
            return _scalar(_Integer, text, int(digits, 0 if re.match(r"[-+]?0[box]", digits) else 10))
        if kind == "float":
            return _scalar(_Float, text, float(re.sub(r"\.(?=inf|nan)", "", digits)))
        is_doubtful = node.style is None and (digits in SWITCHES or SEXAGESIMAL.fullmatch(text))
        return _scalar(_Text, text, text) if is_doubtful else text


class _Dumper(_Resolver, yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_data(self, data: Any) -> Any:
        if isinstance(data, Scalar):
            return self.represent_scalar(self.resolve(yaml.ScalarNode, data.text, (True, False)), data.text)
        return super().represent_data(data)


for _name in ("bool", "int", "float", "str"):
    _Loader.add_constructor(_TAG + _name, _Loader.construct_plain)


def as_value(scalar: Scalar) -> Any:
    """What it is where no schema says."""
    if SEXAGESIMAL.fullmatch(scalar.text):
        raise InputError(f"{ambiguous_time(scalar.text)} If it is text, put quotes around it.")
    return scalar.value


def resolved(content: Any, values: Callable[[Scalar], Any] = as_value, keys: Callable[[Scalar], Any] = as_value) -> Any:
    """With what these functions make of each `Scalar`."""
    if isinstance(content, dict):
        return {resolved(key, keys): resolved(value, values, keys) for key, value in content.items()}
    if isinstance(content, list):
        return [resolved(entry, values, keys) for entry in content]
    return values(content) if isinstance(content, Scalar) else content


def parse_yaml(content: bytes | str, where: str) -> Any:
    try:
        return yaml.load(content, _Loader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        remedy = " Save it as UTF-8." if isinstance(error, yaml.reader.ReaderError) else ""
        remedy += ' Put quotes around a name with brackets, as in "C[A]".' * ("but got '['" in str(error))
        remedy += " Indent with spaces, not tabs." * (r"character '\t'" in str(error))
        if re.search(r"scanning an alias|character '[%@`]' that cannot start", str(error)):
            remedy += f" Put quotes around text that starts with one of {' '.join(_NOT_A_START)}."
        raise InputError(f"{where} is not valid YAML: {' '.join(str(error).split())}.{remedy}") from None


def parse_setting(text: str, where: str) -> Any:
    """A value from the command line, where the shell has taken the quotes, and there are no comments or anchors."""
    is_text = text.startswith((*_NOT_A_START, "#", "&")) or (" #" in text and text[0] not in "[{'\"")
    return text if is_text else parse_yaml(text, where)


def read_yaml(path: Path, kind: str, *, as_written: bool = False) -> Any:
    """Plain data with text for keys or, for a schema that has names among its values, data with `Scalar`s."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {kind} {path}: {error.strerror}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES / 1e6:g} MB for a {kind}. Check the path.")
    document = parse_yaml(content, str(path))
    if isinstance(document, dict) and re.fullmatch(r"\d{1,9}(\.0)?", str(document.get("version"))):
        document["version"] = int(float(document["version"]))
    try:
        return document if as_written else resolved(document, keys=str)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def as_yaml(content: Any) -> str:
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, default_flow_style=None)
