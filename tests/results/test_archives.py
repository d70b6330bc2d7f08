"""Every result that a release has saved opens, and answers as it did. See `archive.py`."""

import json
import tarfile

import numpy as np
import pandas as pd
import pytest
from archive import CONTEXT, STORED, answers

import pymixreg as pmr

ARCHIVES = sorted(STORED.glob("release-*.tar.xz"))
KINDS = "fit", "bootstrap", "posterior"


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda path: path.name)
def archive(request):
    return request.param


@pytest.fixture(scope="module")
def folder(archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    with tarfile.open(archive) as file:
        file.extractall(folder, filter="data")
    return folder


def assert_answers(result, new, expected, name, is_older):
    found = answers(result, new)
    assert set(expected) <= set(found), name
    for question, values in expected.items():
        if is_older and result._problem.survey and question in ("summary", "bands"):
            # Intervals under a survey design have since been widened, from the normal to the t.
            ours, theirs = (np.array(each).T for each in (found[question], values))
            assert (
                not (ours[-2] > theirs[-2] + 1e-7).any()
                and not (ours[-1] < theirs[-1] - 1e-7).any()
            )
            found[question], values = ours[:-2], theirs[:-2]
            if question == "summary" and result._problem.survey == ["sampling_weights"]:
                # The sandwich of weights alone has since gained the factor n / (n − 1).
                factor = np.sqrt(1 + 1 / result._problem.design_df)
                values[1] *= factor if name.endswith("fit.nc") else 1.0
        # Errors come from differences of gradients, which another machine rounds otherwise.
        np.testing.assert_allclose(
            found[question], values, 1e-4, 1e-7, err_msg=f"{name}: {question}"
        )


def test_there_is_an_archive_of_each_generation():
    for release in ("0.2.0", pmr.__version__):
        assert {STORED / f"release-{release}-pymc{n}.tar.xz" for n in (5, 6)} <= set(ARCHIVES)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_archived_results_answer_as_they_did_and_can_be_saved_again(
    archive, folder, kind, tmp_path
):
    expected = json.loads((folder / "answers.json").read_text())
    names = [name for name in expected if name.split(".")[1].endswith(kind)]
    assert len(names) > 100
    is_older = archive.name.startswith(("release-0.2", "release-0.3"))
    for name in names:
        result = pmr.load(folder / name, CONTEXT)
        new = pd.read_parquet(folder / f"{name.split('.')[0]}.parquet")
        assert_answers(result, new, expected[name], name, is_older)
        if kind == "fit":
            result.save(tmp_path / "again.nc")
            assert_answers(
                pmr.load(tmp_path / "again.nc", CONTEXT), new, expected[name], name, is_older
            )


def test_an_index_in_a_zone_of_dateutil_opens_as_dates(folder):
    index = pmr.load(folder / "index-in-a-time-zone.fit.nc").classify().index
    assert (index == pd.date_range("2020-01-01", periods=160, tz="Europe/Paris")).all()
    assert (index.hour == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "archive", sorted(STORED.glob("release-0.2.0-*")), indirect=True, ids=lambda path: path.name
)
def test_a_posterior_that_was_saved_without_its_priors_says_so(folder):
    with pytest.raises(ValueError, match=r"release 0\.2 saved it"):
        pmr.load(folder / "normal.posterior.nc").describe_priors()
