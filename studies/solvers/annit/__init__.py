"""ANNIT: inversion by local approximation of the inverse mapping (Růžek, Kolář and Kvasnička)."""

from .solver import Annit

__all__ = ["Annit"]
