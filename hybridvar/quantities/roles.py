"""This module says which role a variable takes in the state, and what a role or a partner says of its quantity."""

from hybridvar.quantities.identity import Identity
from hybridvar.quantities.row import Medium
from hybridvar.quantities.table import TABLE

ROLES = ("t", "z", "q", "ps")


def role_of(name: str, identity: Identity) -> str:
    """Return the role that a variable takes by its quantity, or else by a name that gives only a role, or ''."""
    if identity.row is not None:
        return identity.row.role
    return next((row.role for row in TABLE.values() if name.lower() in row.role_names.split()), "")


def with_role(identity: Identity, role: str, medium: Medium | None, evidence: str) -> Identity:
    """Return the identity of a variable that has a role: t, z, q or ps, or u or v as a component of a vector.

    A role settles what is unknown, and overrules what only a name suggests. The role z says too little, since the
    depth of a shallow fluid has it too. `medium` is that of the variable's levels, if they show one.
    """
    medium = medium or (identity.row.medium if identity.row else Medium.AIR)
    if role in ("u", "v"):
        rows = [row for row in TABLE.values() if row.partner and row.is_first_component == (role == "u")]
    else:
        rows = [row for row in TABLE.values() if row.role == role and role in ("t", "q", "ps")]
    rows = [row for row in rows if row.medium == medium]
    is_settled = identity.is_stated and bool(identity.name)
    if not rows or is_settled or identity.row in rows:
        return identity
    return Identity(rows[0].name, evidence)
