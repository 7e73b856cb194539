"""What a program may call."""

from jax.ref import AbstractRef

from .flat import Program
from .table import Jaxpr, Kind


def may_call_lapack(jaxpr: Jaxpr) -> bool:
    return any(step.kind in (Kind.FACTORIZATION, None) for _, step in Program.of(jaxpr).walk())


def has_reverse_rule(program: Program) -> bool:
    """Whether it may call a `custom_vjp`, which forward mode cannot pass."""
    return any("custom_vjp" in step.name or step.hides_a_body for _, step in program.walk())


def makes_a_ref(program: Program) -> bool:
    made = (owner.types[slot] for owner, step in program.walk() for slot in step.outputs)
    return any(isinstance(kind, AbstractRef) for kind in made)
