"""tr(WZₐ), Hₐᵦ = tr(WZₐWZᵦ) and the gradient of log|H|, followed through the stages of Σ.

Since ∂W/∂θₐ = -WZₐW, that gradient is -2 Σᵦ꜀ (H⁻¹)ᵦ꜀ tr(WZₐWZᵦWZ꜀). Each stage changes the traces
of the *old* pieces, those below it, by products of its few columns; and adds those of its *new*
pieces UBU'. With W⁺ = W - ASA' for W after the stage, W⁺U = AN. See elimination.py for the names.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_brpl._algebra.elimination import Elimination, Stage
from pymc_brpl._algebra.stacks import combine, dots, invert, product
from pymc_brpl._checks import Array


class _Old(NamedTuple):
    """A stage's products with each old piece a."""

    za: Array  # ZₐA
    wza: Array  # WZₐA
    aza: Array  # A'ZₐA
    uzu: Array  # U'W⁺ZₐW⁺U


class Traces:
    """The traces at a batch of θ."""

    def __init__(self, sigma: Elimination) -> None:
        self._sigma, self._kept = sigma, []
        first, h = sigma.base.traces()
        for depth, stage in enumerate(sigma.stages):
            uwu = product(stage.m, stage.n)  # U'W⁺U
            own = product(uwu, stage.basis)
            count, old = h.shape[1], None
            grown = np.empty((len(h), count + own.shape[1], count + own.shape[1]))
            grown[:, count:, count:] = dots(own, own.mT)
            if count:
                old = self._old(stage, depth)
                saza = product(stage.s, old.aza)
                first = first - saza.diagonal(0, 3, 4).sum(axis=(2, 3))
                once = dots(stage.update.expand(stage.s, old.za), old.wza)
                grown[:, :count, :count] = h - 2 * once + dots(saza, saza.mT)
                grown[:, :count, count:] = dots(old.uzu.sum(axis=2), stage.basis)
                grown[:, count:, :count] = grown[:, :count, count:].mT
            first = np.concatenate([first, own.diagonal(0, 3, 4).sum(axis=(2, 3))], axis=1)
            h = grown
            self._kept.append((uwu, own, old))
        pieces = sigma.arrays.pieces
        self.first = first @ pieces  # tr(WZₐ), which is the gradient of log|Σ|
        self.h = pieces.T @ h @ pieces
        self.inverse, self.log_det = invert(self.h)

    def _old(self, stage: Stage, depth: int) -> _Old:
        za = self._sigma.times_z(stage.a, depth)
        wza = self._sigma.solve(za, depth)
        aza = stage.update.gather(wza)
        return _Old(za, wza, aza, product(stage.n.mT, product(aza, stage.n)))

    def log_det_gradient(self) -> Array:
        """Give the gradient of log|H|."""
        arrays = self._sigma.arrays
        weights = arrays.pieces @ self.inverse @ arrays.pieces.T
        third = self._sigma.base.third_traces(weights[:, : arrays.ends[0], : arrays.ends[0]])
        for depth, end in enumerate(arrays.ends[1:]):
            third = self._third_traces(third, weights[:, :end, :end], depth)
        return -2 * third @ arrays.pieces

    def _third_traces(self, before: Array, weights: Array, depth: int) -> Array:
        """Carry Σᵦ꜀ weights[b, c] tr(WZₐWZᵦWZ꜀) through a stage."""
        sigma, count = self._sigma, before.shape[1]
        stage, (uwu, own, old) = sigma.stages[depth], self._kept[depth]
        expand, basis = stage.update.expand, stage.basis
        # b and c new. A new piece's trace is that of its B times `middle`.
        both_new = product(combine(weights[:, count:, count:], basis), own).sum(1, keepdims=True)
        middle = product(uwu, product(both_new, uwu))
        if old is not None:
            after = before + dots(old.uzu, both_new)[..., 0]
            # b old and c new, or the reverse.
            paired = combine(weights[:, :count, count:], basis)
            middle += 2 * product(uwu, product(paired, old.uzu).sum(1, keepdims=True))
            wza = old.wza - expand(product(old.aza, stage.s), stage.a)  # W⁺ZₐA
            mixed = expand(product(stage.n, product(paired, stage.n.mT)), wza)
            after += 2 * dots(old.za, mixed.sum(1, keepdims=True))[..., 0]
            # b and c old. Each of the three W in turn becomes W⁺.
            among = weights[:, :count, :count]
            zwza = sigma.times_z(combine(among, wza), depth).sum(1, keepdims=True)
            after -= dots(old.wza + wza, expand(stage.s, zwza))[..., 0]
            before = after - sigma.forms(expand(stage.s, combine(among, old.wza)), old.wza, depth)
            middle += product(stage.n.mT, product(stage.update.cross(stage.a, zwza), stage.n))
        return np.concatenate([before, dots(middle.sum(axis=2), basis)[:, 0]], axis=1)
