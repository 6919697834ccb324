"""Keeps commands of the first release working, where their experiment has changed since."""

import re

from spiketorch.checks import note

_TARGET_TRAIN_SETTING = re.compile(
    r"\+*((rule|scaling)\b(?!=cross_entropy)|(record|network|task)=|task\.(fields|interval|tau_c)="
    r"|network\.(outputs|initial_m(in|ax))=|neuron\.(rest|threshold|reset)=)"
)
_READOUT_SETTING = re.compile(r"\+*(optimizer|surrogate|hidden_rule|rule=cross_entropy|network\.(readout_|initial_sd))")


def translate_legacy_arguments(arguments: list[str]) -> list[str]:
    """Replace `+experiment=classify` by `classify_trains` if another setting only fits that experiment.

    In the first release, `classify` trained output neurons that fire target trains.
    """
    own_grid = any(each.startswith("task.dt=") for each in arguments)  # or else a delay would not lie on it
    legacy = [
        each
        for each in arguments
        if _TARGET_TRAIN_SETTING.match(each) or (each.startswith("network.delay_step=") and not own_grid)
    ]
    if "+experiment=classify" not in arguments or not legacy or any(map(_READOUT_SETTING.match, arguments)):
        return arguments
    note(
        f"{legacy[0].partition('=')[0]} belongs to outputs that fire target trains, so this is "
        "+experiment=classify_trains"
    )
    return [f"{each}_trains" if each == "+experiment=classify" else each for each in arguments]
