"""This package refuses keys that are each valid, but do not go together. docs/combinations.md lists the pairs."""

from hybridvar.config.refusals import host, initialisation, learning, methods, runs

# Each takes a `Config`. Their order decides which fault the user hears of first.
REFUSALS = (
    runs.check_routine,
    runs.check_kind_of_run,
    methods.check_auto,
    methods.check_adaptive_weight,
    methods.check_need_for_model,
    methods.check_time_shift,
    methods.check_solver,
    methods.check_correlations,
    methods.check_buddies,
    runs.check_outside_cycling,
    runs.check_restricted_keys,
    methods.check_static_lengths,
    methods.check_impact,
    runs.check_maps,
    methods.check_transformed_impact,
    learning.check_estimate,
    learning.check_blending,
    initialisation.check_initialisation,
    host.check_host,
)
