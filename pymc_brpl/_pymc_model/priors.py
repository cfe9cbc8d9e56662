"""What a model adds to the penalised likelihood: priors that are not flat, and other Potentials."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import linalg

from pymc_brpl import _internals
from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted, warn
from pymc_brpl._pymc_model.families import Dispersion, Lkj, is_gaussian, location_and_scale
from pymc_brpl._pymc_model.form import is_contrast
from pymc_brpl._pymc_model.graph import Node, centre_of, evaluating, is_random
from pymc_brpl._pymc_model.marks import Potentials
from pymc_brpl._pymc_model.model import Reading, transforms
from pymc_brpl._pymc_model.observed import random_data
from pymc_brpl._pytensor.compiling import Compiled, building
from pymc_brpl._studies.parameters import Parameter, Scale, own_ranges, to_own

WITHOUT = "find_map(priors=False) leaves them out, and gives the paper's estimates."
_MULTIPLES = np.geomspace(1e-3, 1e3, 49)  # of a scale, at which its two signs are compared
_LOG_CONCAVE = {"Flat", "HalfFlat", "Uniform", "Normal", "HalfNormal", "TruncatedNormal"}
_LOG_CONCAVE |= {"Laplace", "Exponential", "Logistic"}


@dataclass(frozen=True, eq=False)
class Priors:
    """Expressions of the vectors beta and own, on a copy of the data. Pickles hold this class."""

    beta: Any
    own: Any
    on_parameters: Any  # or None
    on_coefficients: Any  # or None; Normal priors are not here, but in the next two
    rows: Array
    targets: Array  # rows @ beta ~ Normal(targets, 1)
    bounds: Array  # (2, n): the least and the greatest own values
    middle: Array  # own values from the middle of the priors
    breaks: Array  # (3, p): each coefficient's lower bound, prior centre and upper bound
    centres: Array  # (m, p): where the priors have modes, to start searches from
    is_concave: bool  # whether `on_coefficients` is sure to be
    holds_penalty: bool  # whether the penalty is in these expressions too
    unresolved: Any = None  # changes in the coefficients that move neither mean nor priors

    def _own(self, parameters: Sequence[Parameter], natural: Array) -> Array:
        return np.clip(to_own(parameters, natural), *self.bounds)

    def of_parameters(self, parameters: Sequence[Parameter]) -> Callable[[Array], Array] | None:
        """Compile the part that does not involve the coefficients, for rows of natural values."""
        if self.on_parameters is None:
            return None
        compiled = Compiled([self.own, self.beta], [self.on_parameters], batched=1)
        return lambda natural: compiled(self._own(parameters, natural), self.breaks[1])[0]

    def of_coefficients(
        self, parameters: Sequence[Parameter]
    ) -> list[Callable[[Array, Array], Array]]:
        """Compile the other part and its gradient, for rows of beta and of natural values."""
        with building():
            try:
                gradient = pytensor.grad(
                    self.on_coefficients, self.beta, disconnected_inputs="ignore"
                )
            except (NotImplementedError, TypeError):
                raise ValueError(
                    "A prior or Potential on the coefficients has no gradient."
                ) from None

        def function(expression: Any) -> Callable[[Array, Array], Array]:
            compiled = Compiled([self.beta, self.own], [expression], batched=2)

            def evaluate(beta: Array, natural: Array) -> Array:
                (values,) = compiled(beta, self._own(parameters, natural))
                return np.broadcast_to(values, beta.shape[: expression.ndim + 1])

            return evaluate

        return [function(self.on_coefficients), function(gradient)]

    def typical(self, parameters: Sequence[Parameter]) -> Array:
        """Give the variances in the middle of the priors, and 0 for each correlation."""
        pairs = zip(parameters, self.middle, strict=True)
        return np.array(
            [each.natural(own) if isinstance(each, Scale) else 0 for each, own in pairs]
        )


def prior_names(reading: Reading, potentials: Potentials) -> tuple[str, ...]:
    """Name the priors that are not flat, and the Potentials other than the penalty."""
    coordinates = reading.coordinates
    graph = reading.graph
    flat = {
        n for n in reading.roles.coefficients if n.family == "Flat" and not transforms(graph, n)
    }
    for each in coordinates.dispersions:
        is_level = each.node.family in ("Flat", "HalfFlat", "Uniform")
        if is_level and not graph.reads(*each.node.arguments):
            parameters = reading.studies.parameters[coordinates.places[each.node]]
            low, high = own_ranges(parameters)
            lower, upper = _support(reading, each.node)
            # On a logarithm, HalfFlat is a real constraint: it keeps the variance above 1.
            flat |= {each.node} if np.all((lower <= low) & (upper >= high)) else set()
    involved = {*reading.roles.coefficients, *reading.roles.dispersions} - flat
    return (*(n.name for n in graph.free if n in involved), *(p.name for p in potentials.others))


def require_gaussian_effects(reading: Reading, potentials: Potentials) -> None:
    """Refuse Potentials under which the random effects are no longer Gaussian."""
    for potential, lowered in zip(
        potentials.others, reading.graph.lower(potentials.others), strict=True
    ):
        for node in set(reading.graph.reads(lowered)) & set(reading.roles.effects):
            raise ValueError(
                f'The Potential "{potential.name}" involves the random effects "{node.name}", '
                "which then cannot be integrated out. Remove it; for effects that sum to 0, use "
                "pm.ZeroSumNormal."
            )


def read_priors(reading: Reading, potentials: Potentials, names: tuple[str, ...]) -> Priors:
    """Freeze the named priors and Potentials."""
    coordinates = reading.coordinates
    on_parameters = _on_dispersions(reading, names)
    on_coefficients: list[Any] = []
    for term, has_coefficients in _further_terms(reading, potentials):
        (on_coefficients if has_coefficients else on_parameters).append(term)
    others = [
        n for n in reading.roles.coefficients if n.name in names and not _is_normal(reading, n)
    ]
    is_concave = not on_coefficients and all(node.family in _LOG_CONCAVE for node in others)
    on_coefficients += [node.logp() for node in others]

    rows, breaks = zip(
        *(_rows_and_breaks(reading, n) for n in reading.roles.coefficients), strict=True
    )
    ends = [_own_range(reading, each) for each in coordinates.dispersions]
    low, middle, high = np.concatenate([np.empty((3, 0)), *ends], axis=1)
    least, most = own_ranges(reading.studies.parameters)
    centre = np.concatenate([each[1] for each in breaks])
    with evaluating():
        first, second = (
            coordinates.freeze([pt.sum(terms)])[0] if terms else None
            for terms in (on_parameters, on_coefficients)
        )
    if terms := [each for each in (first, second) if each is not None]:
        total = Compiled([coordinates.own, coordinates.beta], [pt.sum(terms)], batched=1)
        _require_positive_scales(reading, total, middle, centre)
    return Priors(
        beta=coordinates.beta,
        own=coordinates.own,
        on_parameters=first,
        on_coefficients=second,
        rows=linalg.block_diag(*rows),
        targets=np.concatenate([own @ each[1] for own, each in zip(rows, breaks, strict=True)]),
        bounds=np.array([np.maximum(low, least), np.minimum(high, most)]),
        middle=middle,
        breaks=np.hstack(breaks),
        centres=_component_centres(reading, centre),
        is_concave=is_concave,
        holds_penalty=potentials.is_among_others,
    )


def _on_dispersions(reading: Reading, names: tuple[str, ...]) -> list[Any]:
    """Give the log-densities of the named variance parameters."""
    coordinates = reading.coordinates
    terms = []
    for each in (each for each in coordinates.dispersions if each.node.name in names):
        for parent in reading.graph.reads(*each.node.arguments):
            raise ValueError(
                f'The prior of "{each.node.name}" depends on the free variable "{parent.name}", '
                f"and such priors cannot be honoured. Fix that variable, or {WITHOUT}"
            )
        terms.append(each.log_prior(coordinates.own[coordinates.places[each.node]]))
    return terms


def _further_terms(reading: Reading, potentials: Potentials) -> Iterator[tuple[Any, bool]]:
    """Yield each Potential but the penalty, and whether it involves a coefficient."""
    graph = reading.graph
    roles = reading.roles
    for potential, lowered in zip(potentials.others, graph.lower(potentials.others), strict=True):
        read = set(graph.reads(lowered))
        others = [node.name for node in read - {*roles.coefficients, *roles.dispersions}]
        for name in others + graph.holds(lowered):
            raise ValueError(
                f'The Potential "{potential.name}" involves "{name}", which is neither a '
                f"coefficient nor a variance parameter. Remove it, or {WITHOUT}"
            )
        if is_random(lowered):
            raise random_data()
        yield lowered.sum(), not read.isdisjoint(roles.coefficients)


def _is_normal(reading: Reading, node: Node) -> bool:
    """Say whether a coefficient's prior is Gaussian and unbounded, and so acts as observations."""
    return is_gaussian(node) and (is_contrast(node) or not transforms(reading.graph, node))


