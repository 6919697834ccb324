"""Draws the built-in neurons' responses for the docs:  python -m benchmarks.neuron_figure"""

from spiketorch.neurons.names import BUILT_IN
from spiketorch.report.neuron_figure import draw_response, pulse, response
from spiketorch.report.style import panels

if __name__ == "__main__":
    figure, axes = panels(6, 4, (15, 9), sharex=True)
    for index, cls in enumerate(BUILT_IN.values()):
        own = axes[index // 4 * 3 :, index % 4][:3]
        found = response(cls(), pulse(cls(), 400, 1.0), 1.0)
        found = found._replace(traces={name: each for name, each in found.traces.items() if each.any()})
        draw_response(found, own[: 1 + len(found.traces)], cls.__name__)
        for unused in own[1 + len(found.traces) :]:
            unused.set_visible(False)
    figure.savefig("docs/figures/neurons.png", dpi=80)
