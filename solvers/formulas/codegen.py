"""Expressions as loops over vectors of cells: LLVM's assembly language, and its machine code.

Writing expressions as loops over vectors of cells, in LLVM's assembly language.

The vectors are explicit, so no optimiser has to find them. A kernel then compiles in a small part
of a second, and LLVM splits the vectors to suit whichever processor it runs on.
"""

import contextlib
import struct
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from llvmlite import binding as llvm

from ..runtime.storage import Arrays, cached, fingerprint
from ..stepping.memory import LANES, LINE
from .expression import Node, apply, in_order

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INSTRUCTIONS = ("sqrt", "floor", "fabs")
# Operations that go to the C library one lane at a time, with their names there.
_LIBRARY = {
    **{name: name for name in ("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "pow")},
    "arctan": "atan",
}
# The truths that one map holds for each cell, as the bits of its number.
FLAGS_IN_MAP = 63


class Function:
    """A function of a count and some addresses, whose body runs for each of `count` blocks.

    Parameters
    ----------
    name
        What it is called.
    strides
        For each address, the vectors by which it moves from one block to the next.
    lanes
        The length of a vector.
    """

    def __init__(self, name: str, strides: dict[str, int], lanes: int = LANES) -> None:
        self.name = name
        self.strides = strides
        self.lanes = lanes
        self.vector = f"<{lanes} x double>"
        self._words = f"<{lanes} x i64>"
        self.declarations: dict[str, None] = {}
        self._head: list[str] = []
        self._body: list[str] = []
        self._registers: dict[str, str] = {}
        self._values: dict[Node, str] = {}
        self._conditions: dict[str, str] = {}  # the flags behind each vector of ones and zeros

    def source(self) -> str:
        """The function's definition, which needs its `declarations`."""
        arguments = "".join(f", i64 %{name}" for name in self.strides)
        lines = [
            f"define void @{self.name}(i64 %count{arguments}) nounwind {{",
            "head:",
            *self._head,
            "br label %body",
            "body:",
            "%block = phi i64 [0, %head], [%next, %body]",
            *self._body,
            "%next = add i64 %block, 1",
            "%more = icmp slt i64 %next, %count",
            "br i1 %more, label %body, label %done",
            "done:",
            "ret void",
            "}",
        ]
        return "\n".join(lines)

    def constant(self, value: float) -> str:
        """A vector with `value` in every lane."""
        lane = f"double 0x{struct.pack('>d', value).hex()}"
        return f"<{', '.join([lane] * self.lanes)}>"

    def scalar(self, address: str, index: int) -> str:
        """Number `index` at an `address`, read once before the loop into every lane."""
        start = self._emit(f"inttoptr i64 %{address} to double*", self._head)
        place = self._emit(f"getelementptr double, double* {start}, i64 {index}", self._head)
        number = self._emit(f"load double, double* {place}", self._head)
        one = self._emit(f"insertelement {self.vector} undef, double {number}, i32 0", self._head)
        return self._shuffle(one, one, [0] * self.lanes, self._head)

    def load(self, address: str, index: int, shift: int = 0) -> str:
        """Vector `index` of the block at an `address`, or that of the cells `shift` to the east."""
        own = self._emit(f"load {self.vector}, {self._pointer(address, index)}, align 8")
        if not shift:
            return own
        beside = self.load(address, index + shift * self.strides[address])
        pair = (own, beside) if shift > 0 else (beside, own)
        first = shift % self.lanes
        return self._shuffle(*pair, range(first, first + self.lanes), self._body)

    def store(self, value: str, address: str, index: int) -> None:
        """Write vector `index` of the block at an `address`, which is not read after that."""
        self._body.append(f"store {self.vector} {value}, {self._pointer(address, index)}, align 8")

    def stream(self, value: str, address: str, index: int) -> None:
        """`store` past the caches, which saves fetching what is about to be overwritten."""
        self.declarations["!0 = !{i32 1}"] = None
        place = self._pointer(address, index)
        self._body.append(f"store {self.vector} {value}, {place}, align {LINE}, !nontemporal !0")

    def packed(self, truths: Sequence[str]) -> str:
        """One vector whose bits say, lane by lane, which of the `truths` are not zero."""
        words = self._words
        bits = self._bit(None)
        for place, truth in enumerate(truths):
            holds = self._emit(f"fcmp une {self.vector} {truth}, {self.constant(0)}")
            choices = f"{words} {self._bit(place)}, {words} {self._bit(None)}"
            bit = self._emit(f"select <{self.lanes} x i1> {holds}, {choices}")
            bits = self._emit(f"or {words} {bits}, {bit}")
        return self._emit(f"bitcast {words} {bits} to {self.vector}")

    def unpacked(self, packed: str, place: int) -> str:
        """1 or 0 in each lane, for the truth at this `place` among those that were `packed`."""
        words = self._words
        bits = self._emit(f"bitcast {self.vector} {packed} to {words}")
        bit = self._emit(f"and {words} {bits}, {self._bit(place)}")
        holds = self._emit(f"icmp ne {words} {bit}, {self._bit(None)}")
        return self._chosen(holds, self.constant(1), self.constant(0))

    def prefetch(self, address: str, index: int) -> None:
        """Have vector `index` of the block at an `address` brought into the second-level cache."""
        self.declarations["declare void @llvm.prefetch.p0i8(i8*, i32, i32, i32)"] = None
        place = self._emit(f"bitcast {self._pointer(address, index)} to i8*")
        self._body.append(f"call void @llvm.prefetch.p0i8(i8* {place}, i32 0, i32 2, i32 1)")

    def compute(self, op: str, *operands: str) -> str:
        """An operation of `expression` other than `where` and `logistic`, or "fabs"."""
        vector = self.vector
        if op in _ARITHMETIC:
            return self._emit(f"{_ARITHMETIC[op]} contract {vector} {', '.join(operands)}")
        if op == "neg":
            return self._emit(f"fneg {vector} {operands[0]}")
        if op in _PREDICATES:
            return self.select(op, operands, self.constant(1), self.constant(0))
        if op in _INSTRUCTIONS:
            name = f"llvm.{op}.v{self.lanes}f64"
            self.declarations[f"declare {vector} @{name}({vector})"] = None
            return self._emit(f"call {vector} @{name}({vector} {operands[0]})")
        return self._by_lane(_LIBRARY[op], operands)

    def select(self, comparison: str, pair: Sequence[str], then: str, otherwise: str) -> str:
        """`then` in the lanes where the `comparison` holds of the `pair`, else `otherwise`."""
        holds = self._emit(f"fcmp {_PREDICATES[comparison]} {self.vector} {', '.join(pair)}")
        return self._chosen(holds, then, otherwise)

    def larger(self, a: str, b: str) -> str:
        """The larger of the two in each lane."""
        return self.select("lt", (a, b), b, a)

    def weighted_sum(self, weights: str, terms: Sequence[str]) -> str:
        """The sum of the `terms`, each times its number at the address `weights`."""
        total = self.compute("mul", self.scalar(weights, 0), terms[0])
        for index, term in enumerate(terms[1:], 1):
            total = self.compute(
                "add", total, self.compute("mul", self.scalar(weights, index), term)
            )
        return total

    def value(
        self, root: Node, is_given: Callable[[Node], bool], given: Callable[[Node], str]
    ) -> str:
        """An expression's value. The parts for which `is_given` are fetched by `given`."""
        values = self._values
        for node in in_order([root], lambda node: node in values or is_given(node)):
            if node in values:
                continue
            if node.op == "number":
                values[node] = self.constant(node.leaf)
            elif is_given(node):
                values[node] = given(node)
            elif node.op == "logistic":
                spelt_out = 1 / (1 + apply("exp", -node.args[0]))
                values[node] = self.value(spelt_out, is_given, given)
            elif node.op == "where":
                values[node] = self._where(*(values[arg] for arg in node.args))
            else:
                values[node] = self.compute(node.op, *(values[arg] for arg in node.args))
        return values[root]

    def _where(self, truth: str, then: str, otherwise: str) -> str:
        if truth in self._conditions:
            return self._chosen(self._conditions[truth], then, otherwise)
        return self.select("eq", (truth, self.constant(0)), otherwise, then)

    def _chosen(self, holds: str, then: str, otherwise: str) -> str:
        choices = f"{self.vector} {then}, {self.vector} {otherwise}"
        result = self._emit(f"select <{self.lanes} x i1> {holds}, {choices}")
        if (then, otherwise) == (self.constant(1), self.constant(0)):
            self._conditions[result] = holds
        return result

    def _bit(self, place: int | None) -> str:
        lane = f"i64 {0 if place is None else 1 << place}"
        return f"<{', '.join([lane] * self.lanes)}>"

    def _by_lane(self, name: str, operands: Sequence[str]) -> str:
        vector = self.vector
        kinds = ", ".join(["double"] * len(operands))
        self.declarations[f"declare double @{name}({kinds}) nounwind readnone"] = None
        results = "undef"
        for lane in range(self.lanes):
            numbers = [self._emit(f"extractelement {vector} {x}, i32 {lane}") for x in operands]
            arguments = ", ".join(f"double {number}" for number in numbers)
            result = self._emit(f"call double @{name}({arguments})")
            results = self._emit(f"insertelement {vector} {results}, double {result}, i32 {lane}")
        return results

    def _shuffle(self, a: str, b: str, lanes: Sequence[int], lines: list[str]) -> str:
        picks = f"<{self.lanes} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self._emit(f"shufflevector {self.vector} {a}, {self.vector} {b}, {picks}", lines)

    def _pointer(self, address: str, index: int) -> str:
        vector = self.vector
        start = self._emit(f"inttoptr i64 %{address} to {vector}*", self._head)
        passed = self._emit(f"mul i64 %block, {self.strides[address]}")
        block = self._emit(f"getelementptr {vector}, {vector}* {start}, i64 {passed}")
        return f"{vector}* " + self._emit(f"getelementptr {vector}, {vector}* {block}, i64 {index}")

    def _emit(self, instruction: str, lines: list[str] | None = None) -> str:
        """The register that holds the result of an `instruction`, which is written only once."""
        if instruction not in self._registers:
            self._registers[instruction] = register = f"%v{len(self._registers)}"
            (self._body if lines is None else lines).append(f"{register} = {instruction}")
        return self._registers[instruction]


def module_source(functions: Sequence[Function]) -> str:
    """The `functions` with all that they declare."""
    declarations = {line: None for function in functions for line in function.declarations}
    return "\n".join([*declarations, *(function.source() for function in functions)])


@cache
def _processor() -> tuple[str, str, str]:
    """This machine's platform, its processor and the instructions that it has."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every platform
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _target() -> llvm.TargetMachine:
    triple, name, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(name, features, jit=True)


def _module(source: str) -> llvm.ModuleRef:
    module = llvm.parse_assembly(source, llvm.create_context())
    module.triple = _processor()[0]
    return module


def _object_code(source: str) -> Arrays:
    module = _module(source)
    module.verify()
    return {"code": np.frombuffer(_target().emit_object(module), np.uint8)}


@cache
def _engine(source: str) -> llvm.ExecutionEngine:
    """The owner of the loaded code, which the cache keeps alive as long as the process."""
    key = fingerprint(source, _processor(), llvm.llvm_version_info)
    code = cached(key, lambda: _object_code(source))["code"]
    engine = llvm.create_mcjit_compiler(_module(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.tobytes()))
    engine.finalize_object()
    return engine


def load_functions(source: str, names: Sequence[str]) -> list[int]:
    """The addresses of the functions that `source` defines under these `names`."""
    return [_engine(source).get_function_address(name) for name in names]
