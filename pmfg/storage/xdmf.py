"""The XDMF file through which ParaView plays a solution."""

from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from pmfg.problem.grid import Grid


def write_xdmf(path: Path, solution: str, grid: Grid) -> None:
    root = Element("Xdmf", Version="2.0")
    SubElement(root, "Domain")
    indent(root)
    ElementTree(root).write(path, xml_declaration=True)
