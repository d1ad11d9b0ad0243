site_name: Structra
docs_dir: docs
site_dir: site
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            members: false
            merge_init_into_class: true
            docstring_options: {ignore_init_summary: true}
            inherited_members: true
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: true
            show_bases: false
            show_source: false
            force_inspection: true
nav:
  - Home: index.md
  - Tutorials:
      - gallery.md
  - Guides:
      - deals.md
      - cash-deals.md
      - prospectus.md
      - through-time.md
      - tapes.md
      - pricing.md
      - risk-questions.md
      - ratings.md
      - capital.md
      - horizon-risk.md
      - large-runs.md
      - reports.md
      - deal-files.md
      - extending.md
  - Theory:
      - models.md
      - closed-forms.md
      - architecture.md
  - Reference:
      - api.md
      - limits.md
      - validation.md
      - performance.md
