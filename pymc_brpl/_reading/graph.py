"""Read a PyMC model as a linear model with one variance parameter, or say why it is not one."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_brpl import _checks
from pymc_brpl._checks import Array
from pymc_brpl._input.columns import incomplete_rows, study_labels
from pymc_brpl._input.encoding import Encoding
from pymc_brpl._input.studies import Studies, check_studies, to_variance
from pymc_brpl._reading.compiling import Compiled, substitute
from pymc_brpl._reading.scale import HUGE, Scale, identify

_MARGINAL = (
    "Integrate the study-level random effects out and write the marginal form: "
    'pm.Normal("y", mu, pm.math.sqrt(variance + tau**2), observed=effect).'
)
_ELEMENTWISE = ("log", "interval", "logodds", "log_exp_m1")
# A step so large that any known part of the mean vanishes beside it.
_STEP = np.float64(2.0**300)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A model's free variables, laid out as one vector of coefficients and one scalar."""

    beta: Any
    theta: Any
    pieces: dict[Any, Any]

    def freeze(self, expressions: Sequence[Any]) -> list[Any]:
        """Rewrite expressions as functions of beta and theta, on a copy of today's data."""
        return _with_constant_data(substitute(expressions, self.pieces))


@dataclass(frozen=True, eq=False)
class Reading:
    """What a model's graph says, as numbers and as expressions that follow its data."""

    model: Any
    studies: Studies
    scale: Scale
    coefficients: list[Any]
    dispersion: Any
    coordinates: Coordinates
    centre: Array  # the middle of each coefficient's prior
    mean: Any
    variance: Any

    def design(self) -> Any:
        """Build the design matrix, as the change in the mean along each coefficient."""
        shapes = [support_point(rv).shape for rv in self.coefficients]
        ends = np.cumsum([0, *(pt.prod(shape).astype("int64") for shape in shapes)])
        beta = pt.dvector()
        pieces = {
            rv: beta[start:end].reshape(shape, ndim=rv.ndim)
            for rv, shape, start, end in zip(
                self.coefficients, shapes, ends, ends[1:], strict=False
            )
        }
        (mean,) = substitute([self.mean], pieces)
        steps = pt.eye(ends[-1], dtype="float64") * _STEP
        return vectorize_graph(mean, {beta: steps}).T / _STEP

    def loading(self) -> Any:
        """Build the constant by which tau2 enters each study's variance."""
        theta = replace(self.scale, factor=1.0).from_tau2(HUGE)
        value = pt.as_tensor(np.full((1,) * self.dispersion.ndim, theta))
        (huge,) = substitute([self.variance], {self.dispersion: value})
        return huge / np.float64(HUGE * self.scale.factor)


def current_model(model: Any) -> Any:
    """Give the model that was passed, or the one whose `with` block is open."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("There is no model: pass model=, or call inside `with pm.Model():`.")
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}.")
    return model.root


def depends_on(expression: Any, variables: Sequence[Any]) -> list[Any]:
    """List those of a model's variables that an expression reads directly."""
    found = set(ancestors([expression], blockers=variables))
    return [variable for variable in variables if variable in found]


def _with_constant_data(expressions: list[Any]) -> list[Any]:
    shared = [
        variable
        for variable in ancestors(expressions)
        if isinstance(variable, SharedVariable) and isinstance(variable.type, pt.TensorType)
    ]
    copies = {variable: pt.constant(np.array(variable.get_value())) for variable in shared}
    return substitute(expressions, copies)


def read_model(model: Any) -> Reading:
    """Read a model without changing it."""
    observed, mean, sigma = _likelihood(model)
    coefficients, dispersion = _roles(model, mean, sigma)
    variables = [*coefficients, dispersion]
    with _evaluating():
        *centres, start = Compiled([], [support_point(rv) for rv in variables])()
    if start.size != 1:
        raise ValueError(
            f'The variance has {start.size} free parameters in "{dispersion.name}", and the method '
            "is for one. Share one between-study variance, or fit the groups separately."
        )
    centre = np.concatenate([np.ravel(values) for values in centres]).astype(float)
    beta, theta = pt.dvector("beta"), pt.dscalar("theta")
    ends = np.cumsum([0, *(values.size for values in centres)]).tolist()
    pieces = {
        rv: beta[first:last].reshape(values.shape) if rv.ndim else beta[first]
        for rv, values, first, last in zip(coefficients, centres, ends, ends[1:], strict=False)
    }
    pieces[dispersion] = theta.reshape(start.shape) if start.ndim else theta
    coordinates = Coordinates(beta, theta, pieces)
    with _evaluating():
        frozen = coordinates.freeze([observed, mean, sigma])
        effect, _, _ = Compiled([beta, theta], frozen)(centre, 1.0)
    _checks.size(studies=len(effect))
    if len(centre) >= len(effect) > 1 and max(values.size for values in centres) >= len(effect):
        raise ValueError(
            f"There are {len(effect)} studies for {len(centre)} coefficients. If a variable holds "
            f"one random effect for each study, the model is outside the method. {_MARGINAL}"
        )
    _checks.size(coefficients=len(centre))
    _checks.enough_studies(len(effect), len(centre))

    labels = _labels(model, len(effect))
    incomplete_rows({"The observed value": ~np.isfinite(effect)}, labels, None)
    offset, design = _linear(Compiled([beta], [frozen[1]]), len(centre), labels)
    scale, variance, loading = _variance(Compiled([theta], [frozen[2]]), dispersion.name, labels)
    names = [
        _names(model, rv, values.shape) for rv, values in zip(coefficients, centres, strict=True)
    ]
    studies = Studies(
        effect - offset,
        variance,
        design,
        tuple(name for group in names for name in group),
        labels,
        model.observed_RVs[0].name,
        loading=1.0 if np.all(loading == 1) else loading,
        has_offset=bool(offset.any()),
    )
    studies = _with_encoding(model, coefficients, studies)
    if len({*studies.coefficients, scale.name}) <= len(centre):
        raise ValueError("Two parameters have the same name. Make the model's coordinates unique.")
    check_studies(studies)
    return Reading(
        model, studies, scale, coefficients, dispersion, coordinates, centre, mean, pt.sqr(sigma)
    )


