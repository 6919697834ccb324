"""Steps a NIR graph by forward Euler, node by node. It shares no code with the package."""

import numpy as np
import torch


def simulate(graph, inputs, dt):
    """`inputs` is `[batch, time, ...]`, and `dt` in seconds. An edge into a node `rec...` takes one step."""
    nodes, state, history, steps = graph.nodes, {}, {name: [] for name in graph.nodes}, []
    recurrent = {(start, end) for start, end in graph.edges if "rec" in end and "rec" not in start}
    for now in np.asarray(inputs, float).swapaxes(0, 1):
        outputs = {"input": now}

        def output(name, outputs=outputs):
            if name not in outputs:
                total = sum(edge(start, name) for start, end in graph.edges if end == name)
                outputs[name] = _step(nodes[name], total, state.setdefault(name, {}), history[name], dt)
            return outputs[name]

        def edge(start, end):
            if (start, end) in recurrent:
                return steps[-1][start] if steps else np.zeros((len(inputs), *nodes[start].r.shape))
            return output(start)

        output("output")
        steps.append(outputs)
    return torch.from_numpy(np.stack([each["output"] for each in steps], 1))


def _step(node, x, state, history, dt):
    kind = type(node).__name__
    if kind in ("Linear", "Affine"):
        return x @ node.weight.T + getattr(node, "bias", 0)
    if kind == "Scale":
        return x * node.scale
    if kind == "Delay":
        history.append(x)
        steps = np.rint(node.delay / dt).astype(int)
        return sum((steps == k) * history[-1 - k] for k in np.unique(steps) if k < len(history)) + 0 * x
    if kind == "Output":
        return x
    if kind.startswith("Cuba"):
        x = state["i"] = state.get("i", 0) + dt / node.tau_syn * (node.w_in * x - state.get("i", 0))
    if kind in ("I", "IF"):
        v = state.get("v", 0) + dt * node.r * x
    else:
        v = state.get("v", node.v_leak)
        v = v + dt / (node.tau_mem if kind.startswith("Cuba") else node.tau) * (node.v_leak - v + node.r * x)
    state["v"] = np.where(v > node.v_threshold, node.v_reset, v) if kind.endswith("F") else v
    return (v > node.v_threshold).astype(float) if kind.endswith("F") else v
