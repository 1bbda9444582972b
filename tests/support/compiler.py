"""Make forms cheap to compile, since most of the tests' kernels run on a few cells only."""

import json
import os
import shlex
import subprocess
import sysconfig

FLAGS = ["-O0", "-g0"]
# As each generated file begins. Reading these is half of the compiler's work on a small form.
HEADERS = "#define Py_LIMITED_API\n#include <Python.h>\n#include <math.h>\n"


def quick_settings(folder):
    """The environment in which forms are not optimised, and their headers are precompiled.

    The flags are part of a form's name in the cache, so no other program gets these kernels. A
    compiler that cannot use the precompiled file reads the headers themselves.
    """
    options, header = folder / "dolfinx" / "dolfinx_jit_options.json", folder / "headers.h"
    options.parent.mkdir()
    options.write_text(json.dumps({"cffi_extra_compile_args": FLAGS}))
    header.write_text(HEADERS)
    settings = (os.environ.get(name, sysconfig.get_config_var(name)) for name in ("CC", "CFLAGS"))
    before, include = os.environ.get("CPPFLAGS", ""), sysconfig.get_path("include")
    command = [*shlex.split(" ".join([*settings, before])), "-fPIC", "-std=c17", *FLAGS]
    subprocess.run([*command, f"-I{include}", "-x", "c-header", header], check=True)
    return {"XDG_CONFIG_HOME": str(folder), "CPPFLAGS": f"{before} -include {header}"}


def keep_loaded_kernels():
    """FFCx lists its whole cache whenever it loads a form, and the tests fill that with files."""
    from ffcx.codegeneration import jit

    load, loaded = jit.get_cached_module, {}

    def kept(name, objects, folder, timeout):
        is_there = os.path.exists(os.path.join(folder, f"{name}.c.cached"))
        if not is_there or loaded.get((name, folder), (None,))[0] is None:
            loaded[name, folder] = load(name, objects, folder, timeout)
        return loaded[name, folder]

    jit.get_cached_module = kept