@contextmanager
def _evaluating() -> Iterator[None]:
    """Report what PyTensor raises on a user's graph as bad input."""
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            "The model cannot be evaluated. Check that the observed values, the mean and the "
            f"standard deviation have equal lengths, and that indices are in range: {cause}"
        ) from None


def _likelihood(model: Any) -> tuple[Any, ...]:
    """Give the observed values, their means and their standard deviations, as vectors."""
    if not model.observed_RVs:
        raise ValueError("The model has no observed variable. Define the likelihood first.")
    parts = []
    for rv in model.observed_RVs:
        if rv.name.endswith("_observed") and f"{rv.name[:-9]}_unobserved" in model.named_vars:
            raise ValueError(
                f'"{rv.name[:-9]}" has missing observed values. Leave those studies out of the '
                "model."
            )
        if not isinstance(rv.owner.op, pm.Normal):
            raise ValueError(
                f'The likelihood of "{rv.name}" is {_family(rv)}, and the penalties are derived '
                "for a pm.Normal likelihood. Model each study's estimate as Normal with a known "
                "variance: see effect_sizes."
            )
        value = pt.as_tensor(model.rvs_to_values[rv])
        arguments = (value, *rv.owner.op.dist_params(rv.owner))
        with _evaluating():
            parts.append(
                [pt.broadcast_to(x, value.shape).ravel().astype("float64") for x in arguments]
            )
    return tuple(pt.concatenate(vectors) for vectors in zip(*parts, strict=True))


def _family(rv: Any) -> str:
    if not isinstance(rv.type, pt.TensorType):
        return "from pymc.dims"
    return type(rv.owner.op).__name__.removesuffix("RV")


def _roles(model: Any, mean: Any, sigma: Any) -> tuple[list[Any], Any]:
    """Split the free variables into the coefficients and the variance parameter."""
    free = list(model.free_RVs)
    in_mean, in_sigma = depends_on(mean, model.basic_RVs), depends_on(sigma, model.basic_RVs)
    for rv in in_mean + in_sigma:
        if rv not in free:
            raise ValueError(
                f'The likelihood depends on the observed variable "{rv.name}". Use its data '
                "instead."
            )
    for rv in free:
        parents = [p for argument in rv.owner.inputs for p in depends_on(argument, free)]
        if parents and rv in in_mean:
            raise ValueError(
                f'"{rv.name}" depends on "{parents[0].name}", so it is an explicit random effect, '
                f"and the joint maximum is not the estimate. {_MARGINAL}"
            )
        if parents:
            raise ValueError(
                f'"{rv.name}" depends on the free variable "{parents[0].name}". The method has '
                "only coefficients and one variance parameter: remove it, or fix its prior."
            )
    if not in_sigma:
        raise ValueError(
            "The likelihood's variance has no free parameter, so there is no between-study "
            "variance to estimate. If it enters through explicit random effects in the mean, the "
            f"model is outside the method. {_MARGINAL}"
        )
    for rv in free:
        if rv in in_mean and rv in in_sigma:
            raise ValueError(
                f'"{rv.name}" is in both the mean and the variance, which the method needs '
                f"separate. If it scales explicit random effects: {_MARGINAL}"
            )
        if rv not in in_mean + in_sigma:
            raise ValueError(f'The free variable "{rv.name}" is not in the likelihood. Remove it.')
        transform = model.rvs_to_transforms[rv]
        if transform is not None and transform.name not in _ELEMENTWISE:
            raise ValueError(
                f'"{rv.name}" has the transform "{transform.name}", which ties its elements '
                "together. Use unconstrained coefficients, with contrasts in the design if need be."
            )
        if rv in in_sigma and isinstance(rv.owner.op, pm.Mixture):
            raise ValueError(
                f'"{rv.name}" has a mixture prior, whose narrow modes the search along tau2 could '
                "miss. Give it a prior with one mode."
            )
        if rv.dtype != "float64":
            raise ValueError(
                f'"{rv.name}" has dtype {rv.dtype}. Free variables must be continuous, and '
                "PyTensor's floatX must be float64."
            )
    if len(in_sigma) > 1:
        raise ValueError(
            f"The variance has {len(in_sigma)} free parameters "
            f"({_checks.quoted(rv.name for rv in in_sigma)}), and the method is for one variance "
            "parameter. Fix or remove the others."
        )
    if not in_mean:
        raise ValueError("The likelihood's mean has no free coefficient. Add one, such as pm.Flat.")
    return in_mean, in_sigma[0]


