"""Numbered problems, each with one solution for every sample. This imports nothing of the package.

A family is one form whose terms are switched on and sized by Constants, so that the form compiler
sees few forms. Each is written for a unit domain, and then scaled by a length L, a coefficient K
and a unit U of the unknown. The inputs are a field g, continuous z and w, and discrete b and r.
"""

import curved
from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats
from ufl import avg, conditional, div, dot, grad, jump, max_value

CONTINUOUS = [
    stats.uniform(-1, 2),
    stats.norm(0, 0.4),
    stats.beta(2, 5, -0.5, 2),
    stats.expon(-0.3, 0.3),
]
DISCRETE = [stats.bernoulli(0.2), stats.randint(0, 3), stats.poisson(0.7), stats.binom(2, 0.5, 0.5)]
TRIANGLES = ["square", "refined", "uniformly refined", "submesh"]
SCHEMES = ["backward-euler", "midpoint", "newmark"]


def make_mesh(shape, generator):
    """A mesh of the unit interval, square or cube, with a layer of facets at x = 1/2."""
    comm = MPI.COMM_SELF
    if shape in curved.SHAPES:
        return curved.straight(comm, shape, (4, 2, 2) if "hexahedra" in shape else (4, 3))
    if shape == "line":
        return mesh.create_unit_interval(comm, 2 * generator.integers(6, 16))
    if shape == "quadrilaterals":
        return mesh.create_unit_square(comm, 6, 4, mesh.CellType.quadrilateral)
    if shape == "square":
        return mesh.create_unit_square(comm, 4, 4)
    if shape in ("refined", "uniformly refined"):
        coarse = mesh.create_unit_square(comm, 2, 2)
        coarse.topology.create_entities(1)
        return mesh.refine(coarse)[0] if shape == "refined" else mesh.uniform_refine(coarse)
    dim, top, cells = (2, 1.01, [8, 4]) if shape == "submesh" else (1, 0.01, [32, 1])
    parent = mesh.create_rectangle(comm, [[0, 0], [2, 1]], cells)
    part = mesh.locate_entities(parent, dim, lambda x: (x[0] < 1.01) & (x[1] < top))
    return mesh.create_submesh(parent, dim, part)[0]


