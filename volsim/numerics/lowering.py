"""numba's types for lanes and their arrays, and the LLVM code of each primitive operation.

Each type has the `lane_count` at which it was made, so kernels of different widths can coexist.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.core.typing import templates
from numba.extending import NativeValue, lower_builtin, models, register_model, type_callable

from volsim.numerics import arrays, lane_count, lanes

Emit: TypeAlias = Callable[..., Any]  # (builder, *vectors) -> vector

_LITERALS = [types.IntegerLiteral(size) for size in range(7)]  # the sizes whose loops unroll
_AXES = ("rows", "columns")
_INTP, _INT32, _DOUBLE = cgutils.intp_t, ir.IntType(32), ir.DoubleType()


def _lowers(primitive: Any, typer: Callable[..., Any]) -> Callable[[Emit], Emit]:
    """Register the code of a primitive. `typer` gives its signature from its arguments' types."""

    class Template(templates.AbstractTemplate):
        key = primitive
        prefer_literal = True

        def generic(self, given: Any, _: Any) -> Any:
            return typer(*given)

    templates.infer_global(primitive, types.Function(Template))
    register: Callable[[Emit], Emit] = lower_builtin(primitive, types.VarArg(types.Any))
    return register


@_lowers(lane_count, types.intp)
def _lane_count(*_: Any) -> Any:
    return _INTP(lane_count())


# ---- Lanes, words and masks


class VectorType(types.Type):
    element: ClassVar[Any]
    scalar: ClassVar[Any]
    mixes_with: ClassVar[Any]  # the scalar types that can stand for it

    def __init__(self) -> None:
        self.llvm = ir.VectorType(self.element, lane_count())
        super().__init__(f"{type(self).__name__}{lane_count()}")


class LanesType(VectorType):
    element, scalar, mixes_with = _DOUBLE, types.float64, (types.Float, types.Integer)


class WordsType(VectorType):
    element, scalar, mixes_with = ir.IntType(64), types.uint64, types.Integer


class MaskType(VectorType):
    element, scalar, mixes_with = ir.IntType(1), types.boolean, types.Boolean


Kind: TypeAlias = type[VectorType]

for _kind in (LanesType, WordsType, MaskType):
    register_model(_kind)(lambda manager, own: models.PrimitiveModel(manager, own, own.llvm))


def _fits(given: Any, kind: Kind) -> bool:
    return isinstance(given, (kind, kind.mixes_with))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, kind: Kind) -> Any:
    """Emit `value` as a vector, copying a scalar to every lane."""
    if isinstance(given, kind):
        return value
    scalar = context.cast(builder, value, given, kind.scalar)
    first = builder.insert_element(kind().llvm(ir.Undefined), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, lane_count())(None))


def _on_vectors(inputs: tuple[Kind, ...], emit: Emit) -> Emit:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = zip(values, signature.args, inputs, strict=True)
        return emit(builder, *(_broadcast(context, builder, *each) for each in arguments))

    return lower


def _instruction(name: str, *options: str) -> Emit:
    return lambda builder, *values: getattr(builder, name)(*options, *values)


def _llvm(name: str) -> Emit:
    def emit(builder: Any, *values: Any) -> Any:
        signature = ir.FunctionType(values[0].type, [values[0].type] * len(values))
        full_name = f"llvm.{name}.v{lane_count()}f64"
        function = cgutils.get_or_insert_function(builder.module, signature, full_name)
        return builder.call(function, values)

    return emit


def _unary(function: Any, kind: Kind, emit: Emit) -> None:
    type_callable(function)(lambda _: lambda a: a if isinstance(a, kind) else None)
    lower_builtin(function, kind)(_on_vectors((kind,), emit))


