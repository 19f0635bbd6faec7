"""The loop at one strength, run to a fixed point and differentiated there."""
