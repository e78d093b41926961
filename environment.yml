# conda env create -f environment.yml && conda activate rarely && make all
name: rarely
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - make
  - pip
  - pip:
      # The same pins as in .venv, so that both give the committed results.
      - -r requirements.lock
      - -e .
variables:
  RARELY_CONDA: "1" # tells the Makefile to use this environment, whatever its name
