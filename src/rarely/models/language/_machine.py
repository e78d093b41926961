"""The interpreter of expressions. It is compiled once, so a new model costs no compiling.

Each instruction works on a row of registers, with one lane for each of many states. That spreads
the cost of interpreting it, and lets the processor use its vector units. A single path
instead keeps its registers from step to step, and works out again only what its move has touched.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rarely._jit import Floats, Ints, inlined, kernel


class Op(IntEnum):
    CONSTANT, VARIABLE, ADD, SUB, MUL, DIV, MIN, MAX, LT, LE, EQ, NE = range(12)
    AND, OR, NOT, WHERE, POW, MOD, FLOOR, LOG, EXP, LOOKUP = range(12, 22)
    JOINT = 22  # the product of two rates, which is 0 if either is, even if the other is NaN


CONDITIONS = (Op.LT, Op.LE, Op.EQ, Op.NE, Op.AND, Op.OR, Op.NOT)


@kernel
def execute(code: Ints, table: Floats, r: Floats, lanes: int) -> None:
    """Run the instructions (op, result, operand, operand, operand) on the registers `r`."""
    n = np.uint64(lanes)
    for line in range(len(code)):
        op, out, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        if op == Op.ADD.value:
            for i in range(n):
                r[out, i] = r[a, i] + r[b, i]
        elif op == Op.SUB.value:
            for i in range(n):
                r[out, i] = r[a, i] - r[b, i]
        elif op == Op.MUL.value or op == Op.AND.value:
            for i in range(n):
                r[out, i] = r[a, i] * r[b, i]
        elif op == Op.WHERE.value:
            c = code[line, 4]
            for i in range(n):
                then, otherwise = r[b, i], r[c, i]
                r[out, i] = then if r[a, i] != 0 else otherwise
        elif op == Op.EQ.value:
            for i in range(n):
                r[out, i] = 1.0 if r[a, i] == r[b, i] else 0.0
        elif op == Op.LT.value:
            for i in range(n):
                r[out, i] = 1.0 if r[a, i] < r[b, i] else 0.0
        elif op == Op.LE.value:
            for i in range(n):
                r[out, i] = 1.0 if r[a, i] <= r[b, i] else 0.0
        elif op == Op.MAX.value or op == Op.OR.value:
            for i in range(n):
                x, y = r[a, i], r[b, i]
                r[out, i] = x if (x > y) | (x != x) else y
        elif op == Op.NOT.value:
            for i in range(n):
                r[out, i] = 1.0 - r[a, i]
        elif op == Op.DIV.value:
            for i in range(n):
                r[out, i] = r[a, i] / r[b, i]
        else:
            for i in range(n):
                r[out, i] = _scalar(op, r[a, i], r[b, i], 0.0, table)


@inlined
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


@inlined
def assign(machine: Machine, register: int, value: float) -> None:
    """Set a register. What depends on it is stale until `refresh`."""
    if machine.r[register] != value:
        machine.r[register] = value
        for k in range(machine.users_of[register], machine.users_of[register + np.uint32(1)]):
            line = np.uint64(machine.users[k])
            machine.stale[line >> np.uint64(6)] |= np.uint64(1) << (line & np.uint64(63))


@inlined
def refresh(machine: Machine) -> int:
    """Run the stale instructions in order, and give their number."""
    code, r, stale, count = machine.code, machine.r, machine.stale, 0
    for word in range(len(stale)):
        while stale[word]:
            line = np.uint64(64 * word) + trailing_zeros(stale[word])
            stale[word] &= stale[word] - np.uint64(1)
            x, y, z = r[code[line, 2]], r[code[line, 3]], r[code[line, 4]]
            assign(machine, code[line, 1], _scalar(code[line, 0], x, y, z, machine.table))
            count += 1
    return count


def fold(op: Op, x: float, y: float) -> float:
    """`op` on constants, by the same arithmetic as on variables."""
    registers = np.array([[x], [y], [0.0]])
    execute(np.array([[op, 2, 0, 1, 1]], np.uint32), np.zeros(1), registers, 1)
    return float(registers[2, 0])
