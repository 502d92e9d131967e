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
extra_css: [site.css]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - markdown-exec
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Learn:
      - start.md
      - attenuation.md
      - measurement-error.md
  - Tutorials on real data:
      - tutorial-repeats.md
      - tutorial-self-reports.md
      - tutorial-cohort.md
      - notebooks/2_wage_union_sensitivity.md
  - How to:
      - formulas.md
      - families.md
      - shapes.md
      - groups.md
      - autocorrelation.md
      - references-and-instruments.md
      - differential.md
      - factors.md
      - error-bars.md
      - visits.md
      - survival.md
      - case-control.md
      - surveys.md
      - results.md
      - checks.md
      - sensitivity.md
      - true-value.md
      - planning.md
      - reporting.md
      - imputation.md
      - engines.md
      - saving.md
  - Reference:
      - terms.md
      - api.md
      - coming-from.md
      - limits.md
      - upgrading.md
      - method.md
      - evidence.md
      - performance.md
      - references.md
  - For contributors:
      - architecture.md
      - file-format.md
