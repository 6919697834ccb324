"""Turns a neuron's `step` into a graph, and derives that graph's backward pass. Each backend makes its code from these.

`neuron` is what a user writes, `tracer` records it as a `graph`, `layer_graph` adds the layer's bias and surrogate,
and `program` derives the backward pass. `eager` runs a step that cannot be traced, and `stored` keeps a
step as data.
"""
