site_name: dynopt
site_description: Optimisation methods as dynamical systems
theme:
  name: readthedocs
markdown_extensions:
  - tables
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [.ci/fence_examples.py]
            members: false
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              warnings: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Tutorial: index.md
  - How to:
      - how-to/largest-step.md
  - Which method to choose: choosing.md
  - Writing a problem:
      - formulas.md
      - sympy.md
      - accuracy.md
  - Running it:
      - running.md
      - events.md
      - explore.md
      - plots.md
  - Analysing it:
      - stability.md
      - analyses.md
      - attractors.md
      - bifurcations.md
      - worst-case.md
  - Minimising and fitting:
      - minimize.md
      - certified.md
      - fitting.md
  - Files and the shell:
      - command-line.md
      - model-files.md
      - xppaut.md
      - files.md
  - Your own:
      - methods/own-methods.md
      - methods/own-systems.md
      - extending.md
  - Methods:
      - methods/gradient.md
      - methods/momentum.md
      - methods/adaptive.md
      - methods/games.md
      - methods/two-balls.md
      - methods/double-penalty.md
      - methods/saddle-flow.md
      - methods/newton-flow.md
      - methods/random-search.md
      - methods/nelder-mead.md
      - methods/noisy-search.md
      - methods/tunneling.md
      - methods/piyavskii.md
  - Reference:
      - api.md
      - reference/problems.md
      - reference/methods.md
      - reference/runs.md
      - reference/analyses.md
      - reference/solving.md
      - reference/files.md
      - reference/extending.md
  - Performance: performance.md
  - For maintainers: architecture.md
