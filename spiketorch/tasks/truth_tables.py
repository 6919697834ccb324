"""Boolean functions, by name or by truth table."""

import re
from collections.abc import Callable

import numpy as np

from spiketorch.checks import require

MAX_INPUTS = 12
MAX_OUTPUTS = 8

BINARY = {
    "false": "0000",
    "and": "0001",
    "j0_and_not_j1": "0010",
    "j0": "0011",
    "j1_and_not_j0": "0100",
    "j1": "0101",
    "xor": "0110",
    "or": "0111",
    "nor": "1000",
    "xnor": "1001",
    "not_j1": "1010",
    "j1_implies_j0": "1011",
    "not_j0": "1100",
    "j0_implies_j1": "1101",
    "nand": "1110",
    "true": "1111",
}
TABLES = {**BINARY, "half_adder": "0001/0110", "full_adder": "00010111/01101001"}  # carry, then sum

# These depend only on how many of the n inputs are true, so they exist for any n.
SYMMETRIC: dict[str, Callable[[int, int], bool]] = {
    "parity": lambda ones, n: ones % 2 == 1,
    "xor": lambda ones, n: ones % 2 == 1,
    "majority": lambda ones, n: 2 * ones > n,
    "and": lambda ones, n: ones == n,
    "or": lambda ones, n: ones > 0,
    "nand": lambda ones, n: ones < n,
    "nor": lambda ones, n: ones == 0,
}


def binary_digits(width: int) -> np.ndarray:
    """Return the digits `[2 ** width, width]` of the binary numbers in order, most significant bit first."""
    return np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1


def truth_table(operation: str, bits: int | None) -> np.ndarray:
    """Return an operation's outputs `[patterns, output bits]`, with the patterns in the order of `binary_digits`."""
    name = operation.lower()
    if name in SYMMETRIC:
        width = bits or (3 if name == "majority" else 2)
        require(width <= MAX_INPUTS, f"task.bits={bits} must be at most {MAX_INPUTS}")
        return np.array([[SYMMETRIC[name](ones, width)] for ones in binary_digits(width).sum(1)], int)
    columns = TABLES.get(name, name).split("/")
    require(
        all(re.fullmatch("[01]+", column) for column in columns),
        f"task.operation={operation} must be a truth table such as 0110, or one of "
        + ", ".join({**TABLES, **SYMMETRIC}),
    )
    width = len(columns[0]).bit_length() - 1
    require(
        1 <= width <= MAX_INPUTS and all(len(column) == 2**width for column in columns),
        f"task.operation={operation} must have 2, 4, 8 ... {2**MAX_INPUTS} digits, equally many for each output bit",
    )
    require(len(columns) <= MAX_OUTPUTS, f"task.operation={operation} has over {MAX_OUTPUTS} output bits")
    require(bits in (None, width), f"task.bits={bits}, but task.operation={operation} has {width} inputs")
    return np.array([[int(digit) for digit in column] for column in columns]).T
