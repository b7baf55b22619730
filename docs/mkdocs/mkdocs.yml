# mkdocs refuses a configuration that sits beside its pages, hence this folder.
# From the repository's root: mkdocs serve -f docs/mkdocs/mkdocs.yml
site_name: stepwedge
site_description: Plan, analyse and report stepped-wedge cluster randomised trials
docs_dir: ..
site_dir: ../../site
exclude_docs: /mkdocs/

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: numpy
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - tutorial.md
  - as-run.md
  - Data:
      - files.md
      - trials.md
      - dates.md
      - datasets.md
  - Analysis:
      - formulas.md
      - models.md
      - levels.md
      - effects.md
      - outcomes.md
      - ordinal.md
      - survival.md
      - inference.md
      - bayes.md
      - missing.md
      - reporting.md
      - paper.md
  - Design:
      - planning.md
      - power-models.md
      - power-methods.md
      - simulation.md
      - randomisation.md
  - Reference:
      - command-line.md
      - api.md
      - translation.md
      - methods.md
      - limits.md
      - references.md
  - Evidence:
      - validation.md
      - replications.md
      - performance.md
  - Development:
      - architecture.md
