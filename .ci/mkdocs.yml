# Build the manual into output/manual with: mkdocs build --strict -f .ci/mkdocs.yml
site_name: hy2jax
site_description: A differentiable Level-1 processor for the HY-2 scatterometers
docs_dir: ../docs
site_dir: ../output/manual
use_directory_urls: false  # so that the pages also open from disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [public_names.py]

validation:  # with --strict, each of these fails the build
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # fetch nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Tutorial:
      - From a file to fitted pointing: tutorial.md
      - The same on real data: ssmi.md
      - Real data without telemetry: smmr.md
      - Real sigma0: ascat.md
      - The model with no file: design.md
  - Tasks:
      - Import a file: importing.md
      - Use a swath file: located.md
      - Use orbit and attitude files: orbits.md
      - Process many granules: bulk.md
      - Allow for terrain and the air: earth.md
      - Fit pointing: pointing.md
      - Follow a faulty instrument: faults.md
      - Calibrate sigma0: gain.md
      - Calibrate against another satellite: constellation.md
      - Make wind cells: cells.md
      - Make images: images.md
      - Budget errors: budget.md
      - Study sensitivity: sensitivity.md
      - Run on a GPU: gpu.md
      - Use Python: python.md
      - Use your own optimiser: losses.md
      - Contribute: contributing.md
  - Explanation:
      - The model: model.md
      - Error bars and the verdict: errors.md
      - The mathematics: mathematics.md
      - Decoding and screening: screening.md
      - Experiments: experiments.md
  - Reference:
      - Input files: formats.md
      - Level 1B: level1b.md
      - The paper's equations: equations.md
      - Python API: api.md
      - Measured accuracy: accuracy.md
      - Measured speed: performance.md
