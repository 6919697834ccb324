"""Keeps Hydra from importing or running anything that only someone else's settings files name.

A run folder may come from anyone, and `--config-path` hands its files to Hydra. Under the key `hydra`, such files could
name packages to search, callbacks, log handlers, a launcher, environment variables, and overrides that pass for the
user's own. So that key is checked each time Hydra has composed the settings, and before it acts on them.
"""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, cast

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from spiketorch.checks import Settings, require
from spiketorch.jobs.resuming import flattened
from spiketorch.presets import CONF
from spiketorch.store.run_folder import RunFolder

# These only say where files go and what is printed, or Hydra fills them in. The last two have checks of their own.
_HARMLESS = (
    "run.",
    "sweep.",
    "output_subdir",
    "help.",
    "hydra_help.",
    "verbose",
    "runtime.",
    "job.name",
    "job.chdir",
    "job.config",
    "job.override_dirname",
    "overrides.",
    "searchpath",
)
_ADVICE = "Give that setting in the command, or name a folder of your own settings files with --config-dir"
_compose = ConfigLoaderImpl.load_configuration


def are_foreign(folders: Sequence[Path]) -> bool:
    """Return whether the settings in these folders, which Hydra searches in this order, may be someone else's."""
    return not folders or folders[0] != CONF or any(RunFolder(folder).holds_a_run() for folder in folders)


@contextlib.contextmanager
def checking_foreign_settings() -> Iterator[None]:
    """Within the block, Hydra's own settings are checked. Its interface has no hook that runs early enough for that."""
    ConfigLoaderImpl.load_configuration = _compose_and_check  # type: ignore[assignment, method-assign]
    try:
        yield
    finally:
        ConfigLoaderImpl.load_configuration = _compose  # type: ignore[method-assign]


def _compose_and_check(
    loader: ConfigLoaderImpl, config_name: str | None, overrides: list[str], run_mode: RunMode, **options: Any
) -> DictConfig:
    folders = [Path(source.path) for source in loader.get_sources() if source.scheme() == "file"]
    if not are_foreign(folders):
        return _compose(loader, config_name, overrides, run_mode, **options)
    _require_no_packages(loader, config_name)
    config = _compose(loader, config_name, overrides, run_mode, **options)
    found = _as_written(config.hydra)
    for override in (*found["overrides"]["task"], *found["overrides"]["hydra"]):
        require(override in overrides, f"the settings files add the override {override}. {_ADVICE}")

    own_overrides = list(found["overrides"]["hydra"])
    for group in ("hydra/job_logging", "hydra/hydra_logging"):  # the files may choose among Hydra's own kinds
        own_overrides.insert(0, f"{group}={found['runtime']['choices'][group]}")
    hydra_alone = ConfigLoaderImpl(create_config_search_path(None))
    expected = dict(flattened(_as_written(_compose(hydra_alone, None, own_overrides, run_mode, **options).hydra)))
    for name, value in flattened(found):
        require(
            name.startswith(_HARMLESS) or (name in expected and value == expected[name]),
            f"the settings files set hydra.{name}={value}, by which they could run any code. {_ADVICE}",
        )
    return config


def _require_no_packages(loader: ConfigLoaderImpl, config_name: str | None) -> None:
    """Hydra imports each package in `hydra.searchpath` before it composes anything."""
    primary = None if config_name is None else loader.repository.load_config(config_name)
    if primary is None or not isinstance(primary.config, DictConfig):
        return  # Hydra reports that
    section = _as_written(primary.config).get("hydra") or {}
    require(isinstance(section, dict), f"the settings files set hydra={section}, which must be a group of settings")
    entries = section.get("searchpath") or []
    require(
        isinstance(entries, list) and all(str(entry).startswith("file://") for entry in entries),
        f"the settings files set hydra.searchpath={entries}, and only entries with file:// import no code. {_ADVICE}",
    )


def _as_written(config: DictConfig) -> Settings:
    """Return the settings with each `${...}` left as text, since one could resolve to anything."""
    return cast(Settings, OmegaConf.to_container(config, resolve=False))
