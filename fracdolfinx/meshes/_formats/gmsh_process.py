"""Run gmsh on one file and save its nodes, elements and groups. This is a script.

gmsh has one global state, and a damaged file or a script's ``Exit`` can end its process. In a
process of its own it can disturb neither the caller's gmsh session nor the other ranks.
"""

import json
import sys
from collections.abc import Iterator
from typing import Any

import gmsh
import numpy as np


def load(path: str, kind: str, parameters: dict[str, float]) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Format 2 gives each element its group, but gmsh would spread that group over the element's
    # whole entity, and converters often put all elements in one. So read groups as entities.
    gmsh.option.setNumber("Mesh.SwitchElementTags", kind == "msh2")
    for name, value in parameters.items():
        gmsh.parser.setNumber(name, [value])
    gmsh.merge(path)
    if gmsh.model.getNumberOfPartitions():
        gmsh.model.mesh.unpartition()
    dim = gmsh.model.getDimension()
    if kind == "geo" and dim > 0 and len(gmsh.model.mesh.getElementTypes(dim)) == 0:
        gmsh.model.mesh.generate(dim)


def group_name(dim: int, tag: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dim, tag)
    except UnicodeDecodeError as error:
        # Saved on Windows, in its Western code page.
        return error.object.decode("cp1252", errors="replace")


def blocks(kind: str) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    for dim, entity in gmsh.model.getEntities():
        groups = [entity] if kind == "msh2" else gmsh.model.getPhysicalGroupsForEntity(dim, entity)
        # A minus sign only reverses the orientation, and 0 stands for no group.
        tags = sorted({abs(int(tag)) for tag in groups} - {0})
        names = [group_name(dim, tag) for tag in tags]
        types, _, nodes = gmsh.model.mesh.getElements(dim, entity)
        for element, numbers in zip(types, nodes, strict=True):
            label, _, _, width, places, _ = gmsh.model.mesh.getElementProperties(element)
            shape = label.split()[0].lower()
            header = {"shape": shape, "tags": tags, "names": names, "places": list(places)}
            yield header, numbers.reshape(-1, width)


def save(path: str, kind: str) -> None:
    numbers, x, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(numbers)
    numbers = numbers[order]
    found = list(blocks(kind))
    np.savez(
        path,
        *(np.searchsorted(numbers, nodes) for _, nodes in found),
        # gmsh applies this factor only as it writes a file.
        x=x.reshape(-1, 3)[order] * gmsh.option.getNumber("Mesh.ScalingFactor"),
        dimension=gmsh.model.getDimension(),
        saves_all=gmsh.option.getNumber("Mesh.SaveAll"),
        headers=json.dumps([header for header, _ in found]),
    )


if __name__ == "__main__":
    source, target, kind, parameters = sys.argv[1:]
    try:
        load(source, kind, json.loads(parameters))
        save(target, kind)
    except Exception as error:
        sys.exit(str(error))
