"""Write the few kinds of TOML that a bench file needs; the standard library only reads it."""

import json
import re
from collections.abc import Mapping
from typing import Any

from labctl.bench.description import Bench


def toml_value(value: Any) -> str:
    """Write a string, number, boolean, sequence or mapping on one line."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_assignments(value))} }}" if value else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str)


def bench_toml(bench: Bench) -> str:
    """Return a bench file that loads as this bench."""
    content = bench.model_dump(exclude_unset=True, exclude_none=True)
    tables = [("[preparation]", content.pop("preparation"))] if "preparation" in content else []
    tables += [("[[arm]]", arm) for arm in content.pop("arm")]
    tables += [(f"[{name}]", content.pop(name)) for name in ("counter", "simulation") if name in content]
    lines = _assignments(content)
    for heading, table in tables:
        lines += ["", heading, *_assignments(table)]
    return "\n".join(lines) + "\n"


def _assignments(table: Mapping[Any, Any]) -> list[str]:
    return [f"{_key(str(key))} = {toml_value(value)}" for key, value in table.items()]


def _key(name: str) -> str:
    return name if re.fullmatch("[A-Za-z0-9_-]+", name) else toml_value(name)
