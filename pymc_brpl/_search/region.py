"""A confidence region, as a stack of sections with the variance parameters held in each.

A section's *hub* is its best point, and its *rim* is where the likelihood-ratio statistic reaches
the cut-off. A point is *accepted* if it is inside the region.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_brpl import _progress
from pymc_brpl._common.types import Array, Mask
from pymc_brpl._numerics.optimisers.secant import find_limits
from pymc_brpl._search.landscapes import Landscape

Function = Callable[[Array, Array], Array]  # of rows of coefficients and of natural values

FEASIBILITY_TOLERANCE = 1e-7  # the error that is allowed in a statistic, a constraint or a result
# Multiples of a section's radius at which to scan it. An exact ball needs only the first two.
_RADIUS_MULTIPLES = np.array([0.5, 1.0, 2.0, 4.0])
_RAY_DISTANCES = np.append(0, 1.5 ** np.arange(-3, 22))  # in w, at which to look for a zero
_HOPELESS_MULTIPLE = 400  # of the best zero's statistic, in a quadratic approximation
_MOST_WALK_STEPS = 50
# The first and the last step of a search over directions, and its most rounds. The peak of a
# product of coefficients is very narrow if a moderator is far from 0, as a year is.
_FIRST_TURN, _LAST_TURN, _MOST_TURNS = 0.25, 1e-9, 100
_ROUGH_BISECTIONS, _BISECTIONS = 6, 50  # to choose among zeros, and to find one
_MOST_PAIRS = 200  # of points between which a zero is sought


class Points(NamedTuple):
    """Rows of coordinates z = (x, w), with their parameters and ratio statistics."""

    z: Array
    beta: Array
    natural: Array
    ratio: Array

    def take(self, rows: np.ndarray) -> Points:
        """Select points."""
        return Points(*(array[rows] for array in self))

    def joined(self, other: Points) -> Points:
        """Concatenate two sets of points."""
        return Points(*map(np.concatenate, zip(self, other, strict=True)))


class Region:
    """The points of a landscape at one cut-off. `accepted` has those known to be inside."""

    def __init__(self, landscape: Landscape, cut: float) -> None:
        self.landscape = landscape
        self.cut = cut
        self._sections = landscape.sections(landscape.scan)
        self.d = len(landscape.lower)
        self.k = self._sections.root.shape[2]
        self._rays = _directions(self.k)
        # Walks to the rim are too costly where a scan covers several variance parameters.
        self._has_rim = self.k > 0 and (landscape.held is None or self.d < 2)
        self.hubs = self.hubs_at(landscape.scan)
        self.accepted = self.hubs.take(np.array([0]))
        self.keep(self.hubs)
        least = np.minimum(self.hubs.ratio, self._sections.ratio)
        (self._inside,) = np.nonzero(least <= cut + FEASIBILITY_TOLERANCE)
        if self.k:
            self._radii = self._scan(np.sqrt((cut - least[self._inside]).clip(0)))

    def _scan(self, radii: Array) -> Array:
        """Keep points along every ray of the sections inside. Give the distances to the rim."""
        is_ball = self.landscape.held is None
        shares = _RADIUS_MULTIPLES[:2] if is_ball else _RADIUS_MULTIPLES
        hubs = self.hubs.take(self._inside.repeat(len(self._rays)))
        rays = np.tile(self._rays, (len(radii), 1))
        steps = radii.repeat(len(self._rays))
        distances = steps[:, None] * shares
        each = np.arange(len(rays)).repeat(len(shares))
        points = self._moved(hubs.take(each), rays[each] * distances.reshape(-1, 1))
        self.keep(points)
        if self._has_rim and not is_ball:
            # A section may be in pieces, so each walk starts from the last accepted point.
            inside = (self.accepts(points) & (self.room(points) >= 0).all(axis=1)).reshape(
                distances.shape
            )
            last = np.where(inside, distances, 0).argmax(axis=1) + len(shares) * np.arange(
                len(rays)
            )
            rows = np.where(inside.any(axis=1), len(rays) + last, np.arange(len(rays)))
            rim = self.rim(hubs.joined(points).take(rows), rays * steps[:, None] / 2)
            self.keep(rim)
            steps = np.linalg.norm(rim.z - hubs.z, axis=1)
        return steps.reshape(len(radii), len(self._rays))

    def _placed(self, z: Array) -> Points:
        """Give points with the statistic that they have if the sections are balls."""
        x, w = np.split(z, [self.d], axis=1)
        is_new = np.append(True, (x[1:] != x[:-1]).any(axis=1))
        sections = self.landscape.sections(x[is_new])
        natural, ratio, centre, root = (array[is_new.cumsum() - 1] for array in sections)
        return Points(z, centre + np.vecdot(root, w[:, None]), natural, ratio + np.vecdot(w, w))

    def at(self, z: Array) -> Points:
        """Evaluate at rows of coordinates."""
        _progress.tick()
        if not len(z):
            return self.hubs.take(np.arange(0))
        points = self._placed(z)
        if self.landscape.held is None:
            return points
        return points._replace(
            ratio=self.landscape.held(z[:, : self.d], self._allowed(points.beta))
        )

    def hubs_at(self, x: Array) -> Points:
        """Give the best point of the section at each row of x."""
        centres = self.landscape.centres
        return self.at(
            np.hstack([x, np.zeros((len(x), self.k)) if centres is None else centres(x)])
        )

    def _moved(self, points: Points, w: Array) -> Points:
        return self.at(points.z + np.pad(w, ((0, 0), (self.d, 0))))

    def rim(self, starts: Points, steps: Array) -> Points:
        """Walk outwards from hubs, by multiples of steps in w. A start that is outside stays."""
        lengths = np.linalg.norm(steps, axis=1)
        if self.landscape.held is None:
            radii = np.sqrt((self.cut - starts.ratio).clip(0))
            return self._moved(starts, steps * (radii / np.where(lengths, lengths, 1))[:, None])
        moves = np.pad(steps, ((0, 0), (self.d, 0)))
        here, ahead = self.room(starts), self.room(self._placed(starts.z + moves))
        with np.errstate(all="ignore"):
            edges = np.where(ahead < here, here / (here - ahead), np.inf).min(
                axis=1, initial=np.inf
            )

        def ratio(multiples: Array, rows: np.ndarray) -> Array:
            found = self.at(starts.z[rows] + multiples[:, None] * moves[rows]).ratio
            return np.where(np.abs(found / self.cut - 1) < FEASIBILITY_TOLERANCE, self.cut, found)

        zeros = np.zeros(len(steps))
        edges = np.where(lengths > 0, edges, 0)
        ends = find_limits(ratio, self.cut, zeros, starts.ratio, zeros + 1, edges, _MOST_WALK_STEPS)
        ends = np.nan_to_num(ends, posinf=0)
        points = self._placed(starts.z + ends[:, None] * moves)
        return points._replace(ratio=np.where(ends > 0, self.cut, starts.ratio))

    def on_rim(self, z: Array) -> Points:
        """Move points to the rims of their own sections, where that can be done."""
        if not self._has_rim:
            return self.at(z[:0])
        hubs = self.hubs_at(z[:, : self.d])
        return self.rim(hubs, (z - hubs.z)[:, self.d :])

    def _allowed(self, beta: Array) -> Array:
        return beta if self.landscape.bounds is None else beta.clip(*self.landscape.bounds)

    def room(self, points: Points) -> Array:
        """Give the distance of each bounded coefficient from its bound, in standard errors."""
        if (bounds := self.landscape.bounds) is None:
            return np.empty((len(points.z), 0))
        gaps = (points.beta[:, None] - bounds) * [[1], [-1]]
        return (gaps / np.linalg.norm(self._sections.root[0], axis=1))[:, np.isfinite(bounds)]

    def values(self, f: Function, points: Points) -> Array:
        """Evaluate a function, with the coefficients kept within their bounds."""
        return f(self._allowed(points.beta), points.natural)

    def accepts(self, points: Points) -> Mask:
        """Mark the points that are inside."""
        return points.ratio <= self.cut * (1 + FEASIBILITY_TOLERANCE)

    def keep(self, points: Points) -> None:
        """Add the points that are inside to `accepted`."""
        points = points.take(np.flatnonzero(self.accepts(points)))
        self.accepted = self.accepted.joined(points._replace(beta=self._allowed(points.beta)))

    def _around_hubs(self, f: Function, rows: np.ndarray, w: Array) -> Array:
        """Evaluate a function alone. w has the axes section, point and coordinate."""
        beta = self.hubs.beta[rows, None] + w @ self._sections.root[rows].mT
        natural = self.hubs.natural[rows].repeat(w.shape[1], axis=0)
        return f(self._allowed(beta.reshape(-1, beta.shape[2])), natural).reshape(w.shape[:2])

    def _best_steps(self, f: Function, rows: np.ndarray, radii: Array) -> Array:
        """Give two steps from each hub, to the greatest f on opposite sides of a sphere.

        A product of correlated coefficients has two peaks, which may both lie between the rays. So
        a compass search turns the best ray, and the best one that points away from it.
        """
        values = np.fmax(self._around_hubs(f, rows, radii[..., None] * self._rays), -np.inf)
        first = values.argmax(axis=1)
        second = np.where(self._rays[first] @ self._rays.T < -0.5, values, -np.inf).argmax(axis=1)
        chosen = np.column_stack([first, second])
        lengths = np.take_along_axis(radii, chosen, axis=1).reshape(-1, 1, 1)
        rays = self._rays[chosen.ravel()]
        compass = np.vstack([np.zeros(self.k), np.eye(self.k), -np.eye(self.k)])
        turn = np.full(len(rays), _FIRST_TURN)
        for _ in range(_MOST_TURNS if self.k > 1 else 0):
            tried = rays[:, None] + turn[:, None, None] * compass
            tried /= np.linalg.norm(tried, axis=2, keepdims=True)
            best = np.fmax(self._around_hubs(f, rows.repeat(2), lengths * tried), -np.inf).argmax(
                axis=1
            )
            rays = tried[np.arange(len(rays)), best]
            turn *= np.where(best, 0.8, 0.4)
            if turn.max() < _LAST_TURN:
                break
        return (lengths[:, 0] * rays).reshape(len(rows), 2, self.k)

    def add_peaks(self, f: Function) -> None:
        """Keep the points of each section's rim at which f is greatest."""
        if self._has_rim and self.k > 1 and len(self._inside):
            steps = self._best_steps(f, self._inside, self._radii).reshape(-1, self.k)
            self.keep(self.rim(self.hubs.take(self._inside.repeat(2)), steps))

    def zeros(self, g: Function) -> Points:
        """Give each section's nearest zero of g along a ray, and the nearest on another side."""
        if not self.k:
            return self.at(self.hubs.z[:0])
        rows = np.arange(len(self.hubs.z))
        signs = np.sign(self.values(g, self.hubs))
        rays = np.broadcast_to(self._rays, (len(rows), *self._rays.shape))
        if self.k > 1:
            radius = np.sqrt(self.cut)
            radii = np.full(rays.shape[:2], radius)
            steps = self._best_steps(lambda *point: -signs[0] * g(*point), rows, radii)
            rays = np.hstack([rays, steps / radius])
        inner, outer = np.zeros((2, *rays.shape))
        for near, far in zip(_RAY_DISTANCES[-2::-1], _RAY_DISTANCES[:0:-1], strict=True):
            is_past = self._around_hubs(g, rows, far * rays) * signs[:, None] <= 0
            inner[is_past], outer[is_past] = near * rays[is_past], far * rays[is_past]
        inner, outer = self._bisected(g, rows, inner, outer, _ROUGH_BISECTIONS)
        distances = np.where(outer.any(axis=2), np.linalg.norm(outer, axis=2), np.inf)
        is_opposed = np.vecdot(rays, rays[rows, distances.argmin(axis=1), None]) < 0
        sides = np.array([distances, np.where(is_opposed, distances, np.inf)])
        # A zero that is far worse than the best is skipped: the likelihood may not be found there.
        rough = self.hubs.ratio + sides.min(axis=2) ** 2
        side, rows = np.nonzero(rough < _HOPELESS_MULTIPLE * (1 + np.fmin(rough, np.inf).min()))
        ray = sides.argmin(axis=2)[side, rows]
        return self._zeros_between(g, rows, inner[rows, ray], outer[rows, ray])

    def _bisected(
        self, g: Function, rows: np.ndarray, first: Array, second: Array, count: int
    ) -> tuple[Array, Array]:
        """Close in on changes of sign, between steps that are shaped as in `_around_hubs`."""
        signs = np.sign(self._around_hubs(g, rows, first))
        for _ in range(count):
            middle = (first + second) / 2
            is_same = (self._around_hubs(g, rows, middle) * signs > 0)[..., None]
            first, second = np.where(is_same, middle, first), np.where(is_same, second, middle)
        return first, second

    def _zeros_between(self, g: Function, rows: np.ndarray, first: Array, second: Array) -> Points:
        """Find where g changes sign, between two steps from each of some hubs."""
        if len(rows):
            second = self._bisected(g, rows, first[:, None], second[:, None], _BISECTIONS)[1][:, 0]
        return self._moved(self.hubs.take(rows), second)

    def add_zeros(self, g: Function) -> bool:
        """Keep zeros of g between points of each rim. Say whether any of them is inside."""
        if not (self._has_rim and len(self._inside)):
            return False
        steps = self._radii[..., None] * self._rays
        signs = np.sign(self._around_hubs(g, self._inside, steps))
        pairs = np.argwhere((signs < 0)[:, :, None] & (signs > 0)[:, None])
        section, first, second = pairs[:: 1 + len(pairs) // _MOST_PAIRS].T
        rows = self._inside[section]
        zeros = self._zeros_between(g, rows, steps[section, first], steps[section, second])
        self.keep(zeros)
        return bool(self.accepts(zeros).any())

    def towards_horizon(self, z: Array) -> Points:
        """Give the points that continue a point and the rays, in each of the horizon's sections."""
        assert self.landscape.horizon is not None
        hubs = self.hubs_at(self.landscape.horizon)
        if not self.k:
            return hubs
        own = z - self.hubs_at(z[None, : self.d]).z[0]
        rays = np.vstack([self._rays, own[self.d :]])
        return self.rim(hubs.take(np.arange(3).repeat(len(rays))), np.tile(rays, (3, 1)))


def _directions(k: int) -> Array:
    """Spread unit vectors over k dimensions."""
    if k == 2:
        angles = np.arange(24) * np.pi / 12
        return np.column_stack([np.cos(angles), np.sin(angles)])
    rays = np.vstack([np.eye(k), np.random.default_rng(0).normal(size=(32 * (k > 2), k))])
    return np.vstack([rays, -rays]) / np.tile(np.linalg.norm(rays, axis=1), 2)[:, None]
