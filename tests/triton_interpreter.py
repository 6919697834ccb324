"""Spares Triton's interpreter work that changes no result, and that takes most of its time."""

import dataclasses
import functools


@functools.cache
def speed_up():
    from triton.language import core
    from triton.runtime import interpreter

    # It checks each operation on integers for an overflow, and then drops the result unless `debug` is set.
    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=builder.options.debug)

    # It builds a table of all types for each operation.
    interpreter._get_np_dtype = _remembered_by_name(interpreter._get_np_dtype)

    # It validates the shape of each intermediate value, and builds its description, of which there are only a few.
    core.block_type.__init__ = _block_types_once(core.block_type.__init__)
    core.tensor.__init__ = _tensor_shapes_once(core.tensor.__init__)

    # It patches `triton.language` for each call of a helper, although the launch has already done that.
    interpreter.InterpretedFunction.__call__ = _patching_once_a_launch(interpreter)


def _remembered_by_name(function):
    known = {}

    def remembered(kind):
        name = kind.scalar.name
        if name not in known:
            known[name] = function(kind)
        return known[name]

    return remembered


def _block_types_once(initialise):
    known = {}

    def remembered(self, element_ty, shape):
        key = element_ty.name, *[getattr(size, "value", size) for size in getattr(shape, "values", shape)]
        if key not in known:
            initialise(self, element_ty, shape)
            known[key] = dict(vars(self))
        vars(self).update(known[key])

    return remembered


def _tensor_shapes_once(initialise):
    known = {}

    def remembered(self, handle, type):
        if type.name not in known:
            initialise(self, None, type)
            known[type.name] = dict(vars(self))
        vars(self).update(known[type.name], handle=handle)

    return remembered


def _patching_once_a_launch(interpreter):
    patched = set()  # the modules whose helpers this launch has called. Each sees its own part of the language
    call_helper = interpreter.InterpretedFunction.__call__
    launch = interpreter.GridExecutor.__call__

    def launch_anew(self, *arguments, **keywords):
        patched.clear()
        return launch(self, *arguments, **keywords)

    def call(self, *arguments, **keywords):
        if self.fn.__module__ in patched:
            return self.rewrite()(*arguments, **keywords)
        patched.add(self.fn.__module__)
        return call_helper(self, *arguments, **keywords)

    interpreter.GridExecutor.__call__ = launch_anew
    return call
