"""Plots of a study's dataset. Each takes matplotlib axes, or makes new ones, and returns them."""

from .factors import plot_effects, plot_failures, plot_front, plot_interaction
from .gallery import Panel as Panel
from .gallery import answer_panels as answer_panels
from .gallery import failure_panels as failure_panels
from .gallery import panels as panels
from .gallery import population_panels as population_panels
from .traces import (
    plot_acceptance,
    plot_specific_heat,
    plot_success,
    plot_targets,
    plot_trajectories,
)
from .weights import plot_fit, plot_samples, plot_weights

__all__ = [
    "plot_acceptance",
    "plot_effects",
    "plot_failures",
    "plot_fit",
    "plot_front",
    "plot_interaction",
    "plot_samples",
    "plot_specific_heat",
    "plot_success",
    "plot_targets",
    "plot_trajectories",
    "plot_weights",
]
