"""Compiling with numba: lehr's decorators, its disk cache, and SIMD vectors."""

from .cache import cache_folder, caching_in, fingerprint, hash_of_sources, troubles
from .compiler import CompilerWatch, copy, helper, inlined, kernel, view

__all__ = [
    "CompilerWatch",
    "cache_folder",
    "caching_in",
    "copy",
    "fingerprint",
    "hash_of_sources",
    "helper",
    "inlined",
    "kernel",
    "troubles",
    "view",
]
