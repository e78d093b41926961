"""The interpreter of expressions. It is compiled once, so a new model costs no compiling.

Each instruction works on a row of registers, with one lane for each of many states. That spreads
the cost of interpreting it, and lets the processor use its vector units. A single path
instead keeps its registers from step to step, and works out again only what its move has touched.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rarely._jit import Floats, Ints, internal, kernel


class Op(IntEnum):
    CONSTANT, VARIABLE, ADD, SUB, MUL, DIV, MIN, MAX, LT, LE, EQ, NE = range(12)
    AND, OR, NOT, WHERE, POW, MOD, FLOOR, LOG, EXP, LOOKUP = range(12, 22)
    JOINT = 22  # the product of two rates, which is 0 if either is, even if the other is NaN


CONDITIONS = (Op.LT, Op.LE, Op.EQ, Op.NE, Op.AND, Op.OR, Op.NOT)


@kernel
def execute(code: Ints, table: Floats, r: Floats, lanes: int) -> None:
    """Run the instructions (op, result, operand, operand, operand) on the registers `r`."""
    for line in code:
        # Each commonest op gets a loop of its own, which the compiler can vectorise.
        if line[0] == Op.ADD.value:
            _in_lanes(Op.ADD.value, line, table, r, lanes)
        elif line[0] == Op.WHERE.value:
            _in_lanes(Op.WHERE.value, line, table, r, lanes)
        elif line[0] == Op.MUL.value or line[0] == Op.AND.value:
            _in_lanes(Op.MUL.value, line, table, r, lanes)
        elif line[0] == Op.EQ.value:
            _in_lanes(Op.EQ.value, line, table, r, lanes)
        elif line[0] == Op.LE.value:
            _in_lanes(Op.LE.value, line, table, r, lanes)
        else:
            _in_lanes(line[0], line, table, r, lanes)


@internal
def _in_lanes(op: int, line: Ints, table: Floats, r: Floats, lanes: int) -> None:
    out, a, b, c = line[1], line[2], line[3], line[4]
    for i in range(np.uint64(lanes)):
        r[out, i] = _scalar(op, r[a, i], r[b, i], r[c, i], table)


@internal
def _scalar(op: int, x: float, y: float, z: float, table: Floats) -> float:
    """One instruction on one lane."""
    if op == Op.ADD.value:
        return x + y
    if op == Op.WHERE.value:
        return y if x != 0 else z
    if op == Op.MUL.value or op == Op.AND.value:
        return x * y
    if op == Op.SUB.value:
        return x - y
    if op == Op.DIV.value:
        return x / y
    if op == Op.EQ.value:
        return 1.0 if x == y else 0.0
    if op == Op.NE.value:
        return 1.0 if x != y else 0.0
    if op == Op.LT.value:
        return 1.0 if x < y else 0.0
    if op == Op.LE.value:
        return 1.0 if x <= y else 0.0
    if op == Op.MAX.value or op == Op.OR.value:
        return x if (x > y) | (x != x) else y
    if op == Op.MIN.value:
        return x if (x < y) | (x != x) else y
    if op == Op.NOT.value:
        return 1.0 - x
    if op == Op.JOINT.value:
        return x * y if x != 0 and y != 0 else 0.0
    if op == Op.FLOOR.value:
        return np.floor(x)
    if op == Op.MOD.value:
        return x % y
    if op == Op.POW.value:
        return x**y
    if op == Op.LOG.value:
        return np.log(x)
    if op == Op.EXP.value:
        return np.exp(x)
    return table[int(x)] if 0 <= x < len(table) else 0.0


class Machine(NamedTuple):
    """A program in one state, with a register for every node."""

    code: Ints
    table: Floats
    r: Floats
    stale: Ints  # a bit for each instruction whose operands have changed
    users_of: Ints  # by register, where its entries in `users` begin
    users: Ints  # the instructions that read it


@internal
def assign(machine: Machine, register: int, value: float) -> None:
    """Set a register. What depends on it is stale until `refresh`."""
    if machine.r[register] != value:
        machine.r[register] = value
        for k in range(machine.users_of[register], machine.users_of[register + np.uint32(1)]):
            line = np.uint64(machine.users[k])
            machine.stale[line >> np.uint64(6)] |= np.uint64(1) << (line & np.uint64(63))


@internal
def refresh(machine: Machine) -> int:
    """Run the stale instructions in order, and give their number."""
    code, r, stale, count = machine.code, machine.r, machine.stale, 0
    if len(stale) == 1 and stale[0]:  # so few are quicker run in full, as the order is foreseen
        for line in range(len(code)):
            x, y, z = r[code[line, 2]], r[code[line, 3]], r[code[line, 4]]
            r[code[line, 1]] = _scalar(code[line, 0], x, y, z, machine.table)
        stale[0] = 0
        return len(code) // 2
    for word in range(len(stale)):
        while stale[word]:
            at = np.uint64(64 * word) + trailing_zeros(stale[word])  # type: ignore[call-arg]
            stale[word] &= stale[word] - np.uint64(1)
            x, y, z = r[code[at, 2]], r[code[at, 3]], r[code[at, 4]]
            assign(machine, code[at, 1], _scalar(code[at, 0], x, y, z, machine.table))
            count += 1
    return count


def fold(op: Op, x: float, y: float) -> float:
    """`op` on constants, by the same arithmetic as on variables."""
    registers = np.array([[x], [y], [0.0]])
    execute(np.array([[op, 2, 0, 1, 1]], np.uint32), np.zeros(1), registers, 1)
    return float(registers[2, 0])
