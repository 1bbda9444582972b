from support.gmsh_process import forked_gmsh, fresh_gmsh  # noqa: F401
