"""Say what a comparison of two forms of the sea's temperature or salinity rests on, where the files leave that open."""

from hybridvar.errors import warn
from hybridvar.geometry import Space
from hybridvar.observations.derived import Derived
from hybridvar.observations.ocean import depends_on_salinity
from hybridvar.quantities.identity import BY_STANDARD_NAME
from hybridvar.quantities.sea import ABSOLUTE_SALINITY, SEA_TEMPERATURES


def explain_conversion(space: Space, operator: Derived, reported: str) -> None:
    """Warn of what a built-in operator of the sea assumes, for the reports of the name `reported`.

    That may be which temperature a field holds, the salinity where the state has none, or the make-up of the salt.
    """
    field = operator.inputs[0].name
    identity = space.identity(field)
    if ABSOLUTE_SALINITY in (identity.name, operator.quantity):
        warn(
            f"{identity.sentence(field)} For observations of '{reported}', absolute salinity is taken to be "
            "35.16504/35 times the practical. The regional anomaly, up to 0.03 g/kg in the open ocean, is left out."
        )
    if operator.quantity not in SEA_TEMPERATURES:
        return
    if not depends_on_salinity(identity.name, operator.quantity, operator.has_levels):
        return
    if identity.evidence != BY_STANDARD_NAME:
        warn(
            f"{identity.sentence(field)} It is converted to {operator.quantity} for observations of '{reported}'. If "
            "that is wrong, give it a standard_name."
        )
    if len(operator.inputs) == 1:
        warn(
            f"No salinity is analysed on the levels of '{field}', so it is converted to {operator.quantity} at a "
            "salinity of 35. That is good to 0.05 K between salinities of 34 and 36, but not in brackish water."
        )
