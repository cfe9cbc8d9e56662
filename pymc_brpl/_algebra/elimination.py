"""W = Σ⁻¹, log|Σ| and H = tr(WZₐWZᵦ), by adding low-rank terms to a base one stage at a time.

With W for the stages so far, a stage adds UΛU' to Σ. In each of its groups let A = WU, M = U'A,
N = (I + ΛM)⁻¹ and S = NΛ. Then W loses ASA', and log|Σ| gains -log|N|. Nothing inverts Λ, so a
variance may be 0 and a correlation ±1.

Every array of columns has the axes (θ, piece, column, row), where a piece is one Zₐ of one stage.
"""

from __future__ import annotations

from typing import Any

import pytensor.tensor as pt

from pymc_brpl._algebra.kernels import Kernels, lengths
from pymc_brpl._algebra.layout import Arrays, Update


class _Diagonal:
    """A base in which the rows are independent."""

    def __init__(self, variance: Any, components: Any, kernels: Kernels) -> None:
        self._variance, self._components, self._kernels = variance, components, kernels
        self.inverse = self.diagonal = 1 / variance
        self.log_det = pt.log(variance).sum(axis=1)

    def solve(self, x: Any) -> Any:
        return self.diagonal[:, None, None] * x

    def spread(self, x: Any) -> Any:
        return self._components[None, :, None] * x

    def traces(self) -> Any:
        weighted = self.diagonal[:, None] * self._components[None]
        return self._kernels.product(weighted, weighted.mT)

    def colour(self, noise: Any) -> Any:
        return pt.sqrt(self._variance)[:, None, None] * noise


class _Blocks:
    """A base of dense blocks of one size."""

    def __init__(self, covariance: Any, components: Any, kernels: Kernels) -> None:
        self._covariance, self._components, self._kernels = covariance, components, kernels
        self.inverse, log_det = kernels.invert(covariance, symmetric=True)
        self.diagonal = pt.diagonal(self.inverse, axis1=2, axis2=3).flatten(2)
        self.log_det = log_det.sum(axis=1)

    def _times(self, blocks: Any, x: Any) -> Any:
        cut = x.reshape([*lengths(x)[:3], *lengths(self.inverse)[1:3]])
        product = self._kernels.product(cut.swapaxes(2, 3), blocks).swapaxes(2, 3)
        return product.reshape([*lengths(product)[:3], -1])

    def solve(self, x: Any) -> Any:
        return self._times(self.inverse[:, None], x)

    def spread(self, x: Any) -> Any:
        return self._times(self._components[None], x)

    def traces(self) -> Any:
        return self._kernels.traces(self.inverse, self._components)

    def colour(self, noise: Any) -> Any:
        return self._times(pt.linalg.cholesky(self._covariance).mT[:, None], noise)


class _Stage:
    """One low-rank update. Its small matrices have the axes (θ, piece, group, q, q)."""

    def __init__(self, update: Update, theta: Any, below: Elimination) -> None:
        self._update, self._kernels = update, below.kernels
        product = self._kernels.product
        self.u, self.basis = update.loadings[None, None], update.basis[None, :, None]
        self.covariance = self._kernels.combine(pt.dot(theta, update.pieces.T), update.basis)[
            :, None, None
        ]
        self.a = below.solve(self.u)
        self.m = self.cross(self.u, self.a)
        size = lengths(update.loadings)[0]
        identity = 1.0 if update.loadings.type.shape[0] == 1 else pt.eye(size, dtype="float64")
        self.n, log_det = self._kernels.invert(identity + product(self.covariance, self.m), False)
        self.s = product(self.n, self.covariance)
        self.log_det = log_det.sum(axis=(1, 2))

    def cross(self, left: Any, right: Any) -> Any:
        """Give left'right within each group."""
        _, codes, groups, *_ = self._update
        if codes is None:
            return self._kernels.product(left, right.mT)[:, :, None]
        sums = self._kernels.total(left[:, :, :, None] * right[:, :, None], codes, groups)
        return sums.dimshuffle(0, 1, 4, 2, 3)

    def expand(self, matrices: Any, columns: Any) -> Any:
        """Combine columns, in each group by that group's matrix."""
        if self._update.codes is None:
            return self._kernels.product(matrices.squeeze(2), columns)
        by_row = self._kernels.take(matrices.dimshuffle(0, 1, 3, 4, 2), self._update.codes)
        if columns.type.shape[2] == 1:
            return by_row.squeeze(3) * columns
        return (by_row * columns[:, :, None]).sum(axis=3)

    def correction(self, x: Any) -> Any:
        return self.expand(self._kernels.product(self.cross(x, self.a), self.s), self.a)

    def spread(self, x: Any) -> Any:
        return self.expand(self._kernels.product(self.cross(x, self.u), self.basis), self.u)

    def colour(self, noise: Any) -> Any:
        values, vectors = pt.linalg.eigh(self.covariance[0, 0, 0])
        return self.expand(noise @ (vectors * pt.sqrt(pt.maximum(values, 0))).T, self.u)


