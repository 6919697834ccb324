# Every default lives in the dataclass that it sets, and reaches Hydra through the `base` entries.
# The files in this folder hold only what differs. `--help` lists all settings.
defaults:
  - base
  - task: logic
  - network: hidden20
  - neuron: lif
  - rule: resume
  - scaling: ordered
  - optimizer: sum
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

out: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}

hydra:
  output_subdir: null
  run:
    dir: ${out}
  sweep:
    dir: ${out}
  help:
    template: |
      Train a batch of spiking networks:  python -m spiketorch.train +experiment=xor runs=100 out=DIR

      Choose with group=name, and add an experiment with +experiment=name:

      $APP_CONFIG_GROUPS
      Change any setting with name=value, such as rule.tau=8. Times are in ms and voltages in mV.
      A list of values for the rule, the neuron, the scaling, the surrogate or the optimizer is a sweep.
      A range such as 'neuron.tau={low: 5, high: 25}' lets each neuron learn its own value.

      $CONFIG
      Hydra's own options: --hydra-help
