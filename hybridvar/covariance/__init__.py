"""This package holds the covariances of the background's error, each as its square root."""

from hybridvar.covariance.analytic import Statistics, analytic_covariance
from hybridvar.covariance.base import Covariance, HybridCovariance, Sampler, draw, increment
from hybridvar.covariance.closed_form import Stencils
from hybridvar.covariance.ensemble import EnsembleCovariance, ensemble_covariance
from hybridvar.covariance.localization import Localization
from hybridvar.covariance.static import StaticCovariance
from hybridvar.covariance.vertical import vertical_root
