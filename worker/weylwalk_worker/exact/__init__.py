"""The closed form of the Weyl propagator, evaluated exactly."""
