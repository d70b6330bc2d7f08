"""Values that the user gives for a mixture's parameters: tensors, arrays or draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._messages import nearest
from pymixreg._model.problem import Problem
from pymixreg._parameters.constraints import Constraint, Contrast
from pymixreg._parameters.covariance import CovarianceMatrix
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.simplex import Simplex


def require_parameters(problem: Problem, names: Mapping[str, Any], argument: str) -> None:
    known = list(problem.spec.layout.by_name)
    for name in (name for name in names if name not in known):
        if name in problem.dims:
            raise ValueError(
                f"{argument} names {name!r}, which in this mixture is integrated out or follows "
                f"from a formula. Its parameters are {known}."
            )
        raise ValueError(
            f"{argument} names {name!r}, which is no parameter of this mixture. "
            f"{nearest(name, known)}"
        )


def is_shared(parameter: Parameter) -> bool:
    """Whether all the components that have a parameter have the same value of it."""
    index = parameter.constraint.index[~parameter.lacking]
    return bool((index >= 0).any() and (index == index[0]).all())


def require_shape(problem: Problem, parameter: Parameter, shape: tuple[int, ...]) -> None:
    whole, dims = parameter.constraint.index.shape, problem.dims[parameter.name]
    if shape == whole or (shape == whole[1:] and is_shared(parameter)):
        return
    message = f"{parameter.name!r} has shape {shape}, but must have {whole}, for {dims}"
    if is_shared(parameter):
        message += f", or {whole[1:]} since it is shared"
    elif shape == whole[1:] and not isinstance(_unrestricted(parameter), Simplex | Contrast):
        message += f". To give it once, build the Mixture with shared=[{parameter.name!r}]"
    raise ValueError(f"{message}.")


def _unrestricted(parameter: Parameter) -> Constraint:
    return getattr(parameter.constraint, "base", parameter.constraint)


def against_reference(parameter: Parameter, value: Tensor) -> Tensor:
    """Of logits, only the differences from the first component's mean anything."""
    base = _unrestricted(parameter)
    return base.against_reference(value) if isinstance(base, Contrast) else value


def restricted(parameter: Parameter, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
    """Make (..., component, ...) values on the user's scale obey `fixed` and `shared`.

    A fixed entry gets its value, and a shared one that of the first component that shares it.
    Probabilities that are free divide what the fixed ones leave.
    """
    constraint, value = parameter.constraint, against_reference(parameter, value)
    if isinstance(constraint, Simplex):
        if constraint.possible.all():
            return value
        free, held = xp.where(constraint.possible, value, 0.0), constraint.held
        totals = free.sum(axis=-1, keepdims=True) + (constraint.n_possible == 0)
        return held + free / totals * (1 - held.sum(axis=-1, keepdims=True))
    index = constraint.index
    if isinstance(_unrestricted(parameter), CovarianceMatrix):
        index = np.maximum(index, index.mT)
    _, firsts, places = np.unique(index, return_index=True, return_inverse=True)
    source = np.unravel_index(firsts[places.reshape(index.shape)], index.shape)
    if (index >= 0).all() and (np.arange(len(index)) == source[0].T).all():
        return value
    return xp.where(index >= 0, value[(..., *source)], typical(parameter))


def typical(parameter: Parameter, free: Array | float = 0.0) -> Array:
    """The values on the user's scale at some free coordinates."""
    constraint = parameter.constraint
    return np.asarray(parameter.to_user(constraint.value(np.zeros(constraint.size) + free)))


def in_range(parameter: Parameter, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
    """Whether all the values are possible ones. A covariance is left to its Cholesky factor."""
    constraint = parameter.constraint
    if isinstance(constraint, Simplex):
        return (value >= 0).all() & (xp.absolute(value.sum(axis=-1) - 1) < 1e-6).all()
    linked = value if constraint.link is None else constraint.link.apply(xp, value)
    return (xp.absolute(linked) < np.inf).all()


def require_in_range(parameter: Parameter, value: Array, what: str) -> None:
    """For numbers that have been `restricted`."""
    with np.errstate(all="ignore"):
        possible = in_range(parameter, value)
    if possible and isinstance(_unrestricted(parameter), CovarianceMatrix):
        spectrum = np.linalg.eigvalsh(value)
        possible = np.allclose(value, value.mT) and (spectrum > -1e-9 * spectrum[..., -1:]).all()
    if not possible:
        raise ValueError(f"{what} has values that {parameter.name!r} cannot take.")
