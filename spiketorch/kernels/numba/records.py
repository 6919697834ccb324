"""Named tuples inside kernels, so that both sides of a call use the same names in place of positions."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def record_loader(kind: Any) -> Any:
    """Return a function for kernels, which reads the numbers at a pointer as the fields of the named tuple `kind`."""

    @intrinsic
    def load_record(_: Any, pointer: Any) -> Any:
        record = types.NamedUniTuple(pointer.dtype, len(kind._fields), kind)

        def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            (start,) = arguments
            values = [builder.load(cgutils.gep(builder, start, index)) for index in range(len(kind._fields))]
            return context.make_tuple(builder, record, values)

        return record(pointer), code

    return load_record


@intrinsic(prefer_literal=True)
def replaced(_: Any, record: Any, name: Any, value: Any) -> Any:
    """Return a copy of a named tuple in which the field `name` has another value, as `_replace` does in Python."""
    index = record.fields.index(name.literal_value)

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        original, _, new = arguments
        return builder.insert_value(original, new, index)

    return record(record, name, record[index]), code
