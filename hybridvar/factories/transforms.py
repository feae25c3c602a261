"""Build the transforms that a configuration asks for, and refuse those that its other settings cannot take."""

from hybridvar.config import Config
from hybridvar.errors import InputError, concerning
from hybridvar.geometry import Space
from hybridvar.quantities.box_cox import BoxCox


def transforms_of(config: Config) -> dict[str, BoxCox]:
    """Return the transform of each variable that has one. An offset that is not given is left to the table."""
    return {name: BoxCox(entry.box_cox, entry.offset) for name, entry in config.transforms.items()}


def check_transforms(config: Config, space: Space) -> None:
    """Refuse a transform of a variable that is not analysed, or that a balance ties to the winds."""
    for name in config.transforms:
        with concerning(f"transform.{name}"):
            space.index(name)
            if config.static.balance != "none" and space.role_of(name) in ("t", "z"):
                raise InputError(f"cannot be used with static.balance, whose equations need '{name}' itself.")
