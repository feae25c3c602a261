"""Find each row's variable, and give its value and its error in that variable's units."""

import numpy as np
import pandas as pd

from hybridvar.arrays import Array
from hybridvar.io.fields.atmosphere import Atmosphere
from hybridvar.io.names import Names, lookup
from hybridvar.io.observations.cells import column_of, texts_of
from hybridvar.io.observations.formats.columns import NO_PRESSURE
from hybridvar.io.observations.matching import (
    Match,
    conversion_to,
    implied_units,
    warn_of_doubtful_match,
    warn_of_unknown,
)
from hybridvar.io.observations.report_errors import ReportErrors
from hybridvar.io.observations.usage import Usage
from hybridvar.quantities import (
    Medium,
    medium_of,
    quantity,
)


def values_of(
    table: pd.DataFrame, names: Names, usage: Usage, atmosphere: Atmosphere, place: Array, period: Array
) -> tuple[Array, Array, Array]:
    """Return the index of each row's variable, which is −1 if none fits, and its value and error in that one's units.

    `place` has the y, x and pressure of each row, and `period` its period in s, or NaN.

    An error is the user's, or else the file's, or else a default, and is then multiplied by the factor for its type.
    A default gains, in quadrature, any error of the measurement alone.
    The error of a variable with a transform comes out transformed, as the user's is given. Its value does not.
    """
    variable = np.full(len(table), -1)
    value = column_of(table, "value")
    pressure = place[:, 2]
    errors = ReportErrors(table, names, usage, atmosphere, place)

    kinds = table[["variable"]].assign(units=texts_of(table, "units"), aloft=~np.isnan(pressure))
    kinds["period"] = np.nan_to_num(period)
    for (name, given_units, aloft, _), rows in kinds.groupby(list(kinds)).indices.items():
        match = Match.of(names, name, aloft, period[rows[0]])
        is_under_the_surface = medium_of(quantity(name)) == Medium.SEA and np.all(pressure[rows] == NO_PRESSURE)
        if match is None and is_under_the_surface:  # their variable is known, though it has no level for them
            match = Match.of(names, name, aloft=False)
        if match is None:
            warn_of_unknown(names, name, aloft)
            continue
        variable[rows] = match.index
        warn_of_doubtful_match(usage, names, match, pressure[rows])
        meant = lookup(usage.names, name, name)
        units = given_units or implied_units(match, meant, value[rows])
        scale, offset = conversion_to(meant, units, match)
        value[rows] = scale * value[rows] + offset
        errors.assign(match, rows, value, units, scale)
    return variable, value, errors.finished(variable, value)
