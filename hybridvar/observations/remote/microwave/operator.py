"""Make the built-in operator for the brightness temperatures of microwave sounders, in clear sky."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from hybridvar.arrays import Array, Tensor, spread_out
from hybridvar.geometry import vertical
from hybridvar.observations.batch import CHANNEL, Status
from hybridvar.observations.derived import WANTED, Derived, Site
from hybridvar.observations.holdings import Holdings
from hybridvar.observations.remote.column import AirColumn, AirInputs, air_inputs
from hybridvar.observations.remote.microwave.climate import usual_moisture
from hybridvar.observations.remote.microwave.fast import fast_model
from hybridvar.observations.remote.microwave.instruments import INSTRUMENT, Channel, Instrument, instrument_named
from hybridvar.observations.remote.microwave.sensing import sensing
from hybridvar.observations.remote.microwave.surface import SURFACE_COLUMNS, ZENITH_ANGLE, Surface
from hybridvar.observations.remote.microwave.transfer import AirProfile, layer_mean
from hybridvar.quantities.air import HUMIDITY_FORMS
from hybridvar.quantities.remote import BRIGHTNESS_TEMPERATURE

_TEMPERATURES = 100.0, 400.0  # K, within which the air's temperature is kept, like the next
_MOST_MOISTURE = 0.1
_SEES_THE_SURFACE = 0.03  # the transmittance from the ground, straight up, from which the surface must be known
_SCREENING_LEVELS = 16  # on which that transmittance is worked out
_REASONS = {
    Status.OPERATOR_FAILED: "the zenith angle, the emissivity or the skin temperature is out of range",
    Status.ABOVE_TOP: "they see above the top of the model, or of its humidity",
    Status.NO_HUMIDITY: "they need the humidity, which is not analysed on the temperature's levels",
    Status.UNKNOWN_SURFACE: "they see a surface without a skin temperature, or one that is not known to be open sea "
    "and has no emissivity",
}


@dataclass(frozen=True)
class _Sounders:
    """These give what some instruments see of one state. A vector has the channels of one of them."""

    instruments: Sequence[Instrument]
    inputs: AirInputs

    @property
    def numbers(self) -> list[int]:
        """Return the channel numbers of all the instruments."""
        return sorted({number for instrument in self.instruments for number in instrument.numbers})

    def _channels(self, name: object) -> tuple[Channel, ...]:
        """Return the channels of the instrument with this name, of which an unknown one has none."""
        instrument = instrument_named(name, self.instruments)
        return instrument.channels if instrument else ()

    def _wanted(self, site: Site) -> tuple[Channel, ...]:
        """Return the channels of a site's instrument in which there are reports."""
        channels = self._channels(site.metadata[INSTRUMENT])
        return tuple(channel for channel in channels if channel.number in site.metadata[WANTED])

    def numbers_for(self, texts: Mapping[str, str]) -> list[int]:
        """Return the channel numbers of the instrument that these texts name."""
        return [channel.number for channel in self._channels(texts.get(INSTRUMENT))]

    def _air(self, column: AirColumn) -> AirProfile:
        """Return a column as the radiative transfer takes it. That of a dry model has the usual moisture."""
        temperature = jnp.clip(column.temperature, *_TEMPERATURES)
        moisture = column.vapour_pressure / column.pressure
        if self.inputs.is_dry:
            moisture = usual_moisture(column.pressure, temperature)
        moisture = jnp.where(moisture < 0, 0, jnp.minimum(moisture, _MOST_MOISTURE))
        return AirProfile(column.pressure, temperature, moisture).continued()

    def brightness(self, column: AirColumn, site: Site) -> Tensor:
        """Return the brightness temperature in each channel that is wanted."""
        channels = self._wanted(site)
        view = Surface.of(site.metadata).view(channels, air_temperature=column.temperature[-1])
        return fast_model(channels)(self._air(column), view)

    @property
    def _humidity_top(self) -> float:
        """Return the pressure of the humidity's top level, if that is not the temperature's, and else 0."""
        levels = self.inputs.levels
        for quantity, variable in self.inputs.held.items():
            if (
                quantity in HUMIDITY_FORMS
                and levels.coordinate == vertical.PRESSURE
                and not variable.is_on(levels.pressure)
            ):
                return min(variable.pressure)
        return 0.0

    def _sees_the_surface(self, channels: tuple[Channel, ...], column: AirColumn) -> Tensor:
        """Tell which channels see the ground through this column."""
        model = fast_model(channels)
        air = self._air(column)
        air = AirProfile(*(profile[spread_out(len(profile), _SCREENING_LEVELS)] for profile in air))
        absorption = model.table(air)
        depth = jnp.diff(jnp.log(air.pressure)) @ layer_mean(absorption[:-1], absorption[1:])
        return jnp.exp(-depth) @ model.weights > _SEES_THE_SURFACE

    def status(self, column: AirColumn, site: Site) -> Tensor:
        """Return the status of each channel that is wanted, as far as the model and the surface decide it."""
        channels = self._wanted(site)
        surface = Surface.of(site.metadata)
        top = np.array([sensing(channel).top for channel in channels])
        needs_humidity = np.array([sensing(channel).needs_humidity for channel in channels])
        failures = {
            Status.OPERATOR_FAILED: jnp.full(len(channels), surface.is_out_of_range),
            Status.ABOVE_TOP: (column.pressure[0] > top) | (needs_humidity & (self._humidity_top > top)),
            Status.NO_HUMIDITY: needs_humidity & self.inputs.is_dry,
            Status.UNKNOWN_SURFACE: self._sees_the_surface(channels, column) & ~surface.is_known,
        }
        return jnp.select(list(failures.values()), list(map(int, failures)), int(Status.USED))

    def by_report(self, columns: Mapping[str, Array], of_channel: Callable[[Channel], float]) -> Array:
        """Return a property of each report's channel, or NaN if that is not known."""
        values = np.full(len(columns[CHANNEL]), np.nan)
        for name in set(columns[INSTRUMENT].tolist()):
            is_of_instrument = columns[INSTRUMENT] == name
            for channel in self._channels(name):
                values[is_of_instrument & (columns[CHANNEL] == channel.number)] = of_channel(channel)
        return values


def microwave_operators(holdings: Holdings) -> list[Derived]:
    """Return the operator for brightness temperatures, if the state has a column of air."""
    inputs = air_inputs(holdings, needs_heights=False)
    if inputs is None:
        return []
    sounders = _Sounders(holdings.instruments, inputs)
    operator = inputs.operator(
        BRIGHTNESS_TEMPERATURE,
        "K",
        sounders.brightness,
        screen=sounders.status,
        reasons=_REASONS,
        quantity=BRIGHTNESS_TEMPERATURE,
        metadata=(INSTRUMENT, ZENITH_ANGLE, *SURFACE_COLUMNS),
        optional=SURFACE_COLUMNS,
        channels=sounders.numbers,
        channels_for=sounders.numbers_for,
        nominal_pressure=lambda columns: sounders.by_report(columns, lambda channel: sensing(channel).peak),
        default_error=lambda columns, _: sounders.by_report(columns, lambda channel: channel.error),
        example={INSTRUMENT: "amsua", CHANNEL: 2, ZENITH_ANGLE: 30.0, "skin_temperature": 288.0, "emissivity": 0.6},
    )
    return [operator]
