"""Sort a model's free variables into coefficients, random effects and variance parameters.

A random effect is a Gaussian variable that enters the mean linearly, and whose scale depends on a
free variable: through its own distribution, or because that variable multiplies it.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_brpl._common.types import Array
from pymc_brpl._common.wording import quoted
from pymc_brpl._pymc_model.families import is_gaussian, is_lkj, location_and_scale, non_centred
from pymc_brpl._pymc_model.graph import Graph, Node, evaluating, frozen, is_random, sources
from pymc_brpl._pymc_model.observed import Observed, random_data
from pymc_brpl._pytensor.compiling import Compiled, substitute

NONLINEAR = (
    "The likelihood's mean is nonlinear in {}, and the penalties are derived for a linear mean. "
    "Write it as a sum of coefficients and Gaussian effects, each times data; a transformed "
    "outcome or predictor often allows that. Otherwise use pm.sample without a penalty."
)
_EXACT = 1e-11  # a second difference this small, beside its terms, is rounding error


@dataclass(frozen=True, eq=False)
class Roles:
    """The free variables that the likelihood depends on, each kind in the model's order."""

    coefficients: list[Node]
    effects: list[Node]
    dispersions: list[Node]
    centres: dict[Node, Array]  # PyMC's starting points, which also give the shapes
    standard: dict[Node, Any]  # a stand-in for each effect's standard normal values

    def expand(self, expressions: list[Any]) -> list[Any]:
        """Rewrite expressions with every random effect in its non-centred form."""
        return expand(expressions, self.standard)


def expand(expressions: list[Any], standard: dict[Node, Any]) -> list[Any]:
    """Rewrite expressions with some Gaussian variables as functions of standard normal ones."""
    values: dict[Any, Any] = {}
    for node, z in standard.items():
        (values[node.value],) = substitute([non_centred(node, z)], values)
    return substitute(expressions, values)


def assign_roles(graph: Graph, observed: Observed) -> Roles:
    """Give each variable its role, or say why one has none."""
    in_mean, scales, centred = _follow_gaussians(graph, observed)
    seen = [node for node in graph.free if node in in_mean | scales]
    for node in seen:
        _require_continuous(node)
    centres = centres_of(graph, seen)
    standard = {node: node.value.type() for node in seen if node in centred}
    (mean,) = expand([observed.mean], standard)
    if is_random(mean, *observed.noise):
        raise random_data()
    effects = set(centred)
    if len(in_mean) > 1:
        sizes = {node: np.inf if node in standard else centres[node].size for node in seen}
        scaled, multipliers = _products(Mean(mean, centres, standard), sizes, scales)
        effects = effects | scaled
        scales = scales | multipliers
    roles = Roles(
        [node for node in seen if node not in effects | scales],
        [node for node in seen if node in effects],
        _in_order(graph, [node for node in seen if node in scales]),
        centres,
        {node: node.value.type() for node in seen if node in effects},
    )
    _require_no_misfits(graph, roles, in_mean)
    return roles


def _in_order(graph: Graph, dispersions: list[Node]) -> list[Node]:
    """Give a `meta_regression`'s variances its likelihood's order: PyMC's copies lose their own."""
    likelihood = graph.observed[0]
    if not likelihood.studies:
        return dispersions
    places = {each: place for place, each in enumerate(sources(likelihood.arguments[2:]))}
    return sorted(dispersions, key=lambda node: places.get(node.value, len(places)))


def _follow_gaussians(graph: Graph, observed: Observed) -> tuple[set[Node], set[Node], list[Node]]:
    """Find what reaches the mean, what reaches a scale, and the Gaussians with a free scale."""
    further = [each for node in graph.observed for each in node.arguments[2:]]
    scales = set(graph.reads(*observed.noise, *further))
    in_mean = set(graph.reads(observed.mean))
    centred = []
    for node in reversed(graph.free):
        if node in in_mean and node not in scales and is_gaussian(node):
            location, scale = (graph.reads(part) for part in location_and_scale(node))
            if location and not scale:
                instead = "add its variance to a Normal likelihood's, and use its mean in its place"
                if graph.observed[0].family in ("Binomial", "Poisson"):
                    instead = "give the counts to fit, and fix their variance with tau2="
                raise ValueError(
                    f'"{node.name}" varies about "{location[0].name}" with a fixed scale, so it is '
                    "neither a coefficient nor a random effect. Give it a free scale; or "
                    f"{instead}."
                )
            if scale:
                centred.append(node)
            in_mean.update(location)
            scales.update(scale)
    for node in graph.observed:
        if node in in_mean | scales:
            raise ValueError(
                f'The likelihood depends on the observed variable "{node.name}". Use its data '
                "instead."
            )
    return in_mean, scales | {node for node in in_mean if is_lkj(node)}, centred


def _require_continuous(node: Node) -> None:
    if node.value.dtype != "float64":
        raise ValueError(
            f'"{node.name}" has dtype {node.value.dtype}. Free variables must be continuous, '
            "and PyTensor's floatX must be float64."
        )
    if node.family in ("Dirichlet", "StickBreakingWeights"):
        raise ValueError(
            f'"{node.name}" holds weights that sum to 1. If they weight predictors, give each '
            "predictor a coefficient of its own; if they share out a variance, give each "
            "source of variation a scale of its own."
        )


def centres_of(graph: Graph, seen: list[Node]) -> dict[Node, Array]:
    """Give PyMC's starting points for some variables."""
    needed = set(seen)
    for node in reversed(graph.free):
        needed.update(graph.reads(*node.arguments) if node in needed else ())
    points: dict[Any, Any] = {}
    with evaluating():
        for node in (node for node in graph.free if node in needed):
            (points[node.value],) = substitute([node.centre()], points)
        values = Compiled([], frozen([points[node.value] for node in seen]))() if seen else []
    return dict(zip(seen, (np.array(each, dtype=float) for each in values), strict=True))


