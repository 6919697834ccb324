"""Turns a neuron's `step` into a graph, and derives that graph's backward pass. Each backend makes its code from these.

`neuron` is what a user writes. `tracer` runs it under a `recorder` to get a `graph`, and `checking` compares that with
plain torch. `layer_graph` adds the layer's bias and surrogate, and `program` derives the backward pass. `eager` runs a
step that cannot be traced, and `stored` keeps a step as data.
"""
