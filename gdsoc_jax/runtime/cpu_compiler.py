"""How XLA is asked to compile this package's kernels for a CPU. Other JAX code is not affected.

Every setting is for speed alone, and one that a release of XLA lacks is passed over.
"""

import contextlib
import contextvars
import functools
import importlib
from typing import Any

import jax

_OPTIONS: dict[str, Any] = {
    # Scenarios fill the vector lanes, so the widest registers pay; other CPUs ignore this.
    "xla_cpu_prefer_vector_width": 512,
    # The older back end runs many small operations as fast, and compiles them in half the time.
    "xla_cpu_use_fusion_emitters": False,
    # A loop that hands a sum to this library could not become one function.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_BACKEND_OPTIONS = {
    # A loop below this size becomes one machine function, if XLA can write all its operations.
    # Otherwise each operation is a call of its own, which on a chunk costs more than its work.
    "xla_cpu_small_while_loop_byte_threshold": str(2**40),
    # A short loop over scenarios is then vectorised, and there is a third less to compile.
    "xla_cpu_disable_loop_unrolling": "",
}
# The protobuf fields that lead from `CompileOptionsProto` to `xla_backend_extra_options`.
_BUILD_OPTIONS, _DEBUG_OPTIONS, _EXTRA_OPTIONS = 3, 3, 500

_ours = contextvars.ContextVar("compiling a kernel", default=False)


def compile_for_cpu(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    _pass_on_backend_options()
    token = _ours.set(True)
    try:
        return lowered.compile(dict(_known_options()))
    finally:
        _ours.reset(token)


@functools.cache
def _known_options() -> dict[str, Any]:
    known = {}
    for name, value in _OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


@functools.cache
def _pass_on_backend_options() -> None:
    """JAX takes these only from `XLA_FLAGS`, which holds for the whole program and is read once.

    So the function in which JAX makes its options is wrapped, and adds them while `_ours` is set.
    """
    with contextlib.suppress(ImportError, AttributeError):
        compiler: Any = importlib.import_module("jax._src.compiler")
        original = compiler.get_compile_options

        @functools.wraps(original)
        def get_compile_options(*arguments: Any, **named: Any) -> Any:
            options = original(*arguments, **named)
            return _with_backend_options(options) if _ours.get() else options

        compiler.get_compile_options = get_compile_options


def _with_backend_options(options: Any) -> Any:
    """Python cannot set that field, but protobuf merges messages that are joined as bytes."""
    entries = b"".join(
        _field(_EXTRA_OPTIONS, _field(1, name.encode()) + _field(2, value.encode()))
        for name, value in _BACKEND_OPTIONS.items()
    )
    more = _field(_BUILD_OPTIONS, _field(_DEBUG_OPTIONS, entries))
    with contextlib.suppress(AttributeError, jax.errors.JaxRuntimeError):
        return options.ParseFromString(options.SerializeAsString() + more)
    return options


def _field(number: int, content: bytes) -> bytes:
    """A protobuf field of the kind that has a length."""
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
