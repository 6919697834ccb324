"""Times training steps of the modules in the checkout that it is started in, once for each line on its input.

It uses only what every release with the modules has. The arguments are a file of batches, and an experiment's settings.
A line names the container, `Sequential` or `Stack`, and the answer is the seconds of one step.
"""

import subprocess
import sys
import tempfile
import time

import torch
from torch.nn.functional import cross_entropy

import spiketorch as st
from spiketorch import nn


def main() -> None:
    path, *settings = sys.argv[1:]
    inputs, labels = torch.load(path)
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "spiketorch.train", *settings, "epochs=0", "runs=1", f"out={out}"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        network = st.load_run(out).network
    for line in sys.stdin:
        container = nn.Stack if line.strip() == "Stack" else torch.nn.Sequential
        model = container(*nn.from_network(network).float())
        optimizer = torch.optim.Adam(model.parameters(), 1e-6, fused=True)  # so that the spikes stay alike
        for _ in range(2):  # the first pass binds the kernels
            began = time.perf_counter()
            for batch, own in zip(inputs, labels, strict=True):
                optimizer.zero_grad()
                cross_entropy(model(batch)[0], own).backward()
                optimizer.step()
        print((time.perf_counter() - began) / len(inputs), flush=True)


if __name__ == "__main__":
    main()
