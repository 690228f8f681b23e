"""The XDMF file through which ParaView plays a solution.

XDMF's rectilinear meshes take an array's last axis for x, which would show a transposed picture.
So the mesh is given point by point, by datasets in the solution's group `mesh`. In 3D its cells would then be
left-handed, and have negative volumes. So there it is read through views that run backwards along x.
"""

import itertools
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import h5py
import numpy as np

from pmfg.parallel.series import Series
from pmfg.parallel.slab import Slab
from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem
from pmfg.readers.orientation import AXES


def has_mesh(grid: Grid) -> bool:
    return grid.dimension <= len(AXES)


def mesh_series(slab: Slab) -> dict[str, Series]:
    """Each node's three coordinates, written by the first time slab. XDMF has no mesh of four axes."""

    def coordinate(axis: int) -> Series:
        values = np.zeros(1)
        if axis < slab.grid.dimension:
            nodes = slab.grid.nodes(axis)[slab.index[axis]]
            values = nodes.reshape(-1, *[1] * (slab.grid.dimension - axis - 1))
        return Series(slab, (), 1, range(slab.is_first), lambda _: np.broadcast_to(values, slab.cells))

    return {f"mesh/{name}": coordinate(axis) for axis, name in enumerate(AXES) if has_mesh(slab.grid)}


def reversed_views(grid: Grid) -> dict[str, str]:
    """The name of the view of each dataset that needs one."""
    names = ("mesh/x", "rho", "phi") if grid.dimension == 3 else ()
    return {name: f"mesh/reversed_{name.removeprefix('mesh/')}" for name in names}


def add_reversed_views(file: h5py.File, grid: Grid) -> None:
    """They are virtual datasets, and take no room."""
    for name, view in reversed_views(grid).items():
        source, layout = h5py.VirtualSource(".", name, file[name].shape), h5py.VirtualLayout(file[name].shape, "<f8")
        for plane in range(grid.cells[0]):
            layout[..., grid.cells[0] - 1 - plane, :, :] = source[..., plane, :, :]
        file.create_virtual_dataset(view, layout)


def write_xdmf(path: Path, solution: str, problem: Problem) -> None:
    """Each population's fields have its name after theirs."""
    grid, names = problem.grid, list(problem.populations)

    def item(parent: Element, shape: tuple[int, ...], text: str | None = None, **attributes: str) -> Element:
        element = SubElement(parent, "DataItem", attributes, Dimensions=_words(shape))
        element.text = text
        return element

    def dataset(parent: Element, name: str, leading: tuple[int, ...]) -> None:
        place = f"{solution}:/{reversed_views(grid).get(name, name)}"
        item(parent, (*leading, *grid.cells), place, Format="HDF", NumberType="Float", Precision="8")

    shape = (*[1] * (3 - grid.dimension), *grid.cells)
    root = Element("Xdmf", Version="2.0")
    series = SubElement(
        SubElement(root, "Domain"), "Grid", Name="pmfg", GridType="Collection", CollectionType="Temporal"
    )
    is_timed = not grid.is_stationary
    for k, time in enumerate(grid.times.tolist() if is_timed else [0.0]):
        moment = SubElement(series, "Grid", Name=f"step {k}", GridType="Uniform")
        SubElement(moment, "Time", Value=repr(time))
        SubElement(moment, "Topology", TopologyType="3DSMesh", Dimensions=_words(shape))
        geometry = SubElement(moment, "Geometry", GeometryType="X_Y_Z")
        for name in AXES:
            dataset(geometry, f"mesh/{name}", (1,) if is_timed else ())
        for name, (p, population) in itertools.product(("rho", "phi"), enumerate(names or [""])):
            label = f"{name}_{population}" if names else name
            attribute = SubElement(moment, "Attribute", Name=label, AttributeType="Scalar", Center="Node")
            places = ([(p, len(names))] if names else []) + ([(k, grid.steps + 1)] if is_timed else [])
            selection, rank = item(attribute, shape, ItemType="HyperSlab"), len(places) + grid.dimension
            corner, counts = (*[index for index, _ in places], *[0] * grid.dimension), (*[1] * len(places), *grid.cells)
            item(selection, (3, rank), _words((*corner, *[1] * rank, *counts)), Format="XML")
            dataset(selection, name, tuple(size for _, size in places))
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _words(numbers: tuple[int, ...]) -> str:
    return " ".join(map(str, numbers))
