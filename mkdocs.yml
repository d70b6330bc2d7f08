site_name: pymixreg
site_description: Finite mixtures of regressions, by EM and in PyMC
theme: readthedocs

nav:
  - Overview: index.md
  - Models: models.md
  - Data and storage: data.md
  - Fitting and starts: fitting.md
  - Uncertainty and tests: uncertainty.md
  - Priors and sampling: sampling.md
  - Your own PyMC model: pymc.md
  - Warnings: warnings.md
  - Speed and scale: speed.md
  - Accuracy: accuracy.md
  - Studies and reproductions: studies.md
  - Coming from R: from-r.md
  - Architecture: architecture.md
  - Reference: reference.md
  - Credits: credits.md

validation:
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
