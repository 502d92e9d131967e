site_name: osmee
site_description: Generalized additive models whose predictors are measured with error
strict: true
use_directory_urls: false
exclude_docs: "*.py"
not_in_nav: /benchmarks/results/
hooks: [docs/hooks.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
markdown_extensions: [tables, {pymdownx.highlight: {pygments_lang_class: true}}, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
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
      - notebooks/1_start.md
      - attenuation.md
      - glossary.md
  - Tutorials on real data:
      - notebooks/2_repeat_readings.md
      - notebooks/3_self_reports.md
      - notebooks/4_cohort.md
      - notebooks/5_wage_union_sensitivity.md
  - What do I know of the error?:
      - measurement-error.md
      - visits.md
      - biased-readings.md
      - factors.md
      - labels.md
      - error-bars.md
      - sensitivity.md
      - planning.md
  - What kind of study is it?:
      - formulas.md
      - families.md
      - zeros-and-spread.md
      - groups.md
      - survival.md
      - surveys.md
  - What do I report?:
      - results.md
      - checks.md
      - scikit-learn.md
      - reporting.md
      - effects.md
      - true-value.md
  - Can I trust it?:
      - evidence.md
      - limits.md
      - replication.md
      - performance.md
      - method.md
      - references.md
  - Reference:
      - terms.md
      - api.md
      - coming-from.md
      - upgrading.md
  - For contributors:
      - CONTRIBUTING.md
      - architecture.md
      - benchmarks/README.md
      - file-format.md
