"""Non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet 2022).

`modes` looks for the density's modes, `scans` moves and swaps the chains, and `rounds` tunes the
ladder and the moves between rounds of scans.
"""

from .solver import Tempering

__all__ = ["Tempering"]
