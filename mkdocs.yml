site_name: osmee
site_description: Generalized additive models whose predictors are measured with error
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Manual:
      - formulas.md
      - measurement-error.md
      - factors.md
      - error-bars.md
      - families.md
      - survival.md
      - surveys.md
      - engines.md
      - results.md
      - reporting.md
      - saving.md
      - coming-from.md
      - limits.md
  - Notebooks:
      - notebooks/1_naive_to_corrected.md
      - notebooks/2_wage_union_sensitivity.md
      - notebooks/3_error_designs.md
      - notebooks/4_figure_and_table.md
      - notebooks/5_cohort.md
  - Reference:
      - api.md
      - method.md
      - evidence.md
      - performance.md
      - references.md
  - For contributors:
      - architecture.md
      - file-format.md
