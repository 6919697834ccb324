"""Runs the commands `train` and `simulate` through Hydra."""

import contextlib
import functools
import os
import re
import sys
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple, cast

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from spiketorch.checks import InputError, Settings
from spiketorch.cli.exits import enable_gc, multirun_job, report_errors
from spiketorch.cli.explicit_overrides import explicit_overrides, presets
from spiketorch.cli.foreign_settings import are_foreign, checking_foreign_settings
from spiketorch.cli.settings_files import reading_settings_files
from spiketorch.cli.typed_texts import with_quoted_texts
from spiketorch.jobs.command import Explicit
from spiketorch.jobs.named_classes import named_classes
from spiketorch.jobs.ranks import under_torchrun
from spiketorch.presets import CONF

_NEEDS_HEADER = "An experiment's file must have the line `# @package _global_`"
_CLASS_NAME = re.compile(r"_target_\s*[=:]\s*['\"]?([\w.:]+)")
_TAKES_A_VALUE = re.compile(r"-c[pnd]?|-p|--(cfg|package|config-(path|name|dir)|experimental-rerun)")


class Application(NamedTuple):
    """A command whose defaults are registered with Hydra."""

    config_name: str
    arguments: list[str]
    run: Callable[[Settings, list[str], Explicit, Collection[str]], None]
    """It takes the settings and the command's overrides, and then the last two arguments of `command_settings`."""


def run(application: Application) -> None:
    """Run a command through Hydra, and turn Hydra's errors into `InputError`s."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors, and they can be worded here
    sys.argv[1:] = with_quoted_texts(_options_last(application.arguments))

    def job(config: DictConfig) -> None:
        _job(application, config)

    try:
        with reading_settings_files(), checking_foreign_settings():
            hydra.main(config_path=str(CONF), config_name=application.config_name, version_base="1.3")(job)()
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError) as error:
        raise InputError(_error_message(error)) from error
    except OSError as error:  # Hydra makes the folder, and reads the settings files
        raise InputError(
            f"out={error.filename} cannot be made: {error.strerror}" if error.filename else str(error)
        ) from error
    except ValueError as error:
        if isinstance(error, InputError) or not _raised_by_hydra(error):
            raise
        raise InputError(_error_message(error)) from error


def _raised_by_hydra(error: BaseException) -> bool:
    frame = error.__traceback__
    while frame and frame.tb_next:
        frame = frame.tb_next
    return bool(frame and frame.tb_frame.f_globals["__name__"].startswith(("hydra", "omegaconf")))


def _options_last(arguments: list[str]) -> list[str]:
    """Move options such as `-m` behind the settings, which Hydra's parser takes only as one unbroken list."""
    pairs = list(zip(["", *arguments], arguments, strict=False))
    pairs.sort(
        key=lambda pair: (
            pair[1].startswith("-")
            or bool(_TAKES_A_VALUE.fullmatch(pair[0]))
            or (pair[0] in ("-i", "--info") and "=" not in pair[1])
        )
    )
    return [argument for _, argument in pairs]


def _error_message(error: BaseException) -> str:
    text = re.split(r"Config search path|See https?://|\n\s+full_key", str(error))[0].strip()
    if match := re.match(r"Could not override '([^']*)'", text):
        hint = "Write +experiment=NAME" if match[1] == "experiment" else "--help lists the settings"
        return f"{match[1]} is not a setting of this experiment. {hint}"
    if "Did you mean to override" in text:
        text += f". {_NEEDS_HEADER}"
    if isinstance(error, UnicodeError):
        return f"a settings file is not UTF-8: {text}"
    return f"the settings cannot be read: {text}" + (
        f": {error.__cause__}" if error.__cause__ and "\n" not in text else ""
    )


def _job(application: Application, config: DictConfig) -> None:
    began = time.time()
    state = HydraConfig.get()
    folder = Path(state.runtime.output_dir)
    fresh = folder.exists() and folder.stat().st_ctime > began - 1
    # Ranks would lose step if one went on to the next job after an error.
    error_handling = report_errors if state.mode == RunMode.RUN or under_torchrun() else multirun_job
    with error_handling(), contextlib.chdir(state.runtime.cwd):  # paths count from there, whatever hydra.job.chdir says
        try:
            try:
                settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
            except OmegaConfBaseException as error:
                raise InputError(f"{error.full_key} cannot be resolved: {str(error).splitlines()[0]}") from error
            if settings.get("out") == "":
                raise InputError("out must name a folder")
            if "experiment" in settings:  # where Hydra puts the settings of a file without the header
                raise InputError(f"experiment is not a setting. {_NEEDS_HEADER}")
            enable_gc()
            overrides = list(state.overrides.task)
            folders = [Path(each.path) for each in state.runtime.config_sources if each.schema == "file"]
            settings |= {"out": str(folder), "presets": settings.get("presets", {}) | presets(overrides)}
            if are_foreign(folders):
                trusted = _CLASS_NAME.findall(" ".join(overrides))
            else:
                trusted = [target for _, target in named_classes(settings)]
            application.run(
                settings, overrides, functools.partial(explicit_overrides, settings, overrides, folders), trusted
            )
        finally:
            if fresh and folder != Path.cwd():
                with contextlib.suppress(OSError):
                    folder.rmdir()  # Hydra made it, and this only works while it is empty
