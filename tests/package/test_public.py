"""What is public stays for good. `public.txt` may gain names and options, but never lose one.

Run this file to print today's list.
"""

import dataclasses
import inspect
from pathlib import Path

import pymixreg as pmr
from pymixreg._analysis.lr_test import LikelihoodRatioTest
from pymixreg._analysis.outliers import OutlierTest
from pymixreg._analysis.selection import Selection
from pymixreg._analysis.sensitivity import PriorSensitivity, ProfileLikelihood
from pymixreg._analysis.study_table import Study
from pymixreg._inference.hypotheses import ValueTest
from pymixreg._results.fit_checks import GoodnessOfFit
from pymixreg._results.nested import NestedTest
from pymixreg._results.prior_sample import PriorSample
from pymixreg._results.stepwise import Stepwise
from pymixreg._sampling.record import Evidence

RETURNED = [Selection, LikelihoodRatioTest, OutlierTest, PriorSensitivity, ProfileLikelihood]
RETURNED += [Study, ValueTest, Evidence, NestedTest, Stepwise, PriorSample, GoodnessOfFit]
NOT_BUILT_BY_USERS = [*RETURNED, pmr.Fit, pmr.Bootstrap, pmr.Posterior, pmr.MixtureWarning]


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def entries(name, thing):
    if inspect.isfunction(thing):
        yield name + signature(thing)
    if not inspect.isclass(thing):
        return
    is_distribution = thing is pmr.bayes.RegressionMixture
    yield name + ("" if is_distribution or thing in NOT_BUILT_BY_USERS else signature(thing))
    ours = [base for base in thing.__mro__ if base.__module__.startswith("pymixreg")]
    members = {member for base in ours for member in vars(base)}
    if dataclasses.is_dataclass(thing):
        members |= {field.name for field in dataclasses.fields(thing)}
    for member in ["dist"] if is_distribution else sorted(members):
        value = getattr(thing, member, None)
        # scikit-learn adds the methods that route its metadata.
        if not member.startswith("_") and not member.endswith("_request"):
            called = inspect.isfunction(value) or inspect.ismethod(value)
            yield f"{name}.{member}" + (signature(value) if called else "")


def public():
    things = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (pmr, pmr.families, pmr.mixing, pmr.bayes, pmr.datasets)
        for name in module.__all__
    }
    for name in ("MixtureRegressor", "log_likelihood_scorer"):
        things[f"pymixreg.{name}"] = getattr(pmr, name)
    things |= {each.__name__: each for each in RETURNED}
    return [line for name, thing in things.items() for line in entries(name, thing)]


def test_the_public_names_and_signatures_are_those_pinned():
    assert public() == (Path(__file__).parents[1] / "public.txt").read_text("utf-8").splitlines()


def test_every_other_module_is_private():
    files = Path(pmr.__file__).parent.rglob("*.py")
    relative = [file.relative_to(Path(pmr.__file__).parent) for file in files]
    assert not [file for file in relative if not any(part[0] == "_" for part in file.parts)]


if __name__ == "__main__":
    print(*public(), sep="\n")
