"""The text of a case for a MODFLOW simulation."""

from __future__ import annotations

import json
import os
from pathlib import Path

from fracdolfinx._errors import InputError

_WITH_TRANSPORT = """\
# The transport model gives every coefficient, source and starting value, and the times and probes.
# A key that you add replaces what the model has for it.
version = 1

[flow]
modflow = {flow}
transport = {transport}

[equation]
# One line adds a memory. It replaces any immobile domains of the model.
# memory = {{ kind = "matrix_diffusion", ratio = 2, rate = 1e-4, immobile = "empty" }}

[output]
budget = true
# limit = 5
# probes = {{ MW1 = [0, 0], pumped = {{ well = "a boundname or a package" }} }}
"""
_FLOW_ALONE = """\
# This simulation has no transport model. Replace the values below with those of your site.
version = 1

[flow]
modflow = {flow}
# transport = "the mfsim.nam of a transport model, in place of all that follows"

[flow.concentration]         # of each package's water
{packages}

[equation]
order = 1
capacity = 0.25              # porosity times retardation
dispersivity = [10, 1]       # along and across the flow

[output]
times = {{ from = 0, to = {end!r}, count = 11 }}
budget = true
"""


def is_simulation(path: Path) -> bool:
    return path.suffix.lower() == ".nam" or (path / "mfsim.nam").is_file()


def case_for(simulation: Path, folder: Path, *, needs_transport: bool) -> str:
    """For a file in a folder. The simulation may be that of the flow, or that of the transport."""
    from fracdolfinx.sites._modflow import inputs
    from fracdolfinx.sites._modflow.gwt import flow_of

    def spelled(path: Path) -> str:
        relative = Path(os.path.relpath(path.resolve(), folder.resolve()))
        return json.dumps(relative.as_posix(), ensure_ascii=False)

    loaded = inputs.loaded(path := inputs.name_file(simulation), [])
    if inputs.models_of(loaded, "gwt"):
        return _WITH_TRANSPORT.format(flow=spelled(flow_of(path)), transport=spelled(path))
    if needs_transport:
        raise InputError(
            f"{path} has no transport model; run the mfsim.nam that has one, or write a case for "
            f"this flow with: fracdolfinx new --from {path}"
        )
    from fracdolfinx.sites._modflow.simulation import package_names

    packages = "\n".join(f"# {json.dumps(name)} = 0" for name in package_names(loaded))
    end = float(inputs.tdis_of(loaded).lengths.sum()) or 1.0
    return _FLOW_ALONE.format(flow=spelled(path), packages=packages, end=end)
