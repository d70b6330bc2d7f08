"""Running nutpie on a density of our own."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
import nutpie

from pymixreg._arrays import Array
from pymixreg._compat.arviz import by_chain_and_draw
from pymixreg._signals import reraise_if_from_signal

Start = Callable[[int], Array]
"""From a seed to a chain's first point."""


def python_model(density: Callable[[Array], tuple[float, Array]], size: int, start: Start) -> Any:
    """A model whose one variable is `z`. Its chains take turns at the interpreter."""
    from nutpie.compiled_pyfunc import from_pyfunc

    return from_pyfunc(
        size,
        lambda: density,
        lambda *_: lambda z: {"z": np.array(z)},
        [np.dtype("float64")],
        [(size,)],
        ["z"],
        make_initial_point_fn=start,
    )


def compiled_model(density: Any, expand: Any, data: Array, size: int, start: Start) -> Any | None:
    """The same from two C callbacks, or None if nutpie's private class is not as we know it."""
    needed = {
        "compiled_logp_func": density,
        "compiled_expand_func": expand,
        "initial_point_func": start,
        "user_data": data,
        "n_expanded": size,
        "shape_info": (["z"], [slice(0, size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {"z": (size,)},
        "_coords": {},
    }
    unused: dict[str, Any] = {"shared_data": {}, "shared_var_keys": {}, "reparameterized_names": []}
    unused |= dict.fromkeys(("logp_func", "expand_func", "_transform_adapt_args"))
    try:
        from nutpie import compile_pymc

        names = {field.name for field in fields(compile_pymc.CompiledPyMCModel)}
        if not needed.keys() <= names:
            return None
        return compile_pymc.CompiledPyMCModel(**needed, **{n: unused[n] for n in names & {*unused}})
    except (ImportError, AttributeError, TypeError):
        return None


def run(model: Any, **keywords: Any) -> Any:
    # Left to block, nutpie would swallow Ctrl-C and return part of the draws.
    sampler = nutpie.sample(model, **keywords | {"blocking": False})
    try:
        while True:
            try:
                with by_chain_and_draw():
                    return sampler.wait(timeout=0.2)
            except TimeoutError as error:
                reraise_if_from_signal(error)
    except BaseException:
        with suppress(RuntimeError, ValueError):  # A sampler that has failed cannot be cancelled.
            sampler.cancel()
        raise
