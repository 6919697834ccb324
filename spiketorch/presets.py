"""The settings files in `conf/`, which come with the package."""

from pathlib import Path

import yaml

from spiketorch.checks import Settings, require

_PACKAGE = Path(__file__).resolve().parent


CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # a wheel, or a checkout


def preset(group: str, name: str) -> Settings:
    """Read the settings of one choice, such as `network=classes`."""
    names = sorted(path.stem for path in (CONF / group).glob("*.yaml"))
    require(name in names, f"{group}={name} must be one of {', '.join(names)}")
    return yaml.safe_load((CONF / group / f"{name}.yaml").read_text(encoding="utf-8"))
