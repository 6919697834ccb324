"""Compiles each launch of an epoch for real GPUs, without one, and prints its resources as JSON.

It is a program of its own, since Triton either interprets or compiles within one process.
"""

import dataclasses
import gc
import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

import spiketorch as st
from spiketorch.kernels.selection import Engine
from spiketorch.kernels.triton import jit
from spiketorch.learning.method import Method
from spiketorch.training.trainer import Trainer
from tests.own_neurons import of_equations


def with_functions_of_c(v, drive):
    v = torch.floor(v / 3) + (drive.abs() + 1) ** 1.5 % 2 + st.normal_like(v)
    return st.spike(v - 1), v


P = st.PerNeuron
NEURONS = [
    st.LIF(tau=P(5, 20), tau_synapse=P(1, 4), refractory=2), st.CubaLIF(tau=P(5, 20)), st.ALIF(tau_w=P(50, 200)),
    st.AdLIF(tau=P(5, 25), tau_w=P(60, 300), a=P(0, 9), b=P(0, 9)), st.Resonator(omega=P(3, 9)), st.Izhikevich(),
    st.ConductanceLIF(refractory=2), st.AdEx(a=P(0, 8)), of_equations(with_functions_of_c),
]  # fmt: skip


def launched(dtype):
    """The kernels and argument types that training launches."""
    found = {}

    def record(self):
        for kernel, _, arguments in self.launches:
            found[kernel, tuple(map(mangle_type, arguments))] = None

    jit.Launches.__call__ = record
    task = st.Logic().draw(runs=2)
    engine = Engine("triton", torch.device("cpu"), dtype)
    Trainer(st.Architecture().draw(task), task, engine, Method(), epochs=2).advance(1)
    method = Method(hidden=st.Surrogate(), optimizer=st.Adam())
    Trainer(st.Architecture(hidden=(3, 3)).draw(task), task, engine, method, epochs=2).advance(1)
    for neuron in NEURONS:
        network = st.Architecture(hidden=(3,), bias=True, readout_gain=1).draw(task, neuron)
        Trainer(network, task, engine, dataclasses.replace(method, rule=None), epochs=2).advance(1)
    for size in (36, 256):
        network = st.Architecture(hidden=(size,), bias=True, recurrent=2, readout_mode="max").draw(task, NEURONS[3])
        Trainer(network, task, engine, dataclasses.replace(method, rule=None), epochs=2).advance(1)
    return found


def resources(kernel, types, capability):
    signature = dict(zip(kernel.arg_names, types, strict=True))
    source = ASTSource(kernel, signature, {name: None for name in signature if signature[name] == "constexpr"})
    binary = triton.compile(source, GPUTarget("cuda", capability, 32), jit.OPTIONS)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = dict(re.findall(r"(REG|STACK|LOCAL):(\d+)", subprocess.check_output(command, text=True)))
    return {
        "kernel": kernel.__name__,
        "registers": int(usage["REG"]),
        "spilled": int(usage["STACK"]) + int(usage["LOCAL"]),
        "has_cosine": "tl.cos" in kernel.src,
        "shared": binary.metadata.shared,
        "forbidden": re.findall(r"\b(?:atom|red|mma|wgmma)\.\S+|tf32", binary.asm["ptx"]),
    }


if __name__ == "__main__":
    launches = [(dtype, *launch) for dtype in (torch.float32, torch.float64) for launch in launched(dtype)]
    gc.freeze()
    by_capability = {
        capability: [
            {"dtype": str(dtype)} | resources(kernel, types, int(capability)) for dtype, kernel, types in launches
        ]
        for capability in sys.argv[1:]
    }
    print(json.dumps(by_capability))
