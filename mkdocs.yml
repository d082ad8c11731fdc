# The manual. Read it with `mkdocs serve`, after `pip install ".[docs]"`.
site_name: labrtn
site_description: BTI and RTN experiments on transistors, and their analysis
copyright: Copyright © The labrtn developers
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

hooks: [docs/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            extensions: [docs/doctests.py]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - glossary.md
  - Tutorials:
      - tutorials/first-run.md
      - tutorials/first-trace.md
  - How-to guides:
      - how-to/probe-station.md
      - how-to/bench.md
      - how-to/fast.md
      - how-to/rings.md
      - how-to/spice.md
      - how-to/write-recipe.md
      - how-to/stop-and-resume.md
      - how-to/analyze-files.md
      - how-to/reanalysis.md
      - how-to/watch-and-report.md
      - how-to/review.md
      - how-to/predict-lifetime.md
      - how-to/plugins.md
  - Explanations:
      - explanation/safety.md
      - explanation/scheduling.md
      - explanation/threshold.md
      - explanation/analysis.md
      - explanation/published-methods.md
      - explanation/statistics.md
      - explanation/lifetime.md
      - explanation/trap-location.md
      - explanation/ring-statistics.md
      - explanation/ring-correction.md
      - explanation/simulation.md
      - architecture.md
  - Reference:
      - api.md
      - reference/python.md
      - reference/recipes.md
      - reference/bench-file.md
      - reference/assumptions.md
      - reference/b1530a.md
      - reference/faults.md
      - reference/analyze.md
      - reference/files.md
      - reference/results.md
      - reference/diagnostics.md
      - reference/review.md
      - reference/stats.md
      - reference/lifetime.md
      - reference/report.md
      - reference/gallery.md
      - reference/run-format.md
      - reference/simulator.md
      - reference/plugins.md
      - reference/figures.md
