site_name: dynopt
site_description: Optimisation methods as dynamical systems
theme:
  name: readthedocs
markdown_extensions:
  - tables
  - toc:
      permalink: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Tutorial: index.md
  - Which method to choose: choosing.md
  - Using dynopt:
      - formulas.md
      - running.md
      - stability.md
      - analyses.md
      - minimize.md
      - plots.md
      - files.md
      - command-line.md
      - model-files.md
  - Methods:
      - methods/gradient.md
      - methods/two-balls.md
      - methods/double-penalty.md
      - methods/saddle-flow.md
      - methods/momentum.md
      - methods/newton-flow.md
      - methods/own-systems.md
      - methods/random-search.md
      - methods/nelder-mead.md
      - methods/noisy-search.md
      - methods/tunneling.md
      - methods/piyavskii.md
  - Reference:
      - api.md
      - performance.md
      - architecture.md
