# @package _global_
# Random input patterns to prescribed output trains.
defaults:
  - override /task: mapping
  - override /network: direct
  - override /rule: filt

epochs: 500
network:
  reference_lif:
    tau_synapse: 5 # the potential that INST and FILT are derived for
rule:
  learning_rate: 0.01
