"""Runs the instructions of one warp. For speed it stands for the warp with its index in all blocks at once."""

import numpy as np

from tests.kernels.ptx.ptx_code import literal
from tests.kernels.ptx.ptx_memory import Fault
from tests.kernels.ptx.ptx_operations import PREDICATE, TYPES, WARP


class Warp:
    """A register has 32 lanes for each of the `blocks`. `symbols` has the kernel's arguments and other addresses."""

    def __init__(self, code, memory, symbols, index, blocks):
        self._code = code
        self._memory = memory
        self._symbols = symbols
        block = blocks.repeat(WARP)
        within_block = np.tile(np.arange(WARP), len(blocks)) + index * WARP
        self._threads = block * memory.block_size + within_block
        self._registers = {"%tid.x": within_block.astype(np.uint32), "%ctaid.x": block.astype(np.uint32)}
        self._constants = {}
        self._phase = 0
        self.ready = {0: np.ones(len(block), bool)}  # the lanes that go on at each instruction

    def run_to_barrier(self):
        """Return, for each lane, the instruction after its barrier, or 0 if it has returned."""
        waiting = np.zeros(len(self._threads), int)
        while self.ready:
            start = min(self.ready)
            self._run_to_branch(start, self.ready.pop(start), waiting)
        self.ready = {int(at): waiting == at for at in np.unique(waiting) if at}
        self._phase += 1
        return waiting

    def _run_to_branch(self, start, lanes, waiting):
        has_all_lanes = lanes.all()
        for at in range(start, len(self._code.instructions)):
            instruction = self._code.instructions[at]
            guard = instruction.guard
            active = lanes & (self._register(guard.lstrip("!")) ^ (guard[0] == "!")) if guard else lanes
            if instruction.name in ("bra", "bar", "ret"):
                if instruction.name == "bra":
                    self._go_on(self._code.labels[instruction.targets[0]], active)
                if instruction.name == "bar":
                    waiting[active] = at + 1
                self._go_on(at + 1, lanes & ~active)
                return
            try:
                results = (self._access if instruction.access else self._compute)(instruction, active)
            except Fault as fault:
                raise Fault(f"{self._code.name}: {fault}, at `{instruction.text}`") from None
            for name, values in zip(instruction.targets, results, strict=False):
                self._set(name, values, None if has_all_lanes and not guard else active)

    def _go_on(self, at, lanes):
        if lanes.any():
            self.ready[at] = lanes | self.ready.get(at, False)

    def _register(self, name):
        """A register that was never written has all bits set, which reads as NaN or as -1."""
        if name not in self._registers:
            self._registers[name] = ~np.zeros(len(self._threads), self._code.register_types[name])
        return self._registers[name]

    def _get(self, operand, dtype):
        if operand[0] == "%":
            bits = self._register(operand)
        elif (bits := self._constants.get((operand, dtype))) is None:
            number = int(self._symbols[operand]) if operand in self._symbols else literal(operand)
            bits = np.full(len(self._threads), number % 2**64, np.uint64)
            bits = self._constants[operand, dtype] = bits.astype(bool if dtype == PREDICATE else f"u{dtype.itemsize}")
        return bits.view(dtype) if bits.itemsize == dtype.itemsize else bits.astype(f"u{dtype.itemsize}").view(dtype)

    def _set(self, name, values, active):
        """Write a register in the `active` lanes, or in all if that is None."""
        if name != "_":
            dtype = self._code.register_types[name]
            bits = values.view(dtype) if values.itemsize == dtype.itemsize else values.astype(dtype)
            self._registers[name] = bits if active is None else np.where(active, bits, self._register(name))

    def _compute(self, instruction, active):
        if instruction.name in ("shfl", "redux"):
            by_warp = active.reshape(-1, WARP)
            if (by_warp.any(1) != by_warp.all(1)).any():
                raise Fault("an exchange that some lanes of the warp do not reach")
        types, function = instruction.operation
        last = len(types) - 1
        results = function(*[self._get(each, types[min(i, last)]) for i, each in enumerate(instruction.sources)])
        return results if isinstance(results, tuple) else (results,)

    def _access(self, instruction, active):
        """Store the sources, or return the values of the targets."""
        if not active.any():
            return ()
        space, dtype, base, offset = instruction.access
        parts = len(instruction.targets or instruction.sources)
        threads = self._threads[active]
        stamps = self._phase << 32 | threads
        addresses = self._get(base, TYPES["s32" if space in ("shared", "local") else "s64"])[active].astype(np.int64)
        cells, offsets = self._memory.locate(space, addresses + offset, parts * dtype.itemsize, threads)
        for part, source in enumerate(instruction.sources):
            cells.store(offsets + part * dtype.itemsize, self._get(source, dtype)[active], stamps)
        loaded = np.zeros((len(instruction.targets), len(active)), dtype)
        for part, values in enumerate(loaded):
            values[active] = cells.load(offsets + part * dtype.itemsize, dtype, stamps)
        return loaded
