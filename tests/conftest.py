import matplotlib
import pytest

import pymixreg as pmr

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def tone():
    return pmr.datasets.load("tone")


@pytest.fixture(scope="session")
def tone_model():
    return pmr.Mixture("tuned ~ stretchratio", pmr.datasets.load("tone"))


@pytest.fixture(scope="session")
def tone_fit(tone_model):
    return tone_model.fit()
