"""The kernel for Ising problems: sweeps of single flips, with a run in each SIMD lane.

Spins are visited in order, so every lane works on the same spin, whatever its replicate or its
temperature. `draws` makes the random numbers, `flips` the moves, and `sweeps` applies each run's
schedule between them.
"""