class Problem:
    """Problem number k. It depends on nothing else.

    Attributes:
        forms: (fields, time derivative, tests, t, history variable, **inputs) -> a form per field.
        remember: (fields, history variable, **inputs) -> the variable's next value; or None.
        walls: For each Dirichlet condition: (field, dofs of W, (t, **inputs) -> value).
        initial: (**inputs) -> the first field's uniform initial value; or None.
        evolving: The field that has a time derivative, by `Dt` or `by_hand`.
        dofs: Each field's dofs in W.
        units: The size of each field's dofs.
        floating: Whether the constants are a null space.
        limit: The Constant above which `level` is in excess.
    """

    def __init__(self, k):
        family, shapes, self.variant = [*STRUCTURES, *MARCHED][structure_of(k)]
        self.number, self.generator, self.drawn = k, np.random.default_rng(k), {}
        self.shape = self.pick(shapes)
        self.mesh = domain = make_mesh(self.shape, self.generator)
        self._tag()
        if self.shape in curved.SHAPES:
            curved.bend(domain, self.generator)
        sizes = [self.power(*ends) for ends in [(-9, 4), (-18, 11), (-6, 6)]]
        length = sizes[0]
        domain.geometry.x[:] *= length
        self.L, self.K, self.U = (fem.Constant(domain, size) for size in sizes)
        self.x = ufl.SpatialCoordinate(domain)[0] / self.L

        self.Q = fem.functionspace(domain, ("Lagrange", 1))
        self.modes = [
            lambda x, j=j: (
                np.cos(j * (2.5 * x[0] + (-1) ** j * x[1]) / length + j) / (2 + j * j / 2)
            )
            for j in range(self.pick([2, 4, 12]))
        ]
        self.chance = self.pick([2e-4, 1e-3, 1e-2])
        self.laws = {name: self.pick(CONTINUOUS) for name in "gzw"}
        self.laws |= {"b": self.pick(DISCRETE), "r": stats.bernoulli(self.chance)}
        self.far = float(self.laws["w"].isf(self.chance))
        self.times = self.scheme = self.remember = None
        self.walls, self.floating = [], False
        if self.variant in ("time", "steps"):
            self.times = self.power(-9, 6) * np.array([0, 0.2, 0.5, 1])
        if self.variant == "time":
            self.scheme = self.pick(["backward-euler", "midpoint"])
        self.marched, self.by_hand, self.evolving = k >= FIRST_MARCHED, "hand" in self.variant, 0
        if self.marched:
            self.times = self.power(-9, 6) * np.linspace(0, 1, 9)[self.by_hand :]
            schemes = [word for word in self.variant.split() if word in SCHEMES]
            self.scheme = self.pick(schemes) if schemes else None
        self.T = fem.Constant(domain, 1.0 if self.times is None else self.times[-1])
        self._draw_material()
        self.forms = family(self)
        self.limit = fem.Constant(domain, 0.0)
        start = self.term("random start", 0.7, 0.1, 0.5) if self.scheme and self.marched else None
        self.initial = None if start is None else lambda b, **_: self.U * start * b
        self.name = f"{family.__name__} ({self.variant}) on {self.shape}"

    def __str__(self):
        sizes = ", ".join(f"{n}={float(getattr(self, n)):.0e}" for n in "LKU")
        terms = ", ".join(f"{name}={value:.2g}" for name, value in self.drawn.items() if value)
        return f"{self.name}; {sizes}; {terms}"

    def pick(self, choices):
        return choices[self.generator.integers(len(choices))]

    def power(self, low, high):
        """A power of ten; half the time, one of the two ends or 1."""
        ends = self.pick([low, 0, high])
        return 10.0 ** self.pick([ends, self.generator.uniform(low, high)])

    def term(self, name, chance, low, high):
        """A Constant that is zero, or with this chance lies between the bounds."""
        on, value = self.generator.random() < chance, self.generator.uniform(low, high)
        self.drawn[name] = on * value
        return fem.Constant(self.mesh, on * value)

    def _tag(self):
        """Cells: 1 and 2 are the left and right halves. Facets: 1 is x = 1, and 2 is x = 1/2."""
        domain, dim = self.mesh, self.mesh.topology.dim
        domain.topology.create_connectivity(dim - 1, dim)

        def tags(dim, label):
            every = mesh.locate_entities(domain, dim, lambda x: x[0] < 2)
            lists = [mesh.locate_entities(domain, dim, where) for where in label]
            values = np.select([np.isin(every, entities) for entities in lists], [1, 2], 3)
            return mesh.meshtags(domain, dim, every, values.astype(np.int32))

        cells = tags(dim, [lambda x: x[0] < 0.501, lambda x: x[0] > 0.499])
        facets = tags(dim - 1, [lambda x: x[0] > 0.999, lambda x: abs(x[0] - 0.5) < 1e-3])
        self.left = mesh.locate_entities_boundary(domain, dim - 1, lambda x: x[0] < 1e-3)
        # On curved cells the degree is left to DOLFINx, whose choice then shapes the solution.
        rule = {} if self.shape in curved.SHAPES else {"quadrature_degree": 2}
        self.dx, self.ds, self.dS = (
            ufl.Measure(kind, domain, subdomain_data=data, metadata=rule)
            for kind, data in [("dx", cells), ("ds", facets), ("dS", facets)]
        )

    def _draw_material(self):
        """What all families share: a positive conductivity, a load, a velocity and a rare event."""
        term, x = self.term, self.x
        affine, lognormal = term("affine", 0.5, 0.1, 0.3), term("lognormal", 0.35, 0.3, 1.5)
        rational, jumps = term("rational", 0.15, 0.5, 2), term("jump in z", 0.25, 0.5, 5)
        by_r, by_w = term("rare by r", 0.25, 1, 1), term("rare by w", 0.2, 1, 1)
        defect, leak = term("defect", 0.7, 3, 100), term("leak", 0.6, 10, 200)
        loads = [
            term("load z", 1, 0.3, 2),
            term("load g w", 0.4, 1, 4),
            term("load b", 0.4, 0.5, 3),
        ]
        wind, gust = term("wind", 0.2, 1, 5), term("gust", 0.3, 5, 15)
        far, calm = (fem.Constant(self.mesh, c) for c in (self.far, self.laws["z"].isf(0.05)))

        def rare(w, r, **_):
            return by_r * r + by_w * conditional(w > far, 1, 0)

        def conductivity(g, z, **others):
            smooth = (1 + affine * g) * ufl.exp(lognormal * g) / (1 + rational * z**2)
            crack = defect * rare(**others) * conditional(abs(x - 0.37) < 0.13, 1, 0)
            return smooth * conditional(z > 0.2, 1 + jumps, 1) * (1 + crack)

        def load(g, z, w, b, **others):
            spot = leak * rare(w, **others) * conditional(x > 0.74, 1, 0)
            return 2 + loads[0] * z + loads[1] * g * w + loads[2] * b * x + spot

        # The gust vanishes near the mean, where the operator is then symmetric.
        self.velocity = lambda z, w, **_: wind * (1 + w) + gust * max_value(z - calm, 0)
        self.conductivity, self.load = conductivity, load

    def level(self, fields):
        """The last field, which is a scalar, in its own unit."""
        return fields[-1] / fem.Constant(self.mesh, self.units[-1])

    def outputs(self, fields, **inputs):
        """{name: a 0-form, or an expression to be read at a point}.

        An excess is zero in over 99% of the samples once `limit` is set, and so is the damage.
        """
        level, first = self.level(fields), fields[0]
        slope = first[0] if first.ufl_shape else self.L * first.dx(0)
        excess = max_value(level - self.limit, 0)
        return {
            "integral": level**2 * self.dx(2),
            "outflow": ufl.exp(inputs["w"]) * level * self.ds(1),
            "flux": self.conductivity(**inputs) * slope,
            "excess": excess,
            "excess integral": excess * self.dx(degree=2),
            "rare damage": inputs["r"] * level**2,
        }

    def spaces(self, *elements, units):
        """Make W from (family, degree) for each field."""
        elements = [basix.ufl.element(f, self.mesh.basix_cell(), d) for f, d in elements]
        mixed = len(elements) > 1
        self.W = W = fem.functionspace(
            self.mesh, basix.ufl.mixed_element(elements) if mixed else elements[0]
        )
        whole = [(W, np.arange(W.dofmap.index_map.size_local))]
        pairs = [W.sub(i).collapse() for i in range(len(elements))] if mixed else whole
        self.blocks, self.dofs = [V for V, _ in pairs], [np.ravel(dofs) for _, dofs in pairs]
        self.units = units

    def hold(self, field, value):
        """Prescribe a field at x = 0."""
        V = self.W.sub(field) if len(self.dofs) > 1 else self.W
        dofs = fem.locate_dofs_topological(V, self.mesh.topology.dim - 1, self.left)
        self.walls.append((field, dofs, value))


