name: thesis
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.15
  - pip
  - pip:
      - "--only-binary=:all:"
      - --constraint requirements.txt # every version comes from there
      # The methods
      - numba
      - numpy
      - scipy
      # The tables and figures
      - matplotlib
      - pandas
      - seaborn
      # Reading, running and checking the notebooks
      - jupyterlab
      - nbval
      - papermill
      # This project, with the rest of what pyproject.toml names
      - --editable .[dask,geo,lab]