class Elimination:
    """The graph of Σ for a batch of θ. `base` replaces the base's covariance, if that is known."""

    def __init__(self, arrays: Arrays, theta: Any, kernels: Kernels, base: Any = None) -> None:
        self.kernels, self._arrays = kernels, arrays
        if base is None:
            base = arrays.known[None]
            if arrays.components is not None:
                base = base + kernels.combine(pt.dot(theta, arrays.pieces.T), arrays.components)
        kind = _Diagonal if base.ndim == 2 else _Blocks
        self.base = kind(base, arrays.components, kernels)
        self.stages: list[_Stage] = []
        for update in arrays.updates:
            self.stages.append(_Stage(update, theta, self))

    @property
    def log_det(self) -> Any:
        """log|Σ|."""
        return sum((stage.log_det for stage in self.stages), self.base.log_det)

    def log_density(self, square: Any) -> Any:
        """Give the log-likelihood from r'Wr, without its constant."""
        return -(self.log_det + square) / 2

    def solve(self, x: Any, depth: int | None = None) -> Any:
        """Give Wx, with W of the first `depth` stages."""
        result = self.base.solve(x)
        for stage in self.stages[:depth]:
            result = result - stage.correction(x)
        return result

    def gram(self, columns: Any) -> Any:
        """Give C'WC, for columns with the axes (θ, column, row).

        It is summed from each stage's effects and the last residuals. Subtracting ASA' would
        cancel where a variance is large.
        """
        x, parts, product = columns[:, None], [], self.kernels.product
        for stage in reversed(self.stages):
            scores = product(stage.cross(x, stage.a), stage.n)
            effects = product(scores, stage.covariance)
            parts.append(
                self.kernels.dots(*(m.squeeze(1).swapaxes(1, 2) for m in (scores, effects)))
            )
            x = x - stage.expand(effects, stage.u)
        return sum(parts, product(x, self.base.solve(x).mT).squeeze(1))

    def diagonal(self) -> Any:
        """Give the diagonal of W."""
        losses = [(each.expand(each.s, each.a) * each.a).sum(axis=(1, 2)) for each in self.stages]
        return self.base.diagonal - sum(losses)

    def spread(self, x: Any, depth: int | None = None) -> Any:
        """Give Zₐx for each piece of the first `depth` stages."""
        parts = [] if self._arrays.components is None else [self.base.spread(x)]
        parts += [stage.spread(x) for stage in self.stages[:depth]]
        return pt.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]

    @property
    def pieces(self) -> Any:
        """Which parameter each piece belongs to."""
        parts = [self._arrays.pieces, *(each.pieces for each in self._arrays.updates)]
        parts = [part for part in parts if part is not None]
        return pt.concatenate(parts) if len(parts) > 1 else parts[0]

    def traces(self) -> Any:
        """Give H, by following it through the stages."""
        product, dots = self.kernels.product, self.kernels.dots
        h = None if self._arrays.components is None else self.base.traces()
        for depth, stage in enumerate(self.stages):
            own = product(product(stage.m, stage.n), stage.basis)  # U'WU is now MN
            corner = dots(own, own.mT)
            if h is None:
                h = corner
                continue
            za = self.spread(stage.a, depth)
            b = stage.cross(stage.a, za)
            sb = product(stage.s, b)
            once = dots(stage.expand(stage.s, za), self.solve(za, depth))
            h = h - 2 * once + dots(sb, sb.mT)
            new = product(stage.n.mT, product(b, stage.n)).sum(axis=2)  # WU is now AN
            edge = dots(new, stage.basis)
            rows = [pt.concatenate(row, axis=2) for row in ([h, edge], [edge.mT, corner])]
            h = pt.concatenate(rows, axis=1)
        pieces = self.pieces[None]
        return product(pieces.mT, product(h, pieces))

    def log_det_traces(self) -> Any:
        """Give log|H|, which is 0 where there is no parameter."""
        if self._arrays.components is None and not self.stages:
            return 0 * self.log_det
        return self.kernels.log_det(self.traces())

    def colour(self, noises: list[Any]) -> Any:
        """Turn standard normal arrays into draws with the covariance Σ, for a single θ."""
        parts = [
            each.colour(noise)
            for each, noise in zip([self.base, *self.stages], noises, strict=True)
        ]
        return sum(parts[1:], parts[0])[0, 0]
