"""Vector instructions on a *tile* of a packed matrix: 64 rows of 8 groups, and so 64 by 64 signs.

One permute looks up a table entry in every lane of a register, if the table fits in one. numba cannot be led to that
instruction from Python, so these steps are written in LLVM's portable form. Importing this loads numba.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from .packed_numpy import BYTE_BITS, TILE_GROUPS, TILE_ROWS

#: A lane holds one float, or the bytes of this many rows.
LANE_BYTES = 4
#: Three swaps transpose the 8×8 bits of a word: each exchanges the masked bits with those so far above them.
#: Warren, *Hacker's Delight*, chapter 7, "Transposing a Bit Matrix".
BIT_SWAPS = ((7, 0x00AA00AA00AA00AA), (14, 0x0000CCCC0000CCCC), (28, 0x00000000F0F0F0F0))


def _constant(element: ir.Type, values: list[Any]) -> ir.Constant:
    return ir.Constant(ir.VectorType(element, len(values)), values)


def _in_every_lane(like: ir.Value, value: int) -> ir.Constant:
    return _constant(like.type.element, [value] * like.type.count)


def _look_up(builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
    """Each lane's entry of the table, by its lowest bits. LLVM recognises this pattern, so keep its form."""
    indices = builder.and_(indices, _in_every_lane(indices, table.type.count - 1))
    entries = ir.Constant(table.type, ir.Undefined)
    for lane in map(ir.IntType(32), range(table.type.count)):
        entry = builder.extract_element(table, builder.extract_element(indices, lane))
        entries = builder.insert_element(entries, entry, lane)
    return entries


def _has_permute(lanes: int, register: str) -> bool:
    """Whether a look-up becomes one instruction on the processor that numba compiles for."""
    floats = ir.VectorType(ir.FloatType(), lanes)
    words = ir.VectorType(ir.IntType(32), lanes)
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(floats, [floats, words]), "look_up")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(_look_up(builder, *function.args))
    triple, processor, features = cpu_target.target_context.codegen().magic_tuple()
    machine = binding.Target.from_triple(triple).create_target_machine(processor, features)
    assembly = machine.emit_assembly(binding.parse_assembly(str(module)))
    return any("vpermps" in line and register in line for line in assembly.splitlines())


def _widest_permute() -> int:
    """16 lanes with AVX-512, 8 with AVX2, and otherwise 0."""
    if numba.config.DISABLE_JIT:
        return 0
    for lanes, register in ((16, "zmm"), (8, "ymm")):
        if _has_permute(lanes, register):
            return lanes
    return 0


LANES = _widest_permute()
#: A table has one entry a lane, and so serves this many signs.
TABLE_BITS = 4 if LANES == 16 else 3
#: Where each table's signs start in a byte.
FIRST_BITS = tuple(range(0, BYTE_BITS, TABLE_BITS))
#: The floats in all the tables of one group.
GROUP_TABLES = len(FIRST_BITS) * LANES


class _Memory:
    """A contiguous array from some place on, to be read and written as vectors. Nothing checks the bounds."""

    def __init__(self, builder: ir.IRBuilder, data: ir.Value, place: ir.Value) -> None:
        self.builder = builder
        self.start = builder.gep(data, [place])

    def load(self, offset: ir.Value | int, kind: ir.Type) -> ir.Value:
        return self.builder.load(self._pointer(offset, kind), align=1)

    def store(self, offset: int, vector: ir.Value) -> None:
        self.builder.store(vector, self._pointer(offset, vector.type), align=1)

    def _pointer(self, offset: ir.Value | int, kind: ir.Type) -> ir.Value:
        if isinstance(offset, int):
            offset = ir.IntType(64)(offset)
        return self.builder.bitcast(self.builder.gep(self.start, [offset]), kind.as_pointer())


