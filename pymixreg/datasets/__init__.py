"""Small published data sets."""

from importlib import resources

import pandas as pd

from pymixreg._messages import nearest

__all__ = ["load"]

_CREDITS = {
    "affairs": "Fair (1978), J. Political Economy 86; via the R package AER",
    "apistrat": "California Department of Education; via the R package survey",
    "nhanes": "US National Center for Health Statistics; via the R package survey",
    "arthritis": "Lipsitz, Kim and Zhao (1994), Statist. in Medicine 13; via the R package multgee",
    "catsup": "Jain, Vilcassim and Chintagunta (1994), JBES 12; via the R package mlogit",
    "homeless": "Hurlburt, Wood and Hough (1996), J. Community Psychol. 24; via R's multgee",
    "firms": "Hall, Griliches and Hausman (1986), Int. Economic Review 27; via the R package pglm",
    "toenail": "De Backer et al. (1998), J. Am. Acad. Dermatology 38; via the R package HSAUR3",
    "bc": "Sauerbrei and Royston (1999), JRSS A 162; via the R package flexsurv",
    "cosmesis": "Beadle et al. (1984), Cancer 54; via the R package KMsurv",
    "npreg": "Leisch (2004), J. Statistical Software 11; via the R package flexmix",
    "pbcseq": "Murtaugh et al. (1994), Hepatology 20; via the R package survival",
    "chicks": "Crowder and Hand (1990), Analysis of Repeated Measures; via R",
    "dmft": "Böhning et al. (1999), JRSS A 162; via the R package flexmix",
    "election": "The 2000 National Election Study, University of Michigan; via the R package poLCA",
    "fedfunds": "Federal Reserve Economic Data, as in StataCorp (2015); via statsmodels",
    "galaxies": "Roeder (1990), JASA 85; via the R package MASS",
    "housing": "Madsen (1976), Scandinavian J. Statistics 3; via the R package MASS",
    "mgus2": "Kyle et al. (2002), New England J. Medicine 346; via the R package survival",
    "mcycle": "Silverman (1985), JRSS B 47; via the R package MASS",
    "veteran": (
        "Kalbfleisch and Prentice (1980), The Statistical Analysis of Failure Time Data; "
        "via the R package survival"
    ),
    "visits": "Deb and Trivedi (1997), J. Applied Econometrics 12; via the R package AER",
    "betablocker": "Aitkin (1999), Statistics in Medicine 18; via the R package flexmix",
    "biochemists": "Long (1990), Social Forces 68; via the R package flexmix",
    "co2": "Hurn, Justel and Robert (2003), JCGS 12; via the R package mixtools",
    "darwin": "Darwin (1876)",
    "fabric": "Bissell (1972), Biometrika 59; via the R package flexmix",
    "faithful": "Härdle (1991), Smoothing Techniques; via R",
    "tone": "Cohen (1980), Inharmonic tone perception, Stanford; via the R package mixtools",
    "water": (
        "Thomas and Lohaus (1993), Modeling Growth and Individual Differences in Spatial Tasks; "
        "via the R package mixtools"
    ),
    "whiskey": "Edwards and Allenby (2003), J. Marketing Research 40; via the R package flexmix",
}


_ORDERED = {"housing": {"Sat": ["Low", "Medium", "High"]}}


def load(name: str) -> pd.DataFrame:
    """Load a data set. Its source is in `attrs["credit"]`.

    Args:
        name: One of these.

            - `"tone"`: a musician's tuning against the stretch of the overtones.
            - `"co2"`: CO2 emissions against GNP, per head, in 28 countries.
            - `"faithful"`: Old Faithful's eruption and waiting times.
            - `"darwin"`: height differences of paired maize plants, in eighths of an inch.
            - `"water"`: children's errors of angle in the water-level task, at eight tilts.
            - `"betablocker"`: deaths in a trial at 22 centres.
            - `"fabric"`: faults in rolls of fabric.
            - `"biochemists"`: articles by doctoral students.
            - `"whiskey"`: patterns of use of 21 brands, counted by `Freq`.
            - `"visits"`: visits to a doctor's office by people aged 66 and over.
            - `"affairs"`: a count from a survey of married people, censored at zero.
            - `"dmft"`: decayed, missing and filled teeth of children, before and after a trial.
            - `"veteran"`: days of survival in a lung-cancer trial; `status` is 0 if censored.
            - `"housing"`: satisfaction with housing in Copenhagen, counted by `Freq`.
            - `"chicks"`: weights of 50 chicks over three weeks, on four diets.
            - `"mcycle"`: acceleration of the head in a simulated motorcycle crash.
            - `"election"`: how well six traits describe Gore (`G`) and Bush (`B`), from 1 for
              extremely well to 4 for not well; `PARTY` runs from 1, strong Democrat, to 7.
            - `"fedfunds"`: the US federal funds rate, output gap and inflation, by quarter.
            - `"galaxies"`: velocities of galaxies, in km/s.
            - `"bc"`: time to the recurrence of breast cancer; `censrec` is 0 if censored.
            - `"cosmesis"`: months until a breast's appearance worsened, as intervals.
            - `"pbcseq"`: bilirubin and albumin at the visits of 312 patients with cirrhosis,
              with the days of follow-up as `futime`, and whether they ended in death.
            - `"mgus2"`: ages at the diagnosis of a gammopathy, and at death or the last contact.
            - `"nhanes"`: high cholesterol in a national survey with strata, clusters and weights.
            - `"apistrat"`: test scores of Californian schools, sampled within three types.
            - `"arthritis"`: patients' own scores, from 1 to 5, at up to three visits in a trial.
            - `"toenail"`: whether an infection was severe, at up to seven visits in a trial.
            - `"catsup"`: 2,798 purchases by 300 households, with a row for each of four brands.
            - `"homeless"`: where 361 people were housed, at up to four interviews.
            - `"firms"`: patents and research of 346 firms, by `year` from 1977.
            - `"npreg"`: a simulated normal response and a count, in two known classes.

    Returns:
        A new pandas frame.
    """
    if not isinstance(name, str) or name not in _CREDITS:
        raise ValueError(f"There is no data set {name!r}. {nearest(name, list(_CREDITS))}")
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    for column, levels in _ORDERED.get(name, {}).items():
        frame[column] = pd.Categorical(frame[column], levels, ordered=True)
    frame.attrs["credit"] = _CREDITS[name]
    return frame
