"""Reads YAML as plain data."""

import re
from pathlib import Path
from typing import Any

import yaml

from reactorkit.errors import InputError

MAX_BYTES, MAX_ENTRIES = 1_000_000, 200_000
_DROPPED = "tag:yaml.org,2002:bool", "tag:yaml.org,2002:timestamp"


class _Loader(yaml.SafeLoader):
    """`NO` stays nitric oxide, and a key may not stand twice."""

    yaml_implicit_resolvers = {  # noqa: RUF012 (PyYAML's own way)
        first: [entry for entry in resolvers if entry[0] not in _DROPPED]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_document(self, node: Any) -> Any:
        pending = [node]
        for entry in pending:  # counts an alias wherever it stands
            if len(pending) > MAX_ENTRIES:
                raise yaml.YAMLError(f"with its aliases it has more than {MAX_ENTRIES:,} entries")
            if isinstance(entry, yaml.MappingNode):
                _check_keys([pair for pair in entry.value if isinstance(pair[0], yaml.ScalarNode)])
                pending += [value for _, value in entry.value]
            elif isinstance(entry, yaml.SequenceNode):
                pending += entry.value
        return super().construct_document(node)


def _check_keys(pairs: list[Any]) -> None:
    seen = set()
    for key, value in pairs:
        if key.value in seen and key.value != "<<":
            raise yaml.YAMLError(f"the key {key.value!r} stands a second time in line {key.start_mark.line + 1}")
        if key.style is None and re.fullmatch(r"[^:]+:[-+.\w]+", key.value) and value.value == "":
            raise yaml.YAMLError(f"{key.value!r} in line {key.start_mark.line + 1} needs a space after its colon")
        seen.add(key.value)


_Loader.add_implicit_resolver(_DROPPED[0], re.compile(r"^(?:true|True|TRUE|false|False|FALSE)$"), list("tTfF"))


def parse_yaml(content: bytes | str, where: str) -> Any:
    try:
        return yaml.load(content, _Loader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        remedy = " Save it as UTF-8." if isinstance(error, yaml.reader.ReaderError) else ""
        remedy += ' Put quotes around a name with brackets, as in "C[A]".' * ("but got '['" in str(error))
        raise InputError(f"{where} is not valid YAML: {' '.join(str(error).split())}.{remedy}") from None


def read_yaml(path: Path, kind: str) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {kind} {path}: {error.strerror}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES / 1e6:g} MB for a {kind}. Check the path.")
    return parse_yaml(content, str(path))