def diffusion(p):
    """Tagged cells and facets, advection, and terms that are smooth or switch in u."""
    p.spaces(("Lagrange", 1), units=[float(p.U)])
    L, U, term = p.L, p.U, p.term
    cubic, warming = term("cubic", 0.25, 0.5, 3), term("k(u)", 0.2, 0.1, 0.5)
    contact, level = term("switch in u", 0.3, 3, 30), term("level", 1, 0.4, 1.5)
    layer, robin = term("layer", 0.4, 1, 20), term("robin", 0.5, 0.5, 5)
    moving = term("random wall", 0.4, 0.1, 0.5)
    p.hold(0, lambda t, w, **_: U * moving * w * t / p.T)

    def forms(fields, rate, tests, t, _, **inputs):
        (v,), u = tests, fields[0] / U
        flux = p.conductivity(**inputs) * (1 + warming * u**2) * L**2 * dot(grad(u), grad(v))
        sink = cubic * u**3 + contact * conditional(u > level, u - level, 0)
        rest = p.T * rate / U + p.velocity(**inputs) * L * u.dx(0) + sink
        rest -= p.load(**inputs) * t / p.T
        scale = p.K * U / L**2
        bulk = scale * (flux + rest * v) * p.dx + scale * layer * flux * p.dx(2)
        return [bulk + scale * L * robin * ufl.exp(inputs["w"]) * (u - 1) * v * p.ds(1)]

    return forms


