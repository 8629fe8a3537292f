"""The cells, facets and vertices that each integral covers."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from .._common.arrays import Array
from .._common.parallel import collective_errors

type Tags = dmesh.MeshTags | list[tuple[int, Array]]
"""What DOLFINx takes as a measure's `subdomain_data`."""


def with_regions(form: ufl.Form, mesh: dmesh.Mesh, frozen: Callable[[Tags], Tags]) -> ufl.Form:
    """The form with one list of numbered regions for each kind of integral. Collective.

    DOLFINx allows a form one set of tags for each kind. `a == L` and block forms join several
    forms, in which one number may mean different regions.

    Args:
        form: Any form on the mesh.
        mesh: That mesh.
        frozen: Gives the copy of some tags that is to be read in their place.
    """
    integrals = []
    for kind in sorted({i.integral_type() for i in form.integrals()}):
        some = form.integrals_by_type(kind)
        _connect(mesh, kind)
        with collective_errors(mesh.comm):
            integrals += _numbered(some, mesh, frozen)
    return ufl.Form(integrals)


def _numbered(
    integrals: tuple[ufl.Integral, ...], mesh: dmesh.Mesh, frozen: Callable[[Tags], Tags]
) -> list[ufl.Integral]:
    kind = integrals[0].integral_type()
    given = {id(t): t for i in integrals if (t := i.subdomain_data()) is not None}
    regions: list[tuple[int, Array]] = []
    numbers: dict[tuple[int, int], int] = {}

    def number(tags: Tags | None, tag: int | str) -> int | str:
        if isinstance(tag, str):
            if kind == "interior_facet":
                entities(mesh, kind, None, tag)  # DOLFINx would raise on some ranks only
            return tag
        if tags is None and len(given) != 1:
            raise ValueError(
                f"The form integrates over subdomain {tag}, and its measure has no tags. Make "
                "it with ufl.Measure(..., subdomain_data=tags)."
            )
        tags = next(iter(given.values())) if tags is None else tags
        if (id(tags), tag) not in numbers:
            used = numbers.values()
            numbers[id(tags), tag] = max(used) + 1 if tag in used else int(tag)
            regions.append((numbers[id(tags), tag], entities(mesh, kind, frozen(tags), tag)))
        return numbers[id(tags), tag]

    return [
        i.reconstruct(subdomain_id=number(i.subdomain_data(), tag), subdomain_data=regions)
        for i in integrals
        for tag in (i.subdomain_id() if isinstance(i.subdomain_id(), tuple) else [i.subdomain_id()])
    ]


def single_points_apart(form: ufl.Form, mesh: dmesh.Mesh) -> ufl.Form:
    """Return the form with each one-point rule on a region number of its own.

    FFCx 0.11 takes all that such a rule evaluates for constant on the cell, and reuses those
    values in the other rules of the same kernel.
    """
    places = Counter((i.integral_type(), i.subdomain_id()) for i in form.integrals())
    integrals = []
    for integral in form.integrals():
        kind, tag, rule = integral.integral_type(), integral.subdomain_id(), integral.metadata()
        weights = rule.get("quadrature_weights")
        single = rule["quadrature_degree"] <= 1 if weights is None else len(weights) == 1
        if single and places[kind, tag] > 1:
            regions = integral.subdomain_data()
            number = 1 + max((number for number, _ in regions), default=0)
            regions.append((number, entities(mesh, kind, regions, tag)))
            integral = integral.reconstruct(subdomain_id=number)
        integrals.append(integral)
    return ufl.Form(integrals)


def _dimension(mesh: dmesh.Mesh, kind: str) -> int:
    top = mesh.topology.dim
    return {"cell": top, "vertex": 0, "ridge": top - 2}.get(kind, top - 1)


def _connect(mesh: dmesh.Mesh, kind: str) -> None:
    if kind != "cell":
        mesh.topology.create_connectivity(_dimension(mesh, kind), mesh.topology.dim)
        mesh.topology.create_connectivity(mesh.topology.dim, _dimension(mesh, kind))


def entities(mesh: dmesh.Mesh, kind: str, tags: Tags | None, tag: int | str) -> Array:
    """This rank's part of a region as DOLFINx lists it: cells, or (cell, local entity) pairs.

    Not collective: `with_regions` has made the connectivity.
    """
    topology, dimension = mesh.topology, _dimension(mesh, kind)
    if isinstance(tags, list) and tag != "everywhere":
        found = [np.ravel(listed) for number, listed in tags if number == tag]
        return np.array(found[0] if found else [], dtype=np.int32)
    chosen = np.arange(topology.index_map(dimension).size_local, dtype=np.int32)
    if tag != "everywhere":
        assert tags is not None and not isinstance(tags, list)
        if tags.dim != dimension:
            raise ValueError(
                f"A {kind} integral is over entities of dimension {dimension}, and its tags mark "
                f"those of dimension {tags.dim}. Pass the right tags as its subdomain_data."
            )
        chosen = np.intersect1d(chosen, tags.find(tag))
    if kind.endswith("facet"):
        outer = np.isin(chosen, dmesh.exterior_facet_indices(topology))
        chosen = chosen[outer == (kind == "exterior_facet")]
    if kind == "interior_facet":
        cells = np.diff(topology.connectivity(dimension, topology.dim).offsets)
        if (cells[chosen] < 2).any():
            raise ValueError(
                "A dS integral needs the cells on both sides of each facet, and the mesh has no "
                "ghost cells. Make it with ghost_mode=mesh.GhostMode.shared_facet."
            )
    listed = fem.compute_integration_domains(getattr(fem.IntegralType, kind), topology, chosen)
    return np.array(listed, dtype=np.int32)
