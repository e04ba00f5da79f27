"""The part of the bounds that meets the constraints, and how to find a point in it."""

import functools
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from ..errors import StudyError
from .space import Space

_DRAWS = 200
_REACH = 1e6  # how far an unbounded parameter is searched


class Region:
    """From the user's values, `margins_of` gives a number for each text: 0 or more if met."""

    def __init__(
        self, space: Space, texts: Sequence[str], margins_of: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.space, self.texts, self.margins_of = space, list(texts), margins_of
        self._lower = np.maximum(space.inner_lower, np.minimum(space.inner_upper, 0) - _REACH)
        self._upper = np.minimum(space.inner_upper, np.maximum(space.inner_lower, 0) + _REACH)
        is_finite = np.isfinite(space.inner_upper - space.inner_lower)
        self._lower[is_finite], self._upper[is_finite] = (
            space.inner_lower[is_finite],
            space.inner_upper[is_finite],
        )
        self._is_bounded = bool(is_finite.all())

    def margins(self, point: np.ndarray) -> np.ndarray:
        return self.margins_of(self.space.values(point))

    def holds(self, point: np.ndarray) -> bool:
        return bool((self.margins(point) >= 0).all())

    def broken(self, values: np.ndarray) -> str | None:
        met = self.margins_of(values) >= 0
        return None if met.all() else self.texts[int(met.argmin())]

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """A random point of the region: uniform, unless the region is a tiny part of the bounds."""
        for _ in range(_DRAWS if self._is_bounded else 1):
            point = self._snapped(random.uniform(self._lower, self._upper))
            if self._is_bounded and self.holds(point):
                return point
        return self.towards(
            point if self._is_bounded else self.anchor + random.standard_normal(len(point)),
            random.random(),
        )

    def towards(self, point: np.ndarray, share: float = 1.0) -> np.ndarray:
        """A point of the region on the line from the anchor, this share of the way to its edge."""
        point = np.clip(self.space.in_order(point), self.space.inner_lower, self.space.inner_upper)
        line = point - self.anchor
        found = self._snapped(self.anchor + share * self._reach(self.anchor, line) * line)
        return found if self.holds(found) else self.anchor.copy()

    def _reach(self, start: np.ndarray, line: np.ndarray) -> float:
        inside, outside = 0.0, 1.0
        if self.holds(self._snapped(start + line)):
            return 1.0
        for _ in range(45):
            middle = (inside + outside) / 2
            is_inside = self.holds(self._snapped(start + middle * line))
            inside, outside = (middle, outside) if is_inside else (inside, middle)
        return inside

    def _snapped(self, point: np.ndarray) -> np.ndarray:
        point = np.clip(point, self.space.inner_lower, self.space.inner_upper)
        return np.round(point) if self.space.is_discrete else point

    @functools.cached_property
    def anchor(self) -> np.ndarray:
        """A point well inside the region. Raises if none is found."""
        everything = np.ones(len(self.texts), bool)
        point = self._nearest(everything)
        if not self.holds(point):
            for text in dict.fromkeys(self.texts):
                own = np.equal(self.texts, text)
                if not (self.margins(self._nearest(own))[own] >= 0).all():
                    raise StudyError(
                        f"No point within the bounds was found that meets {text!r}. Loosen "
                        "it, or widen the bounds."
                    )
            raise StudyError(
                f"No point was found that meets {self.broken(self.space.values(point))!r} together "
                "with the other constraints and the bounds. Loosen one of them."
            )
        for at in [*np.flatnonzero(self._lower < self._upper)[:100]] * 2:
            lines = [
                np.where(np.arange(len(point)) == at, edge - point, 0)
                for edge in (self._lower, self._upper)
            ]
            shares = [self._reach(point, line) for line in lines]
            middle = self._snapped(point + (shares[0] * lines[0] + shares[1] * lines[1]) / 2)
            if self.holds(middle) and np.isfinite(
                self.space.inner_upper[at] - self.space.inner_lower[at]
            ):
                point = middle
        return self.space.in_order(point)

    def _nearest(self, wanted: np.ndarray) -> np.ndarray:
        """A point that meets the wanted constraints, or else the nearest to it that was found."""
        random = np.random.default_rng(0)
        points = random.uniform(self._lower, self._upper, (_DRAWS, len(self._lower)))
        if not self._is_bounded:  # small values first
            points = np.clip(
                points * np.geomspace(1e-7, 1, _DRAWS)[:, None], self._lower, self._upper
            )
        margins = []
        for point in map(self._snapped, points):
            margins.append(self.margins(point)[wanted])
            if (margins[-1] >= 0).all():
                return point
        from scipy import optimize

        with warnings.catch_warnings(action="ignore"):
            units = np.nan_to_num(np.nanmedian(np.abs(margins), axis=0), nan=1, posinf=1).clip(
                1e-300
            )

            def violation(point: np.ndarray) -> float:
                margin = np.nan_to_num(self.margins(self._snapped(point))[wanted], nan=-1e9)
                return float(np.sum((margin < 0) * (1e-9 - margin / units)))

            def is_met(intermediate_result: optimize.OptimizeResult) -> bool:
                return bool(intermediate_result.fun == 0)

            bounds = optimize.Bounds(self._lower, self._upper)
            start = points[: 15 * len(self._lower)]
            found = optimize.differential_evolution(
                violation,
                bounds,
                init=start,
                maxiter=300,
                tol=1e-6,
                polish=False,
                rng=0,
                callback=is_met,
            )
        return self._snapped(found.x)
