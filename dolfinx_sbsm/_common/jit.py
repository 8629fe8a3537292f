"""Compile forms and expressions, also while other processes compile the same ones."""

import shutil
import uuid
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, jit

from .arithmetic import compilable
from .parallel import Array, any_rank


def compile_form(form: ufl.Form, is_complex: bool | None = None) -> fem.Form:
    """Compile a form as `fem.form` does, even while another process compiles it. Collective."""
    form = compilable(form, is_complex)
    comm = form.ufl_domains()[0].ufl_cargo().comm if form.ufl_domains() else MPI.COMM_SELF
    return _compiled(comm, lambda options: fem.form(form, jit_options=options))


def compile_expression(
    value: ufl.core.expr.Expr, points: Array, comm: MPI.Comm, is_complex: bool | None = None
) -> fem.Expression:
    """Compile a `fem.Expression`, even while another process compiles it. Collective."""
    value = compilable(value, is_complex)
    return _compiled(comm, lambda options: fem.Expression(value, points, comm, jit_options=options))


def _compiled[T](comm: MPI.Comm, build: Callable[[dict[str, Any] | None], T]) -> T:
    """Build in FFCx's cache, or in a private one if FFCx gives up waiting for another process.

    That process may be a slow copy of an ensemble, or may have been killed while it compiled, so
    no longer wait would serve both.
    """
    try:
        return build(None)
    except (TimeoutError, RuntimeError) as error:
        # On several ranks DOLFINx raises RuntimeError on each, and only rank 0 has the reason.
        if "JIT compilation" not in str(error) or not any_rank(comm, "timed out" in str(error)):
            raise
    folder = comm.bcast(jit.get_options()["cache_dir"] / f"private-{uuid.uuid4().hex}")
    try:
        return build({"cache_dir": folder})
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
