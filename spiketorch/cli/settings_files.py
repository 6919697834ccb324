"""Lets Hydra read settings files as people write them."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_repository import ConfigRepository
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig

from spiketorch.cli.typed_texts import TEXT_COLLECTIONS, is_changed_as_value

_PACKAGE = re.compile(r"^\s*#\s*@package\s+(\S+)", re.MULTILINE)
_load = ConfigRepository.load_config


@contextlib.contextmanager
def reading_settings_files() -> Iterator[None]:
    """Hydra's interface has no hook for this."""
    ConfigRepository.load_config = _load_as_written  # type: ignore[assignment, method-assign]
    try:
        yield
    finally:
        ConfigRepository.load_config = _load  # type: ignore[method-assign]


def _load_as_written(repository: ConfigRepository, config_path: str) -> ConfigResult | None:
    """Hydra finds `# @package` only in the first line, and YAML takes an id such as 1_2 or 010 for another number."""
    result = _load(repository, config_path)
    source = repository._find_object_source(config_path, ObjectType.CONFIG)
    if result is None or source is None or source.scheme() != "file":
        return result
    text = Path(source.path, source._normalize_file_name(config_path)).read_text(encoding="utf-8-sig")
    if result.header["package"] is None and (found := _PACKAGE.search(text)):
        result.header["package"] = found[1]
    if any(name in text for name in TEXT_COLLECTIONS):
        _keep_texts(result.config, yaml.load(text, yaml.BaseLoader))
    return result


def _keep_texts(group: Any, written: Any, is_text: bool = False) -> None:
    """`written` has the same entries as `group`, with each value as the text that was typed."""
    if not isinstance(written, dict | list):
        return
    entries = written.items() if isinstance(written, dict) else enumerate(written)
    for name, entry in entries:
        if isinstance(group, DictConfig) and name not in list(group):  # such as `defaults`, which Hydra has taken out
            continue
        holds_text = is_text or name in TEXT_COLLECTIONS
        if not isinstance(entry, str):
            _keep_texts(group[name], entry, holds_text)
        elif holds_text and is_changed_as_value(entry):
            group[name] = entry
