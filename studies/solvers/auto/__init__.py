"""The solver for someone who only wants the answer."""

from .solver import Auto

__all__ = ["Auto"]
