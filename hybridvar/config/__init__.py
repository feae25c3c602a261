"""The YAML configuration: its keys, their meaning, and how it is read and written."""

from hybridvar.config.loading import Source, differences, dump, is_generated, load, settings_of, variant
from hybridvar.config.schema import Config
