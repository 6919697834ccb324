# The settings of `python -m spiketorch.simulate`. Their defaults and the experiments live in dataclasses.
defaults:
  - simulate_base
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
      Simulate circuits that learn online:  python -m spiketorch.simulate +experiment=stdp runs=100 out=DIR

      The experiments are stdp, balance, pattern and reward. For a circuit of your own, write
      circuit._target_=your_module.your_function. Times are in ms, and rates in Hz.

      rule.NAME=value and neuron.NAME=value change a field of the circuit's rules or neurons, and
      rule._target_=your_module.YourRule replaces the rules. A list of values under circuit, rule or neuron is a sweep.

      $CONFIG
      Hydra's own options: --hydra-help
