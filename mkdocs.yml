site_name: pymixreg
site_description: Finite mixtures of regressions, by EM and in PyMC
# The pages can then be read from disk. Only the search needs a server.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Which model?: choosing.md
      - Coming from R or Stata: from-r.md
  - Models:
      - Describing a model: models.md
      - Data and formulas: data.md
      - Families: families.md
      - Counts and zeros: counts.md
      - Censoring and survival: survival.md
      - Formulas for other parameters: other-parameters.md
      - Any PyMC distribution: custom-family.md
      - A family for each component: family-lists.md
      - Fixed values and known labels: constraints.md
      - Proportions: proportions.md
      - Markov switching: markov.md
      - Growth mixtures: growth.md
      - Choices and unordered responses: choices.md
      - Several responses: responses.md
      - Latent classes and profiles: items.md
      - No parametric form: nonparametric.md
  - Inference:
      - Fitting and starts: fitting.md
      - Uncertainty and tests: uncertainty.md
      - Reporting: reporting.md
      - Gallery of figures: gallery.md
      - Priors and sampling: sampling.md
      - Saving results: saving.md
      - Warnings: warnings.md
  - With other tools:
      - Your own PyMC model: pymc.md
      - scikit-learn: sklearn.md
      - Dask: dask.md
  - Examples:
      - From EM to a posterior: examples/1-from-em-to-a-posterior.ipynb
      - How many components: examples/2-how-many-components.ipynb
      - Outliers and latent classes: examples/3-outliers-and-latent-classes.ipynb
      - Counts and groups: examples/4-counts-groups-and-varying-proportions.ipynb
      - A hierarchical prior: examples/5-your-own-pymc-model.ipynb
      - Growth curves: examples/6-growth-curves.ipynb
      - Classes and an outcome: examples/7-classes-and-an-outcome.ipynb
      - Doctor visits: examples/8-doctor-visits.ipynb
      - An election survey: examples/9-an-election-survey.ipynb
      - Regimes in a series: examples/10-regimes-in-a-series.ipynb
      - Segments of shoppers: examples/11-segments-of-shoppers.ipynb
      - Trajectories of an infection: examples/12-trajectories-of-an-infection.ipynb
      - Studies and reproductions: studies.md
  - Methods:
      - How the search works: search.md
      - How sampling works: samplers.md
      - Speed: speed.md
      - Accuracy: accuracy.md
  - About:
      - Reference: reference.md
      - Architecture: architecture.md
      - Changelog: changelog.md
      - Credits: credits.md

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

hooks: [.ci/site_hooks.py]

plugins:
  - search
  - markdown-exec:
      languages: [python]
  # Notebooks are shown with their stored outputs. `make docs` runs them afterwards.
  - mkdocs-jupyter:
      cache: false
      include: ["*.ipynb"]
      # Otherwise each page is parsed as a possible notebook, which for the reference is slow.
      ignore: ["*.md"]
      notebook_dirs:
        examples: examples
  - mkdocstrings:
      handlers:
        python:
          options:
            # pydoclint checks the arguments. Griffe cannot see those of a PyMC distribution.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
