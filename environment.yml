# For conda and Binder. The packages come from pyproject.toml, at the versions in constraints.txt.
# On an Intel Mac the pins have no wheels: put "--only-binary :all:" for "-c constraints.txt".
name: qlib
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - -c constraints.txt
      - -e .[book]