def _rows_and_breaks(reading: Reading, node: Node) -> tuple[Array, Array]:
    """Give a coefficient's part of `Priors.rows` and of `Priors.breaks`."""
    centre = reading.roles.centres[node].ravel()[reading.coordinates.seen[node]]
    if _is_normal(reading, node):
        return _whitener(reading, node), centre + np.array([[-np.inf], [0], [np.inf]])
    lower, upper = _support(reading, node)
    return np.empty((0, len(centre))), np.array([lower, centre, upper])


def _require_positive_scales(
    reading: Reading, priors: Compiled, middle: Array, beta: Array
) -> None:
    """Refuse priors that prefer the negative of a standard deviation, which is never searched."""
    for a, parameter in enumerate(reading.studies.parameters):
        if isinstance(parameter, Scale) and not parameter.logarithm and parameter.power % 2 == 0:
            typical = float(parameter.own(reading.structure.typical()[a]))
            sizes = np.outer([abs(middle[a]) or typical, typical], _MULTIPLES).ravel()
            points = np.tile(middle, (2, len(sizes), 1))
            points[..., a] = sizes, -sizes
            (values,) = priors(points.reshape(-1, len(middle)), beta)
            positive, negative = np.broadcast_to(values, 2 * len(sizes)).reshape(2, -1)
            if np.any((negative > positive) & ~np.isclose(negative, positive)):
                raise ValueError(
                    f'"{parameter.name}" scales random effects, so the likelihood sees only its '
                    "size, which is searched over positive values. Its prior prefers negative "
                    f"ones. Put the minus sign in the mean, and reverse the prior; or {WITHOUT}"
                )