def _binary(name: str, emitters: dict[Kind, Emit], result: Kind | None = None) -> None:
    """Define `operator.<name>`, and its in-place twin if it has one, on the given vectors."""

    def operand(a: Any, b: Any) -> Kind | None:
        kinds = (kind for kind in emitters if kind in (type(a), type(b)))
        return next((kind for kind in kinds if _fits(a, kind) and _fits(b, kind)), None)

    def typer(a: Any, b: Any) -> VectorType | None:
        return (result or kind)() if (kind := operand(a, b)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = operand(*signature.args)
        assert kind is not None
        return _on_vectors((kind, kind), emitters[kind])(context, builder, signature, values)

    for method in (f"__{name}__", f"__i{name}__"):
        if function := getattr(operator, method, None):
            type_callable(function)(lambda _: typer)
            lower_builtin(function, VectorType, VectorType)(lower)
            for scalar in (types.Number, types.Boolean):
                lower_builtin(function, VectorType, scalar)(lower)
                lower_builtin(function, scalar, VectorType)(lower)


def _function(primitive: Any, inputs: tuple[Kind, ...], result: Any, emit: Emit) -> None:
    """Define a function of vectors, any of which may be given as a scalar."""

    def typer(*given: Any) -> Any:
        returned = result() if isinstance(result, type) else result
        return returned(*map(types.unliteral, given)) if all(map(_fits, given, inputs)) else None

    _lowers(primitive, typer)(_on_vectors(inputs, emit))


def _packed(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(lane_count())), _INTP)


def _extreme(symbol: str) -> Emit:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, b, a), b, a)


_L, _W, _M = LanesType, WordsType, MaskType
_binary("add", {_L: _instruction("fadd"), _W: _instruction("add")})
_binary("sub", {_L: _instruction("fsub"), _W: _instruction("sub")})
_binary("mul", {_L: _instruction("fmul")})
_binary("truediv", {_L: _instruction("fdiv")})
_binary("lshift", {_W: _instruction("shl")})
_binary("rshift", {_W: _instruction("lshr")})
for _name, _method in {"and": "and_", "or": "or_", "xor": "xor"}.items():
    _binary(_name, {_W: _instruction(_method), _M: _instruction(_method)})
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _tests = _instruction("fcmp_ordered", _symbol), _instruction("icmp_unsigned", _symbol)
    _binary(_name, {_L: _tests[0], _W: _tests[1]}, result=_M)
_unary(operator.neg, _L, _instruction("fneg"))
_unary(operator.invert, _M, lambda builder, a: builder.xor(a, a.type([1] * lane_count())))
_unary(abs, _L, _llvm("fabs"))
_function(lanes.lanes, (_L,), _L, lambda _, a: a)
_function(lanes.mask, (_M,), _M, lambda _, a: a)
_function(lanes.fma, (_L, _L, _L), _L, _llvm("fma"))
_function(lanes.sqrt, (_L,), _L, _llvm("sqrt"))
_function(lanes.where, (_M, _L, _L), _L, _instruction("select"))
_function(lanes.maximum, (_L, _L), _L, _extreme(">"))
_function(lanes.minimum, (_L, _L), _L, _extreme("<"))
_function(lanes.to_words, (_L,), _W, lambda builder, a: builder.bitcast(a, _W().llvm))
_function(lanes.from_words, (_W,), _L, lambda builder, a: builder.bitcast(a, _L().llvm))
_function(lanes.packed, (_M,), types.uint64, _packed)
_function(lanes.any_lane, (_M,), types.boolean, lambda b, a: cgutils.is_true(b, _packed(b, a)))


