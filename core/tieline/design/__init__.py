"""Design time: zeros, the factor, gains and accuracy. Everything made here is immutable."""