def discontinuous(p):
    """Interior penalties, upwinding by the sign of an input, and a source on tagged facets."""
    p.spaces(("DG", 1), units=[float(p.U)])
    L, U, n, h = p.L, p.U, ufl.FacetNormal(p.mesh), ufl.CellDiameter(p.mesh)
    seam, drift = p.term("seam", 0.6, 0.5, 2), p.term("drift", 0.4, 1, 4)

    def forms(fields, rate, tests, t, _, **inputs):
        (u,), (v,), k = fields, tests, p.conductivity(**inputs)
        speed = (drift * inputs["z"] + p.velocity(**inputs)) / L
        outflow = conditional(speed * n[0] > 0, speed * n[0], 0)
        bulk = k * dot(grad(u), grad(v)) - speed * u * v.dx(0) - U / L**2 * p.load(**inputs) * v
        inside = 20 * avg(k / h) * jump(u) * jump(v) + jump(outflow * u) * jump(v)
        inside -= dot(avg(k * grad(u)), jump(v, n)) + dot(jump(u, n), avg(k * grad(v)))
        outside = (k / L + outflow) * u * v
        source = seam * U / L * inputs["b"] * avg(v)
        return [
            p.K * bulk * p.dx + p.K * inside * p.dS + p.K * outside * p.ds - p.K * source * p.dS(2)
        ]

    return forms


def coupled(p):
    """Two fields in different units. The first drives the second, and switches it."""
    other, weight = (fem.Constant(p.mesh, p.power(*ends)) for ends in [(-6, 6), (-18, 11)])
    p.spaces(("Lagrange", 1), ("Lagrange", 1), units=[float(p.U), float(other)])
    L, term = p.L, p.term
    drive, own = term("drive", 0.5, 0.5, 3), term("own load", 0.6, 0.2, 1)
    switch, level = term("one switches the other", 0.6, 1, 5), term("level", 1, 0.5, 1.5)
    for field in range(2):
        p.hold(field, lambda t, **_: 0.0)

    def forms(fields, rate, tests, t, _, **inputs):
        u, c, (v, q) = fields[0] / p.U, fields[1] / other, tests
        first = p.conductivity(**inputs) * L**2 * dot(grad(u), grad(v)) - p.load(**inputs) * v
        first += p.velocity(**inputs) * L * u.dx(0) * v
        first += p.T * rate / p.U * v if p.marched else 0
        source = 1 + drive * u + own * inputs["w"] + conditional(u > level, switch, 0)
        second = L**2 * dot(grad(c), grad(q)) - source * q
        return [p.K * p.U / L**2 * first * p.dx, weight * other / L**2 * second * p.dx]

    return forms


def darcy(p):
    """A saddle point, in Raviart-Thomas fluxes and cellwise pressures."""
    L, K, U = p.L, p.K, p.U
    p.spaces(("RT", 1), ("DG", 0), units=[float(K * U), float(U)])
    head, n, p.evolving = p.term("head", 0.6, 0.2, 1), ufl.FacetNormal(p.mesh), 1

    def forms(fields, rate, tests, t, _, **inputs):
        (flux, u), (tau, q) = fields, tests
        law = dot(flux, tau) / (K * p.conductivity(**inputs)) - u * div(tau)
        inlet = U * head * inputs["w"] * dot(tau, n)
        balance = (K * U / L**2 * p.load(**inputs) - div(flux)) * q
        balance -= K / L**2 * p.T * rate * q if p.marched else 0
        return [law * p.dx + inlet * p.ds(1), balance * p.dx]

    return forms


def insulated(p):
    """No Dirichlet condition, and a load that sums to zero."""
    p.spaces(("Lagrange", 1), units=[float(p.U)])
    p.floating = True

    def forms(fields, rate, tests, t, _, **inputs):
        (u,), (v,) = fields, tests
        load = p.U / p.L * p.load(**inputs) * v.dx(0) + p.U / p.L**2 * inputs["z"] * (p.x - 0.5) * v
        return [p.K * (p.conductivity(**inputs) * dot(grad(u), grad(v)) - load) * p.dx]

    return forms


