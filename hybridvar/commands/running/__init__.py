"""Supply a run with real reports, with the forecasts of an outside program, and with workers."""
