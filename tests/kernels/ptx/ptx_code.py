"""Parses the PTX of one kernel into a flat list of instructions. The functions that it calls are copied into it."""

import re
from collections import ChainMap
from typing import NamedTuple

import numpy as np

from tests.kernels.ptx.ptx_operations import TYPE, TYPES, Operation, joining, operation_of, splitting

CARRY = "%carry"
LOCAL_WINDOW = 2**40  # the generic address of a thread's local memory
_ACCESS = re.compile(rf"(ld|st)(?:\.(global|shared|local))?(?:\.nc|::cta)?(?:\.v[24])?\.({TYPE})")


class Access(NamedTuple):
    """Where a load or a store goes."""

    space: str | None  # None for a generic address
    dtype: np.dtype
    base: str
    offset: int


class Instruction(NamedTuple):
    guard: str  # a predicate, with "!" before it if it is negated, or ""
    name: str  # the first part of the opcode
    text: str
    targets: tuple[str, ...] = ()  # registers, or the label of a branch
    sources: tuple[str, ...] = ()
    operation: Operation | None = None
    access: Access | None = None


class _Function(NamedTuple):
    parameters: list[str]  # any result comes first
    body: str


def literal(text):
    """Return the bits of a number. PTX writes a real one in hexadecimal, after 0f or 0d."""
    return int(text[2:], 16) if text[:2] in ("0f", "0d") else int(text.removesuffix("U"), 0)


class Code:
    """Each register and label gets a name of its own, and the name of each register starts with %.

    An instruction that is not simulated raises NotImplementedError, even if it would never run.
    """

    def __init__(self, ptx):
        ptx = re.sub(r"//.*|^\s*\.(loc|pragma)\s.*", "", ptx, flags=re.MULTILINE)
        tables = re.findall(r"^\.global .*\.b8 (\S+)\[(\d+)\] = \{(.*)\};", ptx, re.MULTILINE)
        self.tables = {name: bytes(map(int, data.split(","))).ljust(int(size), b"\0") for name, size, data in tables}
        self._functions = {}
        for head, body in re.findall(r"(\.(?:entry|func) [^;{]*)\{(.*?)\$L__func_end", ptx, re.DOTALL):
            name = re.findall(r"(\w+)\s*\(", head)[-1]
            self._functions[name] = _Function(re.findall(r"\.param [^,)]* (\w+)", head), body)
        self.name = re.findall(r"\.entry (\w+)", ptx)[0]
        self.parameters = self._functions[self.name].parameters
        self.instructions = []
        self.labels = {}
        self.register_types = {CARRY: TYPES["u32"]}
        self.local_size = 0  # bytes of each thread
        self._add_body(self._functions[self.name].body, {}, None)

    def _add_body(self, body, arguments, end):
        """Add a function's statements. If it is called, `end` is the label to which it returns."""
        start = len(self.instructions)
        scope = ChainMap({label: f"{label}:{start}" for label in re.findall(r"(\$\w+):", body)} | arguments)
        for statement in body.split(";"):
            before, text = re.findall(r"^((?:[\s{}]|\$\w+:)*)(.*)", statement, re.DOTALL)[0]
            for token in re.findall(r"[{}]|\$\w+", before):
                if token in "{}":
                    scope = scope.new_child() if token == "{" else scope.parents
                else:
                    self.labels[scope[token]] = len(self.instructions)
            text = " ".join(text.split())
            if text.startswith("."):
                self._declare(text, scope)
            elif text:
                self._add_instruction(text, scope, end)

    def _declare(self, text, scope):
        if array := re.fullmatch(r"\.local \.align \d+ \.b8 (\w+)\[(\d+)\]", text):
            scope[array[1]] = str(self.local_size)
            self.local_size += -(-int(array[2]) // 16) * 16
            return
        declared = re.fullmatch(rf"\.(?:reg|param) \.({TYPE}) (.*)", text)
        if not declared:
            raise NotImplementedError(f"{self.name}: unknown declaration `{text}`")
        dtype = TYPES[declared[1].replace("f", "b")]
        for stem, count in re.findall(r"([%\w]+)(?:<(\d+)>)?", declared[2]):
            for name in [f"{stem}{index}" for index in range(int(count))] if count else [stem]:
                scope[name] = f"%{len(self.register_types)}"
                self.register_types[scope[name]] = dtype

    def _add_instruction(self, text, scope, end):
        negation, guard, opcode, rest = re.findall(r"^(?:@(!?)(\S+) )?(\S*) ?(.*)", text)[0]
        operands = [
            tuple(scope.get(part, part) for part in re.findall(r"[-\w%$.]+", each))
            for each in re.findall(r"\{.*?\}|\[.*?\]|\(.*?\)|[^,\s]+", rest)
        ]
        if opcode == "call.uni" and not guard:
            self._add_call(*operands)
            return
        if opcode == "ret" and end:
            opcode = "bra"
            operands = [(end,)]
        instruction = Instruction(negation + scope.get(guard, guard), opcode.partition(".")[0], text)
        instruction = _decoded(instruction, opcode, operands)
        if instruction is None:
            raise NotImplementedError(f"{self.name}: unknown instruction `{text}`")
        self.instructions.append(instruction)

    def _add_call(self, result, name, arguments):
        function = self._functions[name[0]]
        end = f"end:{len(self.instructions)}"
        self._add_body(function.body, dict(zip(function.parameters, result + arguments, strict=True)), end)
        self.labels[end] = len(self.instructions)


def _decoded(instruction, opcode, operands):
    """Return the instruction with its operands and its effect, or None if the opcode is not known."""
    if opcode in ("ret", "bar.sync"):
        return instruction if operands in ([], [("0",)]) else None
    if opcode in ("bra", "bra.uni"):
        return instruction._replace(targets=operands[0])
    if found := _ACCESS.fullmatch(opcode):
        direction, space, kind = found.groups()
        registers, (base, *offset) = operands if direction == "ld" else operands[::-1]
        access = Access(space, TYPES[kind if direction == "ld" and kind[0] == "s" else f"b{kind[1:]}"], base, 0)
        access = access._replace(offset=sum(map(literal, offset)))
        return instruction._replace(access=access, **{"targets" if direction == "ld" else "sources": registers})
    targets = operands[0] if operands else ()
    sources = tuple(part for each in operands[1:] for part in each)
    opcode = re.sub(r"^(ld|st)\.param", "mov", opcode)
    if opcode == "cvta.local.u64":
        opcode = "add.u64"
        sources += (str(LOCAL_WINDOW),)
    operation = operation_of(opcode)
    if operation is None:
        return None
    if opcode.startswith("mov") and len(targets) > 1:
        operation = splitting(operation.types[0], len(targets))
    elif opcode.startswith("mov") and len(sources) > 1:
        if instruction.name != "mov":  # a parameter with an offset
            return None
        operation = joining(operation.types[0], len(sources))
    sources += (CARRY,) * (instruction.name in ("addc", "subc", "madc"))
    targets += (CARRY,) * (".cc" in opcode)
    return instruction._replace(targets=targets, sources=sources, operation=operation)
