"""Make the files that hold what an analysis has learned of its reports, for a later one to start from."""

import re

from hybridvar.assimilation.analysis import Analysis
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.results.output import Files
from hybridvar.config import Config
from hybridvar.io.observations.correlation_rules.channels import channel_covariance_dataset
from hybridvar.io.store.biases import BIASES, stored_biases
from hybridvar.io.store.results import FORMAT_VERSION
from hybridvar.observations.correlations import ByChannel


def _estimates(config: Config) -> dict[str, str]:
    """Return the name of the file for each type whose covariance between channels is estimated."""
    types = [name for name, entry in config.observations.correlations.items() if entry.is_estimated]
    return {
        name: "channels-" + re.sub(r"[^\w-]", lambda match: f"%{ord(match[0]):02x}", name) + ".nc" for name in types
    }


def learned_file_names(config: Config) -> list[str]:
    """Return the names of the files that will hold the biases and the estimated covariances between channels."""
    return ([BIASES] if config.observations.bias else []) + list(_estimates(config).values())


def learned_files(config: Config, scheme: Scheme, analysis: Analysis) -> Files:
    """Return the analysed biases and the estimated covariances between channels, by the names of their files."""
    files: Files = {}
    if analysis.biases and scheme.bias:
        files[BIASES] = stored_biases(analysis.biases, scheme.bias)
    correlations = analysis.departures.observations.correlations
    names = _estimates(config)
    for kernel in correlations.kernels if correlations else ():
        if isinstance(kernel, ByChannel) and kernel.name in names:
            files[names[kernel.name]] = channel_covariance_dataset(kernel).assign_attrs(format_version=FORMAT_VERSION)
    return files
