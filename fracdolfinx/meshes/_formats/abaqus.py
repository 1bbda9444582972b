"""Get a raw mesh from an input file of Abaqus or CalculiX.

meshio reads these too, but puts sets on the wrong elements, keeps only the last block of nodes,
and leaves instances where their parts were drawn.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from fracdolfinx._errors import InputError
from fracdolfinx.meshes._raw.blocks import RawMesh, with_sets

# For each family of element types, the shape and number of nodes that the digit stands for.
_FAMILIES = {
    r"(?:T[23]D|DCC?1D|RB?2D)(\d)": {2: ("interval", 2), 3: ("interval", 3)},
    r"B[23](\d)": {1: ("interval", 2), 2: ("interval", 3), 3: ("interval", 2)},
    r"(?:CPS|CPEG?|(?:C|DCC?|AC)AX|(?:DCC?|AC)2D|(?:M|R|SFM)3D|STRI|D?S)(\d)": {
        n: ("triangle" if n in (3, 6) else "quadrilateral", n) for n in (3, 4, 6, 8, 9)
    },
    r"(?:(?:C|DCC?|AC)3D|SC)(\d+)": {
        4: ("tetrahedron", 4),
        5: ("pyramid", 5),
        6: ("prism", 6),
        8: ("hexahedron", 8),
        10: ("tetrahedron", 10),
        20: ("hexahedron", 20),
    },
}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')

_Label = tuple[str, int]  # an instance's name, or none, and a number in it


class _Card(NamedTuple):
    """A keyword with its parameters, whose names are in capitals, and its lines of data."""

    keyword: str
    parameters: dict[str, str]
    rows: list[list[str]]

    def required(self, name: str) -> str:
        if not self.parameters.get(name):
            raise InputError(f"a *{self.keyword} in it has no {name}")
        return self.parameters[name]


def from_abaqus(path: Path) -> RawMesh:
    """Groups come from the sets of elements."""
    cards = _cards(path, ())
    parts, model = {}, _Model()
    has_instances = any(card.keyword == "INSTANCE" for card in cards)
    for card in (stream := iter(cards)):
        if card.keyword == "PART":
            name = card.parameters.get("NAME", "").upper()
            parts[name] = _body(stream, card)
            if not has_instances:
                model.add_instance(name, parts[name], [])
        elif card.keyword == "INSTANCE":
            if (part := card.required("PART").upper()) not in parts:
                raise InputError(f"an instance in it is of the part {part}, which it does not hold")
            model.add_instance(card.required("NAME"), parts[part] + _body(stream, card), card.rows)
        else:
            model.add("", card)
    return model.raw()


class _Model:
    """The nodes, elements and sets of all instances. Names are alike in any case of letters."""

    def __init__(self) -> None:
        self._nodes: dict[_Label, list[float]] = {}
        self._elements: dict[_Label, tuple[str, list[_Label]]] = {}
        self._sets: dict[tuple[str, str], list[_Label]] = {}
        self._listed: set[tuple[str, str]] = set()  # by *ELSET, and not with a block of elements
        self._spellings: dict[tuple[str, str], tuple[str, str]] = {}

    def add_instance(self, name: str, cards: list[_Card], placement: list[list[str]]) -> None:
        """``placement`` has a shift, and then two points of an axis with an angle about it."""
        first = len(self._nodes)
        for card in cards:
            self.add(name, card)
        labels = list(self._nodes)[first:]
        x = np.reshape([self._nodes[label] for label in labels], (-1, 3))
        for row in placement:
            if len(row) <= 3:
                x = x + _point(row)
            else:
                start, end = np.array(_point(row[:3])), np.array(_point(row[3:6]))
                turn = _number(row[-1]) * (end - start) / np.linalg.norm(end - start)
                x = start + Rotation.from_rotvec(turn, degrees=True).apply(x - start)
        self._nodes.update(zip(labels, x.tolist(), strict=True))

    def add(self, instance: str, card: _Card) -> None:
        is_rectangular = card.parameters.get("SYSTEM", "R").upper() == "R"
        if (card.keyword in _GENERATORS and card.rows) or (
            card.keyword == "NODE" and not is_rectangular
        ):
            raise InputError(
                f"its *{card.keyword} generates or maps nodes or elements. Save it with each node "
                "and element listed, in rectangular coordinates"
            )
        scope = instance.upper()
        if card.keyword == "NODE":
            self._nodes.update(((scope, int(row[0])), _point(row[1:4])) for row in card.rows)
        elif card.keyword == "ELEMENT":
            for shape, (number, *nodes) in _elements(card):
                if (scope, number) in self._elements:
                    raise InputError(f"it has two elements with the number {number}")
                self._elements[scope, number] = shape, [(scope, node) for node in nodes]
                if card.parameters.get("ELSET"):
                    self._set(instance, card).append((scope, number))
        elif card.keyword == "ELSET":
            members = self._members(card.parameters.get("INSTANCE", scope).upper(), card)
            self._set(instance, card).extend(members)
            self._listed.add((scope, card.required("ELSET").upper()))

    def raw(self) -> RawMesh:
        x = np.reshape(list(self._nodes.values()), (-1, 3))
        index = {label: row for row, label in enumerate(self._nodes)}
        kinds: dict[tuple[str, int], list[_Label]] = {}
        for label, (shape, nodes) in self._elements.items():
            kinds.setdefault((shape, len(nodes)), []).append(label)
        pieces = []
        for kind, labels in kinds.items():
            rows = np.array([[index.get(n, -1) for n in self._elements[e][1]] for e in labels])
            if rows.min() < 0:
                raise InputError("its elements refer to nodes that it does not hold")
            pieces.append((kind[0], _middle_last(x, rows) if kind == ("interval", 3) else rows))
        places = {label: row for row, label in enumerate(e for own in kinds.values() for e in own)}
        uses, sets = Counter(name for _, name in self._sets), {}
        # Of two equal sets, DOLFINx's tags hold the first. gmsh lists those that the user named.
        for tag, key in enumerate(sorted(self._sets, key=lambda key: key not in self._listed), 1):
            (instance, name), labels = self._spellings[key], self._sets[key]
            found = [places[label] for label in labels if label in places]
            if 0 < len(found) < len(labels):
                raise InputError(f"its set {name!r} lists elements that it does not hold")
            is_shared = instance and uses[key[1]] > 1
            sets[tag] = f"{instance}.{name}" if is_shared else name, np.unique(found)
        return with_sets(x, pieces, sets)

    def _set(self, instance: str, card: _Card) -> list[_Label]:
        name = card.required("ELSET")
        self._spellings.setdefault(key := (instance.upper(), name.upper()), (instance, name))
        return self._sets.setdefault(key, [])

    def _members(self, scope: str, card: _Card) -> list[_Label]:
        members: list[_Label] = []
        for row in card.rows:
            if "GENERATE" in card.parameters:  # its range may have gaps
                first, last, step = map(int, [*row, "1"][:3])
                numbers = range(first, last + 1, step)
                is_long = len(numbers) > len(self._elements)
                labels = self._elements if is_long else [(scope, number) for number in numbers]
                members += [
                    e for e in labels if e in self._elements and e[0] == scope and e[1] in numbers
                ]
                continue
            for field in (field.upper() for field in row if field):
                instance, _, name = field.rpartition(".")
                if name.isdecimal() and (scope, field) not in self._sets:
                    members.append((instance or scope, int(name)))
                elif key := next(
                    filter(self._sets.__contains__, [(scope, field), (instance, name)]), None
                ):
                    members += self._sets[key]
                else:
                    raise InputError(f"it uses the set {field!r} before defining it")
        return members


def _cards(path: Path, including: tuple[Path, ...]) -> list[_Card]:
    cards: list[_Card] = []
    for line in _lines(path, including):
        if line.startswith("*"):
            cards.append(_keyword(line))
        elif cards:
            cards[-1].rows.append([field.strip(' \t"') for field in line.rstrip(",").split(",")])
    return cards


def _lines(path: Path, including: tuple[Path, ...]) -> Iterator[str]:
    """With no comments or blank lines, and with the lines of other files where they are named."""
    if path.resolve() in including:
        raise InputError(f"{path.name} includes itself")
    if not path.is_file():
        raise FileNotFoundError(f"The mesh includes {path}, which does not exist")
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    # A keyword's line that ends in a comma may go on with more parameters.
    text = re.sub(r"(?m)^(\*[^*].*,)[ \t]*\n(?=[^*\n]*=)", r"\1", text)
    for line in map(str.strip, text.splitlines()):
        if line.startswith("**") or not line.strip(","):
            continue
        card = _keyword(line) if line.startswith("*") else None
        if not card or card.keyword != "INCLUDE":
            yield line
        if card and card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.parameters:
            folder = (including[0] if including else path).parent
            yield from _lines(folder / card.required("INPUT"), (*including, path.resolve()))


def _keyword(line: str) -> _Card:
    keyword, *fields = _FIELD.findall(line)
    pairs = (field.partition("=") for field in fields)
    parameters = {name.strip().upper(): value.strip(' \t"') for name, _, value in pairs}
    return _Card("".join(keyword[1:].upper().split()), parameters, [])


def _body(cards: Iterator[_Card], opening: _Card) -> list[_Card]:
    body: list[_Card] = []
    for card in cards:
        if card.keyword == f"END{opening.keyword}":
            return body
        body.append(card)
    raise InputError(f"it is truncated: *END {opening.keyword} is missing. Save or copy it again")


def _elements(card: _Card) -> Iterator[tuple[str, list[int]]]:
    """The shape of each, and its number with those of its nodes. It may take several lines."""
    kind = card.required("TYPE").upper()
    matches = ((re.match(pattern, kind), shapes) for pattern, shapes in _FAMILIES.items())
    found = next((shapes.get(int(match[1])) for match, shapes in matches if match), None)
    if found is None:
        raise InputError(f"its elements of the type {kind} are not supported; save it without them")
    shape, width = found
    numbers: list[int] = []
    if kind.startswith("B33") and card.rows:  # meshio gives this name to lines of three nodes
        width = len(card.rows[0]) - 1
    for row in card.rows:
        numbers += map(int, row)
        if len(numbers) > width + 1:
            break
        if len(numbers) == width + 1:
            yield shape, numbers
            numbers = []
    if numbers:
        raise InputError(f"its element {numbers[0]} does not have the {width} nodes of a {kind}")


def _middle_last(x: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Abaqus lists the middle node second, and meshio last. The ends are the farthest apart."""
    first, second, third = x[nodes].transpose(1, 0, 2)
    is_second = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return np.where(is_second[:, None], nodes[:, [0, 2, 1]], nodes)


def _point(fields: list[str]) -> list[float]:
    return [*map(_number, fields), 0.0, 0.0, 0.0][:3]


def _number(field: str) -> float:
    """A blank is 0, and Fortran's exponent may be a D."""
    return float(field.upper().replace("D", "E") or 0)
