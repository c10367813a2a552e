"""Numbers from states and walks: observables, series and bands."""
