site_name: Structra
site_description: Correlated defaults, waterfalls and resecuritisation for structured credit
docs_dir: docs
site_dir: site
# Links name files, so the site can be read from a folder as well as from a server.
use_directory_urls: false
hooks: [docs/hooks.py]
watch: [examples]
exclude_docs: |
  /hooks.py
  __pycache__/
theme:
  name: material
  # The theme's own fonts come from another host.
  font: false
  icon: {logo: material/layers-triple}
  palette: {primary: custom, accent: custom}
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.follow
extra_css: [site.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # A list that names nothing. `false` and `[]` would show every inherited member, private ones too.
            members: [""]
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
            separate_signature: true
            line_length: 88
nav:
  - Home: index.md
  - Tutorials:
      - tutorial-cdo.md
      - tutorial-tape.md
      - tutorial-copula.md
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
      - references.md
  - Reference:
      - api.md
      - limits.md
      - validation.md
      - performance.md
      - contributing.md
