"""How steps_version_3.h5 was made: mpiexec -n 2 python write_steps.py PATH

That file tests the promise that old files load, so it is never written anew. It is synthetic.
"""

import sys

import fracdolfinx as fd

line = fd.meshes.interval(1.0, 2)
box = fd.forms.Transport(line, diffusion=1.0, source=-(fd.forms.Unknown(line) ** 2))
box.problem(u0=1, order=1).solve((1, 9), tol=1e-4).save(sys.argv[1], note="synthetic")