def yielding(p):
    """A bar that is loaded and unloaded. It creeps, or yields and hardens, or both."""
    p.spaces(("Lagrange", 1), units=[float(p.U)])
    L, U = p.L, p.U
    plastic, limit = p.term("plastic", 0.7, 0.3, 0.8), p.term("yield stress", 1, 0.5, 1.5)
    creep = p.term("creep", 0.4, 0.05, 0.15)
    moving = p.term("random wall", 0.7, 0.1, 0.5) if p.marched else None
    p.hold(0, lambda t, w, **_: 0.0 if moving is None else U * moving * w * t / p.T)

    def remember(fields, before, g, **_):
        elastic, strength = L / U * fields[0].dx(0) - before, limit * ufl.exp(0.5 * g)
        excess = max_value(elastic - strength, 0) + ufl.min_value(elastic + strength, 0)
        return before + plastic * excess + creep * elastic

    def forms(fields, rate, tests, t, before, **inputs):
        strain = L / U * fields[0].dx(0) - remember(fields, before, **inputs)
        load = p.load(**inputs) * 4 * t / p.T * (1 - t / p.T) * tests[0]
        work = p.conductivity(**inputs) * strain * L * tests[0].dx(0) - load
        work += 0.3 * p.T * rate / U * tests[0] if p.marched else 0
        return [p.K * U / L**2 * work * p.dx(metadata={"quadrature_degree": 1})]

    p.remember = remember
    return forms


STRUCTURES = [
    (diffusion, ["line"], "plain"),
    (coupled, ["line"], "plain"),
    (discontinuous, ["line"], "plain"),
    (diffusion, ["line"], "time"),
    (diffusion, TRIANGLES, "plain"),
    (coupled, ["line"], "blocks"),
    (yielding, ["line"], "steps"),
    (insulated, TRIANGLES, "plain"),
    (diffusion, ["line"], "steps"),
    (darcy, ["square", "refined", "submesh"], "plain"),
    (diffusion, ["facets", "quadrilaterals"], "plain"),
    (discontinuous, TRIANGLES, "plain"),
    (coupled, TRIANGLES, "plain"),
    (darcy, ["square", "refined", "submesh"], "blocks"),
    (diffusion, TRIANGLES, "plain"),
    (diffusion, TRIANGLES, "time"),
    (diffusion, ["distorted quadrilaterals"], "plain"),
    (coupled, ["second-order triangles"], "plain"),
    (diffusion, ["surface of quadrilaterals", "surface of triangles"], "plain"),
    (discontinuous, ["distorted quadrilaterals"], "plain"),
    (diffusion, ["distorted hexahedra"], "plain"),
]
"""The problems of one structure share their compiled forms.

The count is odd, so that each structure meets each entry of `OUTPUTS`.
"""

FIRST_MARCHED = 1000
MARCHED = [
    (diffusion, ["line"], "backward-euler or midpoint"),
    (diffusion, ["line"], "by hand"),
    (diffusion, ["line"], "newmark"),
    (coupled, ["line"], "backward-euler"),
    (coupled, ["line"], "blocks by hand"),
    (darcy, ["square"], "by hand"),
    (yielding, ["line"], "backward-euler"),
    (yielding, ["line"], "by hand"),
    (diffusion, TRIANGLES, "backward-euler or midpoint"),
]
"""The structures of the problems from `FIRST_MARCHED` on, which are marched however short."""

OUTPUTS = [
    [["integral", "flux"], ["outflow"], ["flux"]],
    [[]],
    [["excess"], ["excess integral"], ["excess", "flux"]],
    [["rare damage"], ["integral", "outflow"], ["excess"]],
]
"""Problem k declares one of the lists in entry k % 4."""


def structure_of(k):
    if k >= FIRST_MARCHED:
        return len(STRUCTURES) + k % len(MARCHED)
    return k // 2 % len(STRUCTURES)