class Mean:
    """The mean about an ordinary point, with a small step for each variable."""

    def __init__(self, mean: Any, centres: dict[Node, Array], standard: dict[Node, Any]) -> None:
        with evaluating():
            self._compiled = Compiled([standard.get(n, n.value) for n in centres], frozen([mean]))
        random = np.random.default_rng(0)
        self.base = {
            n: c if is_lkj(n) else random.uniform(0.3, 0.5, c.shape) for n, c in centres.items()
        }
        self._steps = {node: random.uniform(0.1, 0.2, c.shape) for node, c in centres.items()}

    def at(self, *moved: Node) -> Array:
        """Evaluate it, after a step for each time that a variable is named."""
        return self.of({n: x + moved.count(n) * self._steps[n] for n, x in self.base.items()})

    def of(self, point: dict[Node, Array]) -> Array:
        """Evaluate the mean at a value of each variable."""
        with evaluating():
            return self._compiled(*(np.asarray(point[node]) for node in self.base))[0]

    def interact(self, first: list[Node], second: list[Node]) -> bool:
        """Say whether the second difference in two sets of variables is other than 0."""
        at = self.at
        corners = np.nan_to_num([at(*first, *second), at(), -at(*first), -at(*second)])
        with np.errstate(all="ignore"):  # a row that is not finite is refused later, by name
            return bool(np.any(np.abs(corners.sum(axis=0)) > _EXACT * np.abs(corners).sum(axis=0)))

    def partners(self) -> dict[Node, list[Node]]:
        """Map each variable that interacts with others to those."""
        nodes = list(self.base)
        tangled = [a for a in nodes if self.interact([a], [b for b in nodes if b is not a])]
        pairs = [(a, b) for a, b in itertools.combinations(tangled, 2) if self.interact([a], [b])]
        return {n: [a if b is n else b for a, b in pairs if n in (a, b)] for n in tangled}


def _products(
    mean: Mean, sizes: dict[Node, float], scales: set[Node]
) -> tuple[set[Node], set[Node]]:
    """Find the Gaussian variables that others multiply, and those others.

    Of two Gaussians in a product, the larger holds the effects.
    """
    partners = mean.partners()
    linear = {
        n for n in partners if is_gaussian(n) and n not in scales and not mean.interact([n], [n])
    }
    scaled = {n for n in linear if all(m not in linear or sizes[m] < sizes[n] for m in partners[n])}
    multipliers = {other for node in scaled for other in partners[node]}
    for node in (node for node in partners if node not in scaled | scales):
        _require_scale(
            node, {other: sizes[other] for other in partners[node]}, sizes[node], scaled, scales
        )
    # A true scale does nothing where the effects are 0. Otherwise it is a coefficient as well.
    mean.base |= {effect: 0 * mean.base[effect] for effect in scaled}
    for node in (node for node in partners if node in multipliers - scales):
        if not np.allclose(mean.at(node), mean.at(), rtol=_EXACT, atol=0):
            raise _nonlinear([node, *(other for other in partners[node] if other in scaled)])
    return scaled, multipliers


def _require_scale(
    node: Node, sizes: dict[Node, float], size: float, scaled: set[Node], scales: set[Node]
) -> None:
    """Refuse a factor that cannot be a scale. `sizes` has its partners', and `size` its own."""
    if sum(sizes[other] for other in sizes if other in scaled) > size:
        return
    if not is_gaussian(node) and size > max(sizes.values(), default=np.inf):
        raise _not_gaussian(node)
    if size > 1 or max(sizes.values(), default=1) <= 1:
        raise _nonlinear([node, *(other for other in sizes if other not in scales)])


def _nonlinear(nodes: list[Node]) -> ValueError:
    return ValueError(NONLINEAR.format(quoted(node.name for node in nodes)))


def _not_gaussian(node: Node) -> ValueError:
    return ValueError(
        f'"{node.name}" holds random effects from a {node.family} distribution, and only Gaussian '
        "ones that are written with pm.Normal, pm.MvNormal or pm.ZeroSumNormal can be integrated "
        "out. Write them so (a random walk is a cumsum of them); or keep them, and use pm.sample "
        "without a penalty."
    )


def _require_no_misfits(graph: Graph, roles: Roles, in_mean: set[Node]) -> None:
    for node in roles.coefficients:
        if graph.reads(*node.arguments):
            raise _not_gaussian(node)
    for node in roles.effects:
        transform = graph.transform(node)
        if transform is not None and "zerosum" not in transform.name:
            raise ValueError(
                f'The random effects "{node.name}" have the transform "{transform.name}", so they '
                "are not Gaussian. Remove it."
            )
    for node in roles.dispersions:
        if isinstance(node.op, pm.Mixture):
            raise ValueError(
                f'"{node.name}" has a mixture prior, whose narrow modes the search along a '
                "variance could miss. Give it a prior with one mode."
            )
    if roles.coefficients:
        return
    cause = ""
    if roles.effects:
        names = quoted(node.name for node in roles.effects)
        cause = f"A free scale makes random effects of {names}; a coefficient's must be fixed. "
    for node in (node for node in roles.dispersions if node in in_mean and not roles.effects):
        cause = f'"{node.name}" cannot be in both the mean and the variance. '
    raise ValueError(
        f"The likelihood's mean has no free coefficient. {cause}Add one, such as pm.Flat."
    )
