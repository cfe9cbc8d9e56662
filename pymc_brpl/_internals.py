"""Other libraries' names that are private, or that no public namespace exports.

Each is looked up when it is first used, as `_internals.name`. So if an upgrade moves one, the
package still imports and stored numbers still open, and only this table needs a change.
"""

from __future__ import annotations

import importlib
from typing import Any

NAMES = {
    "formulaic.parser.algos.tokenize": ["tokenize"],
    "pymc.distributions.dist_math": ["check_parameters"],
    "pymc.distributions.distribution": ["_support_point", "support_point"],
    "pymc.distributions.transforms": ["_default_transform"],
    "pymc.logprob.abstract": ["_logprob"],
    "pymc.logprob.utils": ["local_check_parameter_to_ninf_switch"],
    "pymc.model.core": ["BaseModel"],
    "pytensor.compile.rewriting": ["inline_ofg_node"],
    "pytensor.graph.replace": ["_vectorize_node"],
    "pytensor.graph.rewriting.basic": ["MergeOptimizer", "SequentialGraphRewriter", "in2out"],
    "pytensor.graph.traversal": ["toposort", "walk"],
    "pytensor.link.jax.dispatch": ["jax_funcify"],
    "pytensor.link.numba.dispatch": ["numba_funcify"],
    "pytensor.tensor.basic": ["infer_static_shape", "tensor_copy"],
    "pytensor.tensor.blockwise": ["Blockwise"],
    "pytensor.tensor.elemwise": ["DimShuffle", "Elemwise"],
    "pytensor.tensor.exceptions": ["ShapeError"],
    "pytensor.tensor.random.type": ["RandomType"],
    "pytensor.tensor.shape": ["Shape", "Shape_i", "SpecifyShape"],
    "pytensor.tensor.type_other": ["NoneTypeT"],
    "pytensor.xtensor.basic": ["xtensor_from_tensor"],
}
# What serves in their place under PyMC 5 and PyTensor 2.
EARLIER = {
    "BaseModel": ("pymc", "Model"),
    "inline_ofg_node": ("pytensor.tensor.rewriting.ofg", "inline_ofg_node"),
}
# The key in Formulaic's context for the columns that "." stands for.
AVAILABLE_COLUMNS = "__formulaic_variables_available__"


def factor_kind(spec: Any, expression: str) -> Any:
    """Give the kind as which Formulaic has encoded a factor, or None."""
    return spec.encoder_state.get(expression, [None])[0]


def module_of(name: str) -> str:
    """Give the module that holds a name, without importing it."""
    module = next((module for module, names in NAMES.items() if name in names), None)
    if module is None:
        raise AttributeError(name)
    return module


def __getattr__(name: str) -> Any:
    module = module_of(name)
    for place, attribute in (module, name), EARLIER.get(name, (module, name)):
        try:
            found = globals()[name] = getattr(importlib.import_module(place), attribute)
        except (ImportError, AttributeError) as error:
            cause = error
        else:
            return found
    library = module.partition(".")[0]
    raise ImportError(
        f"This needs {module}.{name}, which the installed {library} does not have. Upgrade "
        f"pymc_brpl, or install an earlier {library}. A Fit's params, se and tau2 are intact."
    ) from cause
