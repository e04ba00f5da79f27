"""Compiling with numba: lehr's decorators, its disk cache, and SIMD vectors."""

from .compiler import CompilerWatch, copy, fingerprint, helper, inlined, kernel, view

__all__ = ["CompilerWatch", "copy", "fingerprint", "helper", "inlined", "kernel", "view"]
