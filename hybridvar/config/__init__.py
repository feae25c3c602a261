"""This package defines the keys of the YAML configuration and their meaning, and reads and writes it."""

from hybridvar.config.loading import (
    Source,
    differences,
    differing_settings,
    dump,
    is_generated,
    load,
    settings_of,
    variant,
)
from hybridvar.config.schema import Config
