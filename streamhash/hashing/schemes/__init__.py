"""The ways of turning a row into codes."""
