# @package _global_
# Memory capacity as in Gardner & Grüning 2016, with a run folder for each load.
# Their PSP is 4 w (exp(-s/10) - exp(-s/5)) and ours 2 w (...), so weights and the rate are twice theirs.
defaults:
  - override /task: mapping
  - override /network: direct
  - override /rule: filt

runs: 20
epochs: 500
task:
  patterns: [5, 10, 15, 20, 25, 30, 35, 40]
  target_spikes: 1
  min_interval: 7
  separate_classes: true
  scale_rate: true
  dt: 0.1
network:
  delays: 1
  delay_step: ${task.dt}
  initial_min: 0
  initial_max: 2 # for 200 inputs: 2 x 200 / inputs
  weight_limit: 1000000
  scale_to_neuron: true
  reference_lif:
    rest: 0
    threshold: 15
    reset: 0
    tau_synapse: 5
rule:
  learning_rate: 1200
