"""One run of a circuit, synapse by synapse in plain Python floats. It uses no code of the package."""

import inspect
import math
from types import SimpleNamespace


def leaky_step(neuron, state, inputs):
    """The equations of `tests.circuits.parts.Leaky`."""
    v = neuron.decay * state["v"] + inputs["drive"] - 0.5 * inputs["other"]
    output = (2 * v / (1 + v) if neuron.is_graded else 1.0) if v > 1 else 0.0
    state["v"] = 0.0 if v > 1 else v
    return output


class Literal:
    """`synapses` has, by connection, the rows (pre, post, delay in ms, weight). `rules` has this run's rule."""

    def __init__(self, circuit, synapses, rules):
        self.circuit = circuit
        self.rules = rules
        self.clock = 0
        self.neurons = {name: each for name, each in circuit.populations.items() if hasattr(each, "neuron")}
        self.states = {name: [{"v": 0.0} for _ in range(each.size)] for name, each in self.neurons.items()}
        self.outputs = {name: {} for name in circuit.populations}  # by step
        self.synapses = {}
        for name, rows in synapses.items():
            traces = dict.fromkeys(rules[name].traces() if rules[name] else (), 0.0)
            self.synapses[name] = [
                SimpleNamespace(pre=int(pre), post=int(post), delay=round(delay / circuit.dt), values={"w": w} | traces)
                for pre, post, delay, w in rows
            ]

    def handle(self, name, event, synapse, learns, **given):
        """Returns what the synapse sends."""
        old = dict(synapse.values)
        if (handler := getattr(self.rules[name], event, None)) is None:
            return old["w"]
        connection = self.circuit.connections[name]
        if connection.post in self.states:
            given["post_v"] = self.states[connection.post][synapse.post]["v"]
        changes = handler(**{each: (old | given)[each] for each in inspect.signature(handler).parameters})
        sent = changes.pop("send", old["w"])
        synapse.values |= changes
        low, high = connection.bounds or (-math.inf, math.inf)
        synapse.values["w"] = min(max(synapse.values["w"], low), high) if learns else old["w"]
        return sent

    def step(self, given, learns=True):
        """`given` has this step's outputs of each source, and any drive that is added to the other populations."""
        dt = self.circuit.dt
        for name, synapses in self.synapses.items():
            for trace, tau in (self.rules[name].traces() if self.rules[name] else {}).items():
                for synapse in synapses:
                    synapse.values[trace] *= math.exp(-dt / tau)
        for name, population in self.circuit.populations.items():
            inputs = self.arrivals(name, population.size, learns)
            if name not in self.neurons:
                self.outputs[name][self.clock] = given[name]
                continue
            for index, own in enumerate(inputs):
                own["drive"] += population.bias + (given[name][index] if name in given else 0)
            pairs = zip(self.states[name], inputs, strict=True)
            self.outputs[name][self.clock] = [leaky_step(population.neuron, *each) for each in pairs]
        for name in self.circuit.connections:
            self.learn(name, learns)
        self.clock += 1

    def arrivals(self, target, size, learns):
        inputs = [{"drive": 0.0, "other": 0.0} for _ in range(size)]
        for name, connection in self.circuit.connections.items():
            for synapse in self.synapses[name] if connection.post == target else ():
                sent_at = self.clock - synapse.delay
                if sent_at >= 0 and (output := self.outputs[connection.pre][sent_at][synapse.pre]):
                    inputs[synapse.post][connection.into] += output * self.handle(name, "on_pre", synapse, learns)
        return inputs

    def learn(self, name, learns):
        connection = self.circuit.connections[name]
        synapses = self.synapses[name]
        for synapse in synapses:
            if self.outputs[connection.post][self.clock][synapse.post]:
                self.handle(name, "on_post", synapse, learns)
        signals = self.outputs[connection.teacher][self.clock] if connection.teacher else [0]
        for synapse in synapses:
            if signal := signals[synapse.post % len(signals)]:
                self.handle(name, "on_teacher", synapse, learns, signal=signal)
        rule = self.rules[name]
        if hasattr(rule, "on_tick") and (self.clock + 1) % round(rule.period / self.circuit.dt) == 0:
            totals = {}
            for synapse in synapses:
                totals[synapse.post] = totals.get(synapse.post, 0.0) + synapse.values["w"]
            for synapse in synapses:
                self.handle(name, "on_tick", synapse, learns, total=totals[synapse.post])
