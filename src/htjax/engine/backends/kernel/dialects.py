"""Print a program as C++: for one thread on one draw, or for vector lanes on several.

Only numbers and made-up names are printed, so no text of the user's can reach the source. The
kernel's arguments are `ts`, the words of the `shared` constants, and a row of words for each of
the draws' `own` constants.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from htjax.engine.backends.kernel.arithmetic import LIBRARY
from htjax.engine.backends.kernel.program import BOOL, RING, Repeat, Statement, Store, Term

_INFIX = {
    **{"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "left": "<<", "right": ">>"},
    **{"and": "&", "or": "|", "xor": "^", "lt": "<", "le": "<=", "eq": "==", "ne": "!="},
}
#: Clang would print its remarks, as on `x != x`, in the middle of the user's output.
NO_WARNINGS = '#ifdef __clang__\n#pragma clang diagnostic ignored "-Weverything"\n#endif'
WHOLE = {1: "char", 2: "short", 4: "int", 8: "long long"}
_TYPES = {
    "f4": "float",
    "f8": "double",
    **{f"i{size}": f"signed {name}" for size, name in WHOLE.items()},
    **{f"u{size}": f"unsigned {name}" for size, name in WHOLE.items()},
}


@dataclasses.dataclass
class _Dialect:
    """What the two have in common. `widths` has the numbers in a row of each result over time.

    Each further result is a single number. `ring` is the size of the draw's own memory.
    """

    real: np.dtype
    widths: list[int]
    live: set[Term]
    ring: int
    names: dict[Term, str] = dataclasses.field(default_factory=dict)
    table: dict[Any, int] = dataclasses.field(default_factory=dict)

    def source(self, statements: list[Statement]) -> str:
        """The body of a Warp function."""
        return "\n".join([NO_WARNINGS, *self._frame("\n".join(self._block(statements)))])

    def _block(self, statements: list[Statement]) -> Iterator[str]:
        for x in statements:
            if isinstance(x, Term):
                yield f"const {_type(x.dtype)} {self._name(x)} = {self._expression(x)};"
            elif isinstance(x, Repeat):
                yield from self._repeat(x)
            elif x.target == RING:
                yield self._push(self._name(x.index), self._name(*x.values))
            else:
                yield from self._store(x)

    def _repeat(self, loop: Repeat) -> Iterator[str]:
        variables = [x for x in loop.carried if x.variable in self.live]
        results = [(x.result, x.next) for x in loop.carried if x.result in self.live]
        for x in loop.carried:
            for term in self.live.intersection([x.result]):
                yield f"{_type(term.dtype)} {self._name(term)} = {self._name(x.start)};"
        yield "{"
        for x in variables:
            yield f"{_type(x.start.dtype)} {self._name(x.variable)} = {self._name(x.start)};"
        yield from self._open(loop)
        yield from self._block(loop.body)
        yield from self._leave(loop, results)
        # One variable's next value may be another variable.
        for i, x in enumerate(variables):
            yield f"const {_type(x.start.dtype)} next{i} = {self._name(x.next)};"
        yield from (f"{self._name(x.variable)} = next{i};" for i, x in enumerate(variables))
        yield "}}"

    def _name(self, term: Term) -> str:
        if term.is_literal:
            return self._literal(term.value)
        return self.names.setdefault(term, f"v{len(self.names)}")

    def _literal(self, value: Any) -> str:
        kind = _type(value.dtype)
        if value.dtype == BOOL:
            return f"{kind}({-int(value)})"
        if value.dtype.kind != "f":
            return f"{kind}(one_{kind}({int(value) % 2**64}ull))"
        if np.isfinite(value):
            return f"{kind}(one_{kind}({float(value)!r}))"
        return f"__builtin_bit_cast({kind}, {self._literal(value.view(f'u{value.itemsize}'))})"

    def _expression(self, term: Term) -> str:
        x, kind = [self._name(argument) for argument in term.arguments], _type(term.dtype)
        match term.op:
            case op if op in _INFIX:
                return f"{x[0]} {_INFIX[op]} {x[1]}"
            case "neg":
                return f"-{x[0]}"
            case "bitcast":
                return f"__builtin_bit_cast({kind}, {x[0]})"
            case "count":
                return f"{kind}(one_{kind}(ts.shape[0]))"
        return self._special(term, x)

    def _typedefs(self) -> Iterator[str]:
        yield from (f"typedef {name} one_{short};" for short, name in _TYPES.items())
        yield f"typedef one_{_type(self.real)} real;"

    def _frame(self, body: str) -> Iterator[str]:
        raise NotImplementedError

    def _special(self, term: Term, x: list[str]) -> str:
        raise NotImplementedError

    def _open(self, loop: Repeat) -> Iterator[str]:
        raise NotImplementedError

    def _leave(self, loop: Repeat, results: list[tuple[Term, Term]]) -> Iterator[str]:
        raise NotImplementedError

    def _store(self, store: Store) -> Iterator[str]:
        raise NotImplementedError

    def _push(self, place: str, value: str) -> str:
        raise NotImplementedError


class Thread(_Dialect):
    """One thread runs the draw `draw`, on a GPU or a CPU.

    All results go to one matrix `out` with a column for each draw, so that neighbouring threads
    write neighbouring words. The last rows have the single numbers.
    """

    def _frame(self, body: str) -> Iterator[str]:
        yield from self._typedefs()
        yield from (f"typedef one_{short} {short};" for short in _TYPES)
        yield "typedef bool b1;"
        yield "const size_t draws = out.shape[1], times = ts.shape[0];"
        # Kept in registers, the numbers that all threads share would crowd out a draw's own.
        kind, register = ("f32", "f") if self.real.itemsize == 4 else ("f64", "d")
        load = f'asm volatile("ld.global.nc.{kind} %0, [%1];" : "={register}"(r) : "l"(&x));'
        yield f"#ifdef __CUDA_ARCH__\n#define AFRESH(x) [&] {{ real r; {load} return r; }}()"
        yield "#else\n#define AFRESH(x) __builtin_bit_cast(real, x)\n#endif"
        if self.ring:
            yield f"real ring[{self.ring}] = {{}};"
        yield body

    def _push(self, place: str, value: str) -> str:
        return f"ring[{place}] = {value};"

    def _block(self, statements: list[Statement]) -> Iterator[str]:
        return super()._block([x for x in statements if not self._is_shared(x)])

    def _name(self, term: Term) -> str:
        if self._is_shared(term):
            return f"AFRESH(shared.data[{term.arguments[0].arguments[0].value}])"
        return super()._name(term)

    def _is_shared(self, x: Statement) -> bool:
        """Whether it is a float at a known place among the shared constants."""
        if not (isinstance(x, Term) and x.op == "bitcast" and x.dtype == self.real):
            return False
        return x.arguments[0].op == "shared" and x.arguments[0].arguments[0].is_literal

    def _special(self, term: Term, x: list[str]) -> str:
        match term.op:
            case "not":
                return f"{'!' if term.dtype == BOOL else '~'}{x[0]}"
            case "select":
                return f"{x[0]} ? {x[1]} : {x[2]}"
            case "convert":
                return f"{_type(term.dtype)}({x[0]})"
            case "ts" | "shared":
                return f"{term.op}.data[{x[0]}]"
            case "ring":
                return f"ring[{x[0]}]"
            case "own":
                return f"own.data[{x[0]} * draws + draw]"
        return f"::{function_of(term)}({', '.join(x)})"

    def _open(self, loop: Repeat) -> Iterator[str]:
        yield f"for (bool stays = {self._name(loop.enters)}; stays;) {{"

    def _leave(self, loop: Repeat, results: list[tuple[Term, Term]]) -> Iterator[str]:
        yield f"stays = {self._name(loop.stays)};"
        yield from (f"{self._name(result)} = {self._name(x)};" for result, x in results)

    def _store(self, store: Store) -> Iterator[str]:
        before, width = sum(self.widths[: store.target]), len(store.values)
        row = f"{before} * times + size_t({self._name(store.index)}) * {width}"
        row += f" + {max(store.target - len(self.widths), 0)}"
        for i, x in enumerate(store.values):
            yield f"out.data[({row} + {i}) * draws + draw] = real({self._name(x)});"


@dataclasses.dataclass
class Lanes(_Dialect):
    """A CPU runs the draws in `rows`, as many at once as its vectors have lanes.

    A loop goes on while any lane is `active`. The others compute on, but keep their results and
    store nothing. `places` has the address of each result, whose draws are on the first axis.
    A number takes this many `vectors`.
    """

    vectors: int = 1

    def _frame(self, body: str) -> Iterator[str]:
        yield "{\n#pragma clang fp contract(fast)"
        yield from self._typedefs()
        for test, size in ("if defined(__AVX512F__)", 64), ("elif defined(__AVX__)", 32):
            yield f"#{test}\nconstexpr int L = {size * self.vectors} / sizeof(real);"
        yield f"#else\nconstexpr int L = {32 * self.vectors} / sizeof(real);\n#endif"
        yield from (f"typedef one_{x} {x} __attribute__((ext_vector_type(L)));" for x in _TYPES)
        yield f"typedef i{self.real.itemsize} b1;"
        yield "#define ANY(mask) __builtin_reduce_or((mask) < 0)"
        # Clang would narrow a mask wherever it is combined, and widen it again for each use.
        yield "#if defined(__AVX2__) && !defined(__AVX512F__)"
        yield "typedef long long whole_register __attribute__((vector_size(32)));"
        each = '_Pragma("unroll") for (auto &x : r.parts) asm("" : "+x"(x));'
        union = "union { b1 all; whole_register parts[sizeof(b1) / 32]; } r = {mask};"
        yield f"#define WIDE(mask) ({{ {union} {each} r.all; }})"
        yield "#else\n#define WIDE(mask) (mask)\n#endif"
        # The odds keep the usual path in one piece, which then fits the processor's cache of code.
        yield "#define SOME(mask, odds) __builtin_expect_with_probability(ANY(mask), 1, odds)"
        yield "#define EACH(T, x) [&] { T r; for (int l = 0; l < L; ++l) r[l] = x; return r; }()"
        # As in XLA, numbers too small to be normal count as zero. They are a hundred times slower.
        yield "#ifdef __SSE2__\nconst unsigned mode = __builtin_ia32_stmxcsr();"
        yield "__builtin_ia32_ldmxcsr(mode | 0x8040);\n#endif"
        # Without an aligned variable the stack is not aligned, and spills straddle cache lines.
        numbers = ", ".join(_Dialect._literal(self, x) for x in [self.real.type(0), *self.table])
        yield f"alignas(64) {_type(self.real)} numbers[] = {{{numbers}}};"
        yield 'asm volatile("" : "+m"(numbers));'
        yield "const long long draws = own.shape[1], times = ts.shape[0];"
        if self.ring:
            yield f"{_type(self.real)} ring[{self.ring}] = {{}};"
            yield "#define ALIKE(x) __builtin_expect(!ANY((x) != (x)[0]), 1)"
        yield "for (int first = 0; first < rows.shape[0]; first += L) {"
        yield "const b1 active = EACH(b1, first + l < rows.shape[0] ? -1 : 0);"
        yield "const i8 row = EACH(i8, rows.data[active[l] ? first + l : first]);"
        yield body
        yield "}\n#ifdef __SSE2__\n__builtin_ia32_ldmxcsr(mode);\n#endif\n}"

    def _literal(self, value: Any) -> str:
        if value.dtype != self.real or not value:
            return super()._literal(value)
        return f"numbers[{self.table.setdefault(value, len(self.table) + 1)}]"

    def _expression(self, term: Term) -> str:
        if term.dtype == BOOL and term.op in ("and", "or"):
            return f" {_INFIX[term.op]} ".join(map(self._wide, term.arguments))
        text = super()._expression(term)
        is_comparison = term.op in ("lt", "le", "eq", "ne")
        return f"__builtin_convertvector({text}, b1)" if is_comparison else text

    def _special(self, term: Term, x: list[str]) -> str:
        kind = _type(term.dtype)
        match term.op:
            case "not":
                return f"~{x[0]}"
            case "select":
                return self._select(x[0], term.dtype, x[1], x[2])
            case "convert":
                return f"__builtin_convertvector({x[0]}, {kind})"
            case "ts" | "shared":
                return f"EACH({kind}, {term.op}.data[({x[0]})[l]])"
            case "ring":
                return f"ALIKE({x[0]}) ? ring[({x[0]})[0]] : EACH({kind}, ring[({x[0]})[l]][l])"
            case "own":
                return f"EACH({kind}, own.data[({x[0]})[l] * draws + row[l]])"
            case op if op in (*LIBRARY, "fmod"):
                return f"EACH({kind}, ::{function_of(term)}({', '.join(f'({y})[l]' for y in x)}))"
        return f"__builtin_elementwise_{term.op.replace('rint', 'roundeven')}({x[0]})"

    def _select(self, mask: str, dtype: np.dtype, first: str, second: str) -> str:
        if dtype not in (BOOL, self.real):
            mask = f"__builtin_convertvector({mask}, i{dtype.itemsize})"
        return f"{mask} ? {first} : {second}"

    def _open(self, loop: Repeat) -> Iterator[str]:
        test = "ANY(active)"
        if loop.stays.is_literal:
            test = "SOME(active, 0.05)"
        elif any(isinstance(x, Store) for x in loop.body):
            test = "SOME(active, 0.6)"
        yield f"const b1 enters = WIDE(active) & {self._wide(loop.enters)};"
        yield f"for (b1 active = enters; {test};) {{"

    def _push(self, place: str, value: str) -> str:
        row, own = f"ring[({place})[0]]", f"ring[({place})[l]][l] = ({value})[l]"
        together = f"if (ALIKE({place})) {row} = active ? {value} : {row};"
        return f"{together} else for (int l = 0; l < L; ++l) if (active[l]) {own};"

    def _wide(self, mask: Term) -> str:
        return self._name(mask) if mask.is_literal else f"WIDE({self._name(mask)})"

    def _leave(self, loop: Repeat, results: list[tuple[Term, Term]]) -> Iterator[str]:
        is_long = len(results) > 4 and not loop.stays.is_literal
        yield f"if (SOME(active & ~{self._wide(loop.stays)}, 0.1)) {{" if is_long else "{"
        for result, x in results:
            name = self._name(result)
            yield f"{name} = {self._select('active', x.dtype, self._name(x), name)};"
        yield f"}}\nactive &= {self._wide(loop.stays)};"

    def _store(self, store: Store) -> Iterator[str]:
        if not store.values:
            return
        kind, width = _type(store.values[0].dtype), len(store.values)
        length = "times" if store.target < len(self.widths) else "1"
        yield f"{{ const {kind} values[] = {{{', '.join(map(self._name, store.values))}}};"
        yield f"one_{kind} spare[{width}], *start = (one_{kind}*) places.data[{store.target}];"
        yield "for (int l = 0; l < L; ++l) {"
        at = f"start + (row[l] * {length} + ({self._name(store.index)})[l]) * {width}"
        yield f"one_{kind} *to = active[l] ? {at} : spare;"  # A branch would be mispredicted.
        yield f"__builtin_prefetch(to + {max(4 * width, 24)}, 1);"
        yield f"for (int i = 0; i < {width}; ++i) to[i] = values[i][l]; }}}}"


def _type(dtype: np.dtype) -> str:
    return f"{dtype.kind}{dtype.itemsize}"


def function_of(term: Term) -> str:
    """The name of its operation in C's mathematical library."""
    return term.op.replace("abs", "fabs") + "f" * (term.dtype == np.float32)