@_lowers(lanes.trailing_zeros, lambda _: types.intp(types.intp))
def _trailing_zeros(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.cttz(values[0], cgutils.false_bit)


@_lowers(lanes.polynomial, lambda x, coefficients: x(x, coefficients))
def _polynomial(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The even and odd terms run as two Horner recurrences, which halves the latency."""
    multiply_add, scalars = _llvm("fma"), cgutils.unpack_tuple(builder, values[1])
    terms = [_broadcast(context, builder, c, types.float64, _L) for c in scalars]
    square = builder.fmul(values[0], values[0])

    def horner(chain: list[Any]) -> Any:
        return multiply_add(builder, horner(chain[1:]), square, chain[0]) if chain[1:] else chain[0]

    return multiply_add(builder, horner(terms[1::2]), values[0], horner(terms[::2]))


# ---- Arrays of lanes


@extending.typeof_impl.register(arrays.Size)
def _typeof_size(size: int, _: Any) -> Any:
    return _LITERALS[size] if size < len(_LITERALS) else types.intp


extending.unbox(types.IntegerLiteral)(lambda size, *_: NativeValue(_INTP(size.literal_value)))


class ArrayType(types.Type):
    def __init__(self, *sizes: Any) -> None:
        """`sizes` are the types of its dimensions. One that is no literal is known at run time."""
        self.shape, self.element = tuple(getattr(x, "literal_value", None) for x in sizes), _L()
        super().__init__(f"LaneArray{lane_count()}{self.shape}")


@register_model(ArrayType)
class _ArrayModel(models.StructModel):
    def __init__(self, manager: Any, array: ArrayType) -> None:
        memory = ("meminfo", types.MemInfoPointer(types.voidptr))
        members = [memory, ("data", types.CPointer(array.element))]
        super().__init__(manager, array, members + [(axis, types.intp) for axis in _AXES])


@templates.infer_getattr
class _Dimensions(templates.AttributeTemplate):
    key = ArrayType

    def generic_resolve(self, array: ArrayType, axis: str) -> Any:
        if axis not in _AXES[: len(array.shape)]:
            return None
        size = array.shape[_AXES.index(axis)]
        return types.intp if size is None else types.IntegerLiteral(size)


@extending.lower_getattr_generic(ArrayType)
def _dimension(context: Any, builder: Any, array: ArrayType, value: Any, axis: str) -> Any:
    if (size := array.shape[_AXES.index(axis)]) is not None:
        return _INTP(size)
    return getattr(context.make_helper(builder, array, value), axis)


def _data(context: Any, builder: Any, signature: Any, values: Any, place: int = 0) -> Any:
    return context.make_helper(builder, signature.args[place], values[place]).data


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, index = signature.args[:2]
    if len(array.shape) == 1:
        offset = context.cast(builder, values[1], index, types.intp)
    else:
        pair = context.cast(builder, values[1], index, types.UniTuple(types.intp, 2))
        row, column = cgutils.unpack_tuple(builder, pair)
        columns = _dimension(context, builder, array, values[0], "columns")
        offset = builder.add(builder.mul(row, columns), column)
    return builder.gep(_data(context, builder, signature, values), [offset], inbounds=True)


def _indexes(array: Any, index: Any) -> bool:
    parts = index if isinstance(index, types.BaseTuple) else [index]
    return (
        isinstance(array, ArrayType)
        and len(parts) == len(array.shape)
        and all(isinstance(part, types.Integer) for part in parts)
    )


type_callable(operator.getitem)(lambda _: lambda a, i: a.element if _indexes(a, i) else None)
type_callable(operator.setitem)(
    lambda _: lambda a, i, value: types.none if _indexes(a, i) and _fits(value, _L) else None
)


@lower_builtin(operator.getitem, ArrayType, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


@lower_builtin(operator.setitem, ArrayType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = _broadcast(context, builder, values[2], signature.args[2], _L)
    builder.store(value, _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


def _allocator(on_stack: bool) -> Emit:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape, vector = signature.return_type.shape, _L().llvm
        array, length = context.make_helper(builder, signature.return_type), _INTP(8 * lane_count())
        for axis, value, given in zip(_AXES, values, signature.args, strict=False):
            setattr(array, axis, context.cast(builder, value, given, types.intp))
            length = builder.mul(length, getattr(array, axis))
        if on_stack and None not in shape:
            with builder.goto_entry_block():
                memory = builder.alloca(ir.ArrayType(vector, math.prod(shape)))
        else:
            array.meminfo = context.nrt.meminfo_alloc_aligned(builder, length, 64)
            memory = context.nrt.meminfo_data(builder, array.meminfo)
        array.data = builder.bitcast(memory, vector.as_pointer())
        return array._getvalue()

    return lower


for _primitive in (arrays.empty, arrays.local):
    _lowers(_primitive, lambda *x: ArrayType(*x)(*x))(_allocator(_primitive is arrays.local))


def _view_of(source: Any) -> Any:
    is_plain = source.layout == "C" and source.dtype == types.float64
    return ArrayType(*[types.intp] * (source.ndim - 1))(source) if is_plain else None


@_lowers(arrays.as_lanes, _view_of)
def _as_lanes(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = context.make_array(signature.args[0])(context, builder, values[0])
    array = context.make_helper(builder, signature.return_type)
    array.meminfo, array.data = given.meminfo, builder.bitcast(given.data, _L().llvm.as_pointer())
    for axis, size in zip(_AXES, cgutils.unpack_tuple(builder, given.shape)[:-1], strict=False):
        setattr(array, axis, size)
    context.nrt.incref(builder, signature.args[0], values[0])
    return array._getvalue()


@_lowers(arrays.sized, lambda matrix, columns: ArrayType(types.intp, columns)(matrix, columns))
def _sized(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    context.nrt.incref(builder, signature.args[0], values[0])
    return values[0]


@_lowers(arrays.cells, types.CPointer(types.float64))
def _cells(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(_data(context, builder, signature, values), _DOUBLE.as_pointer())


@_lowers(arrays.address_of, types.intp)
def _address_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.ptrtoint(_data(context, builder, signature, values), _INTP)


@_lowers(arrays.fetch, lambda source, _: _L()(source, types.intp))
def _fetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = builder.gep(_data(context, builder, signature, values), [values[1]])
    return builder.load(builder.bitcast(first, _L().llvm.as_pointer()), align=8)


@_lowers(arrays.store, lambda target, _, value: types.none(target, types.intp, value))
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = builder.gep(_data(context, builder, signature, values), [values[1]])
    builder.store(values[2], builder.bitcast(first, values[2].type.as_pointer()), align=8)
    return context.get_dummy_value()


def _of_integers(*given: Any) -> Any:
    return types.none(*(each if isinstance(each, ArrayType) else types.intp for each in given))


@_lowers(arrays.transpose, _of_integers)
def _transpose(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    def rows(first: Any, step: Any) -> list[Any]:
        each = (builder.add(first, builder.mul(step, _INTP(i))) for i in range(4))
        return [builder.inttoptr(x, ir.VectorType(_DOUBLE, 4).as_pointer()) for x in each]

    def mixed(a: Any, b: Any, *orders: list[int]) -> list[Any]:
        return [builder.shuffle_vector(a, b, ir.VectorType(_INT32, 4)(order)) for order in orders]

    a, b, c, d = (builder.load(row, align=8) for row in rows(*values[:2]))
    pairs = (mixed(*two, [0, 4, 2, 6], [1, 5, 3, 7]) for two in ((a, b), (c, d)))
    (w, y), (x, z) = (mixed(*two, [0, 1, 4, 5], [2, 3, 6, 7]) for two in zip(*pairs, strict=True))
    for column, row in zip((w, x, y, z), rows(*values[2:]), strict=True):
        builder.store(column, row, align=8)
    return context.get_dummy_value()


@_lowers(arrays.copy_double, _of_integers)
def _copy_double(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    here, there = (builder.inttoptr(x, _DOUBLE.as_pointer()) for x in values)
    builder.store(builder.load(here), there)
    return context.get_dummy_value()


@_lowers(arrays.call, _of_integers)
def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = [*(_data(context, builder, signature, values, i) for i in (1, 2, 3)), *values[4:]]
    function = ir.FunctionType(ir.VoidType(), [each.type for each in given])
    builder.call(builder.inttoptr(values[0], function.as_pointer()), given)
    return context.get_dummy_value()


def _matrix_layout(array: Any) -> Any:
    is_matrix = isinstance(array, types.Array) and (array.ndim, array.dtype) == (2, types.float64)
    return types.UniTuple(types.intp, 5)(array) if is_matrix else None


@_lowers(arrays.layout_of, _matrix_layout)
def _layout_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    own = context.make_array(signature.args[0])(context, builder, values[0])
    sizes = (x for each in (own.shape, own.strides) for x in cgutils.unpack_tuple(builder, each))
    found = [builder.ptrtoint(own.data, _INTP), *sizes]
    return context.make_tuple(builder, signature.return_type, found)