def _vector_step(build: Callable[..., None]) -> Any:
    """Lets kernels call `build`. They give each `_Memory` as a pair (array, place), and integers as they are."""

    def as_value(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> Any:
        if not isinstance(kind, numba.types.BaseTuple):
            return context.cast(builder, value, kind, numba.int64)
        array = context.make_array(kind[0])(context, builder, builder.extract_value(value, 0))
        return _Memory(builder, array.data, as_value(context, builder, kind[1], builder.extract_value(value, 1)))

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> Any:
        kinds = signature.args[0]
        values = [builder.extract_value(arguments[0], index) for index in range(len(kinds))]
        build(builder, *(as_value(context, builder, *pair) for pair in zip(kinds, values, strict=True)))
        return context.get_dummy_value()

    def step(_: Any, *kinds: Any) -> Any:
        return numba.void(numba.types.StarArgTuple.from_types(kinds)), generate

    step.__name__ = build.__name__
    return intrinsic(step)


def _group_offsets(builder: ir.IRBuilder, stride: ir.Value, groups: ir.Value) -> list[ir.Value]:
    """Where a tile's groups start. Beyond the matrix's last, the first is read again."""
    offsets = []
    for group in map(groups.type, range(TILE_GROUPS)):
        is_there = builder.icmp_signed("<", group, groups)
        offsets.append(builder.select(is_there, builder.mul(group, stride), groups.type(0)))
    return offsets


@_vector_step
def fill_tables(builder: ir.IRBuilder, entries: _Memory, tables: _Memory) -> None:
    """One group's tables: the signed sums of each few of its eight entries."""
    eight = entries.load(0, ir.VectorType(ir.FloatType(), BYTE_BITS))
    for number, first_bit in enumerate(FIRST_BITS):
        table = _constant(ir.FloatType(), [0.0] * LANES)
        for bit in range(min(TABLE_BITS, BYTE_BITS - first_bit)):
            entry = builder.shuffle_vector(eight, eight, _constant(ir.IntType(32), [first_bit + bit] * LANES))
            signs = _constant(ir.FloatType(), [-1.0 if lane >> bit & 1 else 1.0 for lane in range(LANES)])
            table = builder.fadd(table, builder.fmul(entry, signs))
        tables.store(number * LANES, table)


@_vector_step
def add_tile(
    builder: ir.IRBuilder, tile: _Memory, stride: ir.Value, groups: ir.Value, tables: _Memory, sums: _Memory
) -> None:
    """Adds each row's signed sum to `sums`. Those of one register's bytes come by their place in a lane first."""
    floats = ir.VectorType(ir.FloatType(), LANES)
    offsets = _group_offsets(builder, stride, groups)
    for first_row in range(0, TILE_ROWS, LANE_BYTES * LANES):
        places = [first_row + byte * LANES for byte in range(LANE_BYTES)]
        totals = [sums.load(place, floats) for place in places]
        for group, offset in enumerate(offsets):
            words = tile.load(builder.add(offset, offset.type(first_row)), ir.VectorType(ir.IntType(32), LANES))
            for number, first_bit in enumerate(FIRST_BITS):
                table = tables.load(group * GROUP_TABLES + number * LANES, floats)
                for byte in range(LANE_BYTES):
                    indices = builder.lshr(words, _in_every_lane(words, BYTE_BITS * byte + first_bit))
                    totals[byte] = builder.fadd(totals[byte], _look_up(builder, table, indices))
        for place, total in zip(places, totals, strict=True):
            sums.store(place, total)


@_vector_step
def put_in_order(builder: ir.IRBuilder, sums: _Memory) -> None:
    """The sums of one register's bytes, from the order of `add_tile` to that of the rows."""
    vector = sums.load(0, ir.VectorType(ir.FloatType(), LANE_BYTES * LANES))
    order = [byte * LANES + lane for lane in range(LANES) for byte in range(LANE_BYTES)]
    sums.store(0, builder.shuffle_vector(vector, vector, _constant(ir.IntType(32), order)))


@_vector_step
def transpose_tile(builder: ir.IRBuilder, tile: _Memory, stride: ir.Value, groups: ir.Value, out: _Memory) -> None:
    """Writes the tile of the transposed matrix. A tile is 8×8 words, and each word is 8×8 signs."""
    kind = ir.VectorType(ir.IntType(64), TILE_GROUPS)
    lines = [tile.load(offset, kind) for offset in _group_offsets(builder, stride, groups)]
    for distance in (1, 2, 4):
        _swap_words(builder, lines, distance)
    for group, words in enumerate(lines):
        for distance, mask in BIT_SWAPS:
            shift = _in_every_lane(words, distance)
            differing = builder.and_(builder.xor(words, builder.lshr(words, shift)), _in_every_lane(words, mask))
            words = builder.xor(words, builder.xor(differing, builder.shl(differing, shift)))
        out.store(group * TILE_ROWS, words)


def _swap_words(builder: ir.IRBuilder, lines: list[ir.Value], distance: int) -> None:
    """One round of a transposition: it exchanges the blocks of this size on either side of the diagonal."""
    count = len(lines)
    # A shuffle numbers the words of its second vector after those of its first.
    upper = [count + word - distance if word & distance else word for word in range(count)]
    lower = [count + word if word & distance else word + distance for word in range(count)]
    for line in range(count):
        if not line & distance:
            pair = (lines[line], lines[line + distance])
            lines[line] = builder.shuffle_vector(*pair, _constant(ir.IntType(32), upper))
            lines[line + distance] = builder.shuffle_vector(*pair, _constant(ir.IntType(32), lower))
