# The AdLIF, in which each neuron learns its own fields. Their ranges follow the task's time step.
_target_: spiketorch.AdLIF
tau: auto
tau_w: auto
a: auto
b: auto
