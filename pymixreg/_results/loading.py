"""Reopening a saved result."""

from collections.abc import Mapping
from typing import Any

from pymixreg._results.bootstrap import Bootstrap
from pymixreg._results.fit import Fit
from pymixreg._results.posterior import Posterior
from pymixreg._storage import files, model
from pymixreg._storage.files import FilePath


def load(path: FilePath, context: Mapping[str, Any] | None = None) -> Any:
    """Reopen a result that `save` wrote, without fitting it again.

    The file holds no pickle. A formula is code, so only columns, constants, arithmetic, formulaic's
    transforms and NumPy's elementwise functions are evaluated. Anything else is refused until it is
    given in `context`.

    Args:
        path: The file.
        context: Your own functions and `FromPyMC` families by name, as in `{"dose": dose}` or
            `{"special.expit": special.expit}`. The text of a whole term may also be a name, for a
            function that computes the term from a frame.

    Returns:
        The `Fit`, `Bootstrap` or `Posterior` that was saved.

    Raises:
        ValueError: If the file is damaged, or asks for code or for sizes that are not allowed.

    Examples:
        >>> import tempfile
        >>> import pymixreg as pmr
        >>> def octaves(ratio):
        ...     return ratio / 2
        >>> fit = pmr.Mixture("tuned ~ octaves(stretchratio)", pmr.datasets.load("tone")).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/tone.nc")
        ...     again = pmr.load(f"{folder}/tone.nc", context={"octaves": octaves})
        >>> round(again.loglik, 2)
        145.42
    """
    if context is not None and not isinstance(context, Mapping):
        raise TypeError("context must map names to your functions and families, as {'f': f} does.")
    record = files.read(path)
    with files.refusing_malformed(path):
        problem = model.problem_from(record["model"], context or {})
        if record["kind"] == "Posterior":
            return Posterior._from_plain(problem, **record["result"])
        kinds: dict[str, Any] = {"Fit": Fit, "Bootstrap": Bootstrap}
        return kinds[record["kind"]]._from_record(problem, record["result"])
