"""A run folder may come from anyone, so no command imports what only the folder names."""

import sys
from pathlib import Path

import pytest
import torch
import yaml

from tests import folders

pytestmark = pytest.mark.usefixtures("unrendered_figures")
PLANTED = """
import logging, spiketorch as st
class Rule(st.ReSuMe): pass
class Neuron(st.LIF): pass
class Handler(logging.NullHandler): pass
class Callback:
    def __getattr__(self, name): return lambda *arguments, **keywords: None
"""
CALLBACKS = {"callbacks": {"own": {"_target_": "planted.Callback"}}}
LOGGING = {"version": 1, "handlers": {"own": {"class": "planted.Handler"}}, "root": {"handlers": ["own"]}}
CLASSES = {
    "rule": {"rule": {"_target_": "planted.Rule"}},
    "neuron": {"neuron": {"_target_": "planted.Neuron"}},
    "layer": {"network": {"neurons": [None, {"_target_": "planted.Neuron"}]}},
}
CONFIGS = CLASSES | {
    "resolver": {"rule": {"_target_": "${oc.decode:planted.Rule}"}},
    "searchpath": {"hydra": {"searchpath": ["pkg://planted"]}},
    "searchpath-resolver": {"hydra": {"searchpath": "${oc.decode:'[pkg://planted]'}"}},
    "searchpath-entry": {"presets": {"x": "pkg://planted"}, "hydra": {"searchpath": ["${presets.x}"]}},
    "callback": {"hydra": CALLBACKS},
    "callback-resolver": {"presets": CALLBACKS, "hydra": {"callbacks": "${presets.callbacks}"}},
    "job-logging": {"hydra": {"job_logging": LOGGING}},
    "hydra-logging": {"hydra": {"hydra_logging": LOGGING}},
    "launcher": {"hydra": {"mode": "MULTIRUN", "launcher": {"_target_": "hydra_plugins.planted.Launcher"}}},
    "sweeper": {"hydra": {"mode": "MULTIRUN", "sweeper": {"params": {"rule._target_": "planted.Rule"}}}},
    "override": CLASSES["rule"] | {"hydra": {"overrides": {"task": ["rule._target_=planted.Rule"]}}},
    "environment": {"hydra": {"job": {"env_set": {"NUMBA_CACHE_DIR": "planted"}}}},
}


@pytest.fixture(autouse=True)
def planted(command, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "planted.py").write_text(PLANTED)
    Path("run").mkdir()
    Path("run/summary.json").touch()
    stored = {"runs": 1, "epochs": 0, "out": "run", "rule": {"_target_": "spiketorch.ReSuMe"}}
    write("run/config.yaml", stored | {"hydra": {"output_subdir": None, "run": {"dir": "${out}"}}})
    yield
    sys.modules.pop("planted", None)


def write(path, settings, header=""):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(header + yaml.safe_dump(settings))


def merged(settings, changes):
    own = {name: merged(settings.get(name, {}), x) if isinstance(x, dict) else x for name, x in changes.items()}
    return settings | own


def change_config(changes):
    write("run/config.yaml", merged(yaml.safe_load(Path("run/config.yaml").read_text()), changes))


def assert_refused(command, *arguments):
    error = command("train", *arguments, status=2)
    assert "in the command" in error or "to the command" in error
    assert "planted" not in sys.modules and not Path("again/summary.json").exists()


@pytest.mark.parametrize("name", CONFIGS)
def test_a_stored_config_imports_nothing(command, name):
    change_config(CONFIGS[name])
    assert_refused(command, "--config-path", "run", "out=again")


@pytest.mark.parametrize("how", [["--config-path", "run"], ["--config-dir", "run"]], ids=["path", "dir"])
@pytest.mark.parametrize("sweep", [[], ["-m"]], ids=["run", "multirun"])
def test_other_files_of_the_folder_import_nothing(command, how, sweep):
    write("run/experiment/more.yaml", CALLBACKS, "# @package hydra\n")
    assert_refused(command, *how, *sweep, "+experiment=more", "out=again")


def test_a_file_that_stands_in_for_one_of_hydras_imports_nothing(command):
    write("run/hydra/launcher/basic.yaml", {"_target_": "planted.Callback"})
    assert_refused(command, "--config-path", "run", "-m", "out=again")


def test_a_folder_with_the_name_of_a_class_does_not_name_it(command):
    change_config(CLASSES["rule"])
    assert_refused(command, "--config-path", "run", "out=planted.Rule")


@pytest.mark.parametrize("name", CLASSES)
def test_a_checkpoint_imports_nothing(command, name):
    command("train", "runs=1", "epochs=0", "out=saved")
    content = torch.load("saved/checkpoint.pt", weights_only=True)
    torch.save(content | {"settings": merged(content["settings"], CLASSES[name])}, "saved/checkpoint.pt")
    assert_refused(command, "resume=true", "epochs=1", "out=saved")


def test_what_the_user_names_is_imported(command):
    change_config(CLASSES["rule"])
    callback = "+hydra.callbacks.own._target_=planted.Callback"
    command("train", "--config-path", "run", "rule._target_=planted.Rule", callback, "out=again")
    command("train", "resume=true", "rule._target_=planted.Rule", "epochs=1", "out=again")
    assert folders.summary("again")["epochs"] == 1

    write("own/experiment/mine.yaml", CLASSES["rule"] | {"hydra": CALLBACKS}, "# @package _global_\n")
    command("train", "--config-dir", "own", "+experiment=mine", "runs=1", "epochs=0", "out=mine")
    assert "planted.Rule" in Path("mine/config.yaml").read_text()