def _linear(mean: Compiled, p: int, labels: pd.Index) -> tuple[Array, Array]:
    """Find the offset and the design, and test them at points of many sizes."""
    (offset,) = mean(np.zeros(p))
    design = np.column_stack([mean(step)[0] / _STEP for step in np.eye(p) * _STEP])
    if 0 < np.isnan(offset).sum() < len(offset):
        incomplete_rows({"A moderator in the mean": np.isnan(offset)}, labels, None)
    random = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for size in 10.0 ** np.arange(-12, 13, 3):
            point = size * random.normal(size=p)
            for beta in (point, -point):
                error = np.abs(mean(beta)[0] - offset - design @ beta)
                room = 1e-10 * (np.abs(offset) + np.abs(design) @ np.abs(beta))
                if not (np.isfinite(room).all() and np.all(error <= room)):
                    raise ValueError(
                        "The likelihood's mean is nonlinear in its free variables (or not finite), "
                        "and the penalties are derived for a linear mean. Write it as a sum of "
                        f"coefficients times data. If it has a product such as tau * z: {_MARGINAL}"
                    )
    return offset, design


def _variance(sigma: Compiled, name: str, labels: pd.Index) -> tuple[Scale, Array, Array]:
    def variance(theta: float) -> Array:
        (values,) = sigma(theta)
        with np.errstate(over="ignore"):
            return values * np.abs(values)  # keeps the sign of an invalid standard deviation

    found = identify(name, variance)
    if found is None:
        invalid = ~np.isfinite(variance(0.0)) | (variance(0.0) < 0)
        if 0 < invalid.sum() < len(labels):
            raise ValueError(
                f"The known variance is negative, missing or infinite for "
                f"{_checks.some_studies(labels[invalid])}. Mend or remove those studies."
            )
        raise ValueError(
            f"The likelihood's variance must be v + d * g, with v and d known and g one of {name}, "
            f"{name}**2, exp({name}), exp(2 * {name}) or their inverses. Variances add, and "
            "standard deviations do not: pm.Normal takes pm.math.sqrt(variance + tau**2)."
        )
    _, known, loading = found
    if known.any() or not loading.all():
        to_variance("variance", "The known variance", known, labels)
    return found


def _coordinate(model: Any, rv: Any, axis: int, length: int) -> list[Any]:
    dims = model.named_vars_to_dims.get(rv.name) or ()
    values = model.coords.get(dims[axis]) if len(dims) == rv.ndim else None
    return list(values if values is not None and len(values) == length else range(length))


def _names(model: Any, rv: Any, shape: tuple[int, ...]) -> list[str]:
    axes = [_coordinate(model, rv, axis, length) for axis, length in enumerate(shape)]
    return element_names(rv.name, axes)


def element_names(name: str, axes: Sequence[Any]) -> list[str]:
    """Name each element of a variable from its coordinates, as in "mu[random]"."""
    cells = itertools.product(*axes)
    return [f"{name}[{', '.join(map(str, cell))}]" if cell else name for cell in cells]


def _labels(model: Any, studies: int) -> pd.Index:
    first = model.observed_RVs[0]
    if len(model.observed_RVs) > 1 or first.ndim != 1:
        return study_labels(pd.RangeIndex(studies))
    return study_labels(pd.Index(_coordinate(model, first, 0, studies)))


def _with_encoding(model: Any, coefficients: list[Any], studies: Studies) -> Studies:
    """Restore what `meta_regression` knew of the table; or else treat the design as the table."""
    source = getattr(coefficients[0].tag, "brpl_studies", None)
    if source is not None and len(coefficients) == 1:
        names = tuple(map(str, _coordinate(model, coefficients[0], 0, len(studies.coefficients))))
        studies = replace(studies, coefficients=names, effect_name=source.effect_name)
        if names == source.coefficients and np.array_equal(studies.design, source.design):
            return replace(studies, encoding=source.encoding, dropped=source.dropped)
    intercept = bool(np.all(studies.design[:, 0] == 1))
    columns = pd.DataFrame(studies.design, columns=list(studies.coefficients))
    return replace(studies, encoding=Encoding(columns.iloc[:, int(intercept) :], None, intercept))
