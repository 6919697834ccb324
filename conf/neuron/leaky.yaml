# The LIF, in which each neuron learns its own time constant. Its range follows the task's time step.
_target_: spiketorch.LIF
rest: 0
threshold: 15
reset: 0
tau:
  low: auto
  high: auto