def _evaluate(reading: Reading, expressions: list[Any]) -> list[Array]:
    with evaluating():
        compiled = Compiled(reading.coordinates.inputs, reading.coordinates.freeze(expressions))
        return compiled(*reading.form.arguments(np.full(reading.form.sizes[1], 0.5)))


def _whitener(reading: Reading, node: Node) -> Array:
    """Give the matrix that turns a Gaussian coefficient, less its mean, into standard normals."""
    shape = node.inner(reading.roles.centres[node]).shape
    (scale,) = _evaluate(reading, [location_and_scale(node)[1]])
    with np.errstate(all="ignore"):
        if isinstance(node.op, pm.MvNormal):
            blocks = np.broadcast_to(scale, (*shape, shape[-1])).reshape(-1, shape[-1], shape[-1])
            matrix = linalg.block_diag(*np.linalg.inv(np.linalg.cholesky(blocks)))
        else:
            matrix = np.diag(1 / np.broadcast_to(np.where(scale > 0, scale, np.nan), shape).ravel())
    if not np.isfinite(matrix).all():
        raise ValueError(f'The prior of "{node.name}" must have a positive standard deviation.')
    matrix = matrix[:, node.outer(np.arange(len(matrix)).reshape(shape)).ravel()]
    if is_contrast(node):
        return matrix[:, :-1] - matrix[:, -1:]
    matrix = matrix[:, reading.coordinates.seen[node]]
    return matrix[matrix.any(axis=1)]


def _support(reading: Reading, node: Node) -> tuple[Array, Array]:
    """Give the limits of a variable, to which its transforms map infinity."""
    graph = reading.graph
    rv = graph.model[node.name]
    chain = transforms(graph, node)
    ends = [0 * rv + end for end in (-np.inf, np.inf)] if chain else []
    for transform in reversed(chain):
        ends = [transform.backward(end, *rv.owner.inputs) for end in ends]
    limits: list[Any] = [np.sort(_evaluate(reading, graph.lower(ends)), axis=0)] if chain else []
    shape = node.inner(reading.roles.centres[node]).shape
    limits.append([node.outer(end) for end in _draw_support(reading, node.draw, shape)])
    lower = np.max([each[0] for each in limits], axis=0)
    upper = np.min([each[1] for each in limits], axis=0)
    seen = reading.coordinates.seen[node]
    return lower.ravel()[seen], upper.ravel()[seen]


def _draw_support(reading: Reading, draw: Any, shape: tuple[int, ...]) -> Array:
    """Give the limits of a distribution itself."""
    ends = [np.full(shape, end) for end in (-np.inf, np.inf)]
    transform = _internals._default_transform(draw.owner.op, draw)
    if transform is not None:
        mapped = [transform.backward(pt.constant(end), *draw.owner.inputs) for end in ends]
        ends = _evaluate(reading, mapped)
    return np.sort(np.broadcast_arrays(*ends), axis=0)


def _own_range(reading: Reading, each: Dispersion) -> Array:
    """Give the lower bounds, the centres and the upper bounds of some variance parameters."""
    if not isinstance(each, Lkj):
        lower, upper = _support(reading, each.node)
        return np.array([lower, each.centre.ravel()[each.seen], upper])
    ends = np.tile([[-1.0], [0.0], [1.0]], each.size)
    if each.sds:
        ends[::2, : each.sds] = _draw_support(reading, each.sd_prior, (each.sds,))
        ends[1, : each.sds] = _evaluate(reading, [centre_of(each.sd_prior)])[0]
    return ends


def _component_centres(reading: Reading, centre: Array) -> Array:
    """List the priors' centres, then again with each mixture at each of its components in turn."""
    rows = [centre]
    for node in (node for node in reading.roles.coefficients if isinstance(node.op, pm.Mixture)):
        centres = _evaluate(reading, [centre_of(each) for each in node.draw.owner.inputs[2:]])
        if len(centres) == 1:  # one distribution, with the components along an axis
            centres = list(np.moveaxis(centres[0], -1 - node.op.ndim_supp, 0))
        for each in centres:
            rows.append(centre.copy())
            shape = reading.roles.centres[node].shape
            values = np.broadcast_to(each, shape).ravel()[reading.coordinates.seen[node]]
            rows[-1][reading.coordinates.places[node]] = values
    return np.array(rows)


def warn_of_priors(names: tuple[str, ...]) -> None:
    """Say that the objective is not the paper's."""
    warn(
        "The model has priors that are not flat, or Potentials other than the penalty for its "
        f"likelihood: {quoted(names)}. They are honoured, so the estimates, intervals and "
        f"p-values are no longer the paper's. {WITHOUT}"
    )
