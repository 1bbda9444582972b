# What users need. tools/development.yml and docker/lab.yml add to it.
# tools/run reads this file line by line: keep one unquoted package on each line.
name: fracdolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - slepc4py
  - libblas=*=*openblas
  - python-gmsh
  # gmsh's geometry kernel, without VTK and Qt, which would add 1.5 GB.
  - occt=*=novtk*
  - scipy
  - matplotlib-base
  - h5py
  # An older sqlite package would overwrite the library that Python uses.
  - sqlite>=3.46
  - rich
  - python-calamine
  - python-dateutil
  - charset-normalizer
  - pydantic
  - tomlkit
  - pip
  - setuptools
  # Optional: periodic conditions, more mesh formats, and sites
  - dolfinx_mpc
  - meshio
  - rasterio
  - pyogrio
  - shapely
  - flopy
  - modflow6
