site_name: torchqn
site_description: Quasi-Newton optimizers and least squares for PyTorch
strict: true
exclude_docs: tools/
watch: [torchqn, examples, README.md, CHANGELOG.md, CONTRIBUTING.md]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - 1. Replace torch's L-BFGS: tutorials/replace_lbfgs.md
      - 2. A physics-informed network: tutorials/pinn.md
      - 3. Fit one curve, and 100,000: tutorials/curves.md
      - 4. Read a run in TensorBoard: tutorials/tensorboard.md
  - Gallery: gallery.md
  - Guides:
      - Which method: choosing.md
      - Recipes: recipes.md
      - Moving from torch and SciPy: migrating.md
      - Training:
          - Training with an optimizer: training.md
          - Mini-batches and dropout: random_losses.md
          - TensorBoard and hooks: tensorboard.md
          - Checkpoints: checkpoints.md
      - Fitting and solving:
          - Least squares: least_squares.md
          - Many problems at once: batches.md
          - Bounds: bounds.md
          - Constraints: constraints.md
          - Roots: roots.md
          - Gradients through a solution: gradients.md
      - Speed:
          - GPUs and mixed precision: gpu.md
          - Compiling the closure: compile.md
          - Several devices: distributed.md
  - Help:
      - Troubleshooting: troubleshooting.md
      - Statuses and errors: statuses.md
      - When to use something else: alternatives.md
  - Reference:
      - API: api.md
      - Methods: methods.md
      - Benchmarks: benchmarks.md
      - Changelog: changelog.md
  - Contributing:
      - How to contribute: contributing.md
      - Architecture: architecture.md

theme:
  name: material
  font: false # The site asks nothing of the network.
  icon:
    logo: material/chart-bell-curve
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.top
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      toggle: { icon: material/weather-night, name: Use dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: { icon: material/weather-sunny, name: Use light colours }

extra_css: [style/site.css]

markdown_extensions:
  - md_in_html
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.details
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.snippets: { check_paths: true }
  - pymdownx.superfences

hooks: [docs/tools/pages.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            extensions: [docs/tools/signatures.py]
            heading_level: 3
            line_length: 60
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_docstring_raises: false
            show_labels: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
