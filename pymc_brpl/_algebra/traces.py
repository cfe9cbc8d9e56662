"""tr(WZₐ), Hₐᵦ = tr(WZₐWZᵦ) and the gradient of log|H|, followed through the stages of Σ.

Since ∂W/∂θₐ = -WZₐW, that gradient is -2 Σᵦ꜀ (H⁻¹)ᵦ꜀ tr(WZₐWZᵦWZ꜀). Each stage changes the traces
of the *old* pieces, those below it, by products of its few columns; and adds those of its *new*
pieces UBU'. With W⁺ = W - ASA' for W after the stage, W⁺U = AN. See elimination.py for the names.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from pymc_brpl._algebra.elimination import Elimination, Stage
from pymc_brpl._algebra.stacks import combine, dots, invert, product, semidefinite_factor
from pymc_brpl._common.types import Array

# Past this variance inflation factor, the gradient of log|H| is too inaccurate for the search.
_ILL_CONDITIONED = 1e7


class _Old(NamedTuple):
    """A stage's products with each old piece a."""

    za: Array  # ZₐA
    wza: Array  # WZₐA
    aza: Array  # A'ZₐA
    uzu: Array  # U'W⁺ZₐW⁺U


class Traces:
    """The traces at a batch of θ: `first`, which is the gradient of log|Σ|; `h`; and `log_det`.

    Where correlated effects are huge along one direction alone, H has the square of Λ's condition
    number. Their pieces are then made orthonormal first, and the results are carried back.
    """

    first: Array
    h: Array
    log_det: Array

    def __init__(self, sigma: Elimination) -> None:
        self._sigma = sigma
        self._back: Array | None = None
        inflation = self._through_stages()
        if sigma.arrays.can_mix_pieces and not np.all(np.abs(inflation) < _ILL_CONDITIONED):
            self._sigma, self._back = _orthonormal(sigma)
            self._through_stages()
            self.first = np.vecdot(self._back, self.first[:, None])
            self.h = self._back @ self.h @ self._back.mT
            self.log_det = self.log_det + 2 * np.linalg.slogdet(self._back)[1]

    def _through_stages(self) -> Array:
        """Take the traces through the stages, and give H's variance inflation factors."""
        sigma = self._sigma
        self._kept = []
        first, h = sigma.base.traces()
        for depth, stage in enumerate(sigma.stages):
            uwu = product(stage.m, stage.n)  # U'W⁺U
            own = product(uwu, stage.basis)
            count = h.shape[1]
            old = None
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
        self.first = first @ pieces
        self.h = pieces.T @ h @ pieces
        self._inverse, self.log_det = invert(self.h)
        return self.h.diagonal(0, 1, 2) * self._inverse.diagonal(0, 1, 2)

    def _old(self, stage: Stage, depth: int) -> _Old:
        za = self._sigma.times_z(stage.a, depth)
        wza = self._sigma.solve(za, depth)
        aza = stage.update.gather(wza)
        return _Old(za, wza, aza, product(stage.n.mT, product(aza, stage.n)))

    def log_det_gradient(self) -> tuple[Array, Array]:
        """Give the gradient g of log|H|, and g'H⁻¹g."""
        arrays = self._sigma.arrays
        weights = arrays.pieces @ self._inverse @ arrays.pieces.T
        third = self._sigma.base.third_traces(weights[:, : arrays.ends[0], : arrays.ends[0]])
        for depth, end in enumerate(arrays.ends[1:]):
            third = self._third_traces(third, weights[:, :end, :end], depth)
        gradient = -2 * third @ arrays.pieces
        length = np.vecdot(gradient, np.vecdot(self._inverse, gradient[:, None]))
        return gradient if self._back is None else np.vecdot(self._back, gradient[:, None]), length

    def _third_traces(self, before: Array, weights: Array, depth: int) -> Array:
        """Carry Σᵦ꜀ weights[b, c] tr(WZₐWZᵦWZ꜀) through a stage."""
        sigma = self._sigma
        count = before.shape[1]
        stage = sigma.stages[depth]
        uwu, own, old = self._kept[depth]
        expand = stage.update.expand
        basis = stage.basis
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


def _orthonormal(sigma: Elimination) -> tuple[Elimination, Array]:
    """Give Σ with other bases for its pieces, and the matrix that takes their traces back."""
    arrays = sigma.arrays
    mixed = copy.copy(sigma)
    mixed.stages = [copy.copy(stage) for stage in sigma.stages]
    back = np.tile(np.eye(len(arrays.pieces)), (len(sigma.log_det), 1, 1))
    for stage, start, end in zip(mixed.stages, arrays.ends, arrays.ends[1:], strict=False):
        if stage.update.codes is None:
            continue
        root = semidefinite_factor(product(stage.m, stage.n).sum(axis=2, keepdims=True))
        whitened = (root.mT @ stage.basis @ root).reshape(len(back), end - start, -1)
        lower = np.linalg.qr(np.nan_to_num(whitened).mT).R.mT
        regular = lower.diagonal(0, 1, 2).all(axis=1)
        back[regular, start:end, start:end] = lower[regular]
        forward: np.ndarray = np.linalg.inv(back[:, start:end, start:end])
        stage.basis = combine(forward, stage.basis)
    return mixed, arrays.pieces.T @ back @ arrays.pieces
