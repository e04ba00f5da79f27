"""Compiling with numba: lehr's decorators, its disk cache, and SIMD vectors."""

from .compiler import (
    CompilerWatch,
    cache_folder,
    caching_in,
    copy,
    fingerprint,
    helper,
    inlined,
    kernel,
    view,
)

__all__ = [
    "CompilerWatch",
    "cache_folder",
    "caching_in",
    "copy",
    "fingerprint",
    "helper",
    "inlined",
    "kernel",
    "view",
]
