"""The matchers, a file each. One supplies a direction and a step to the loop."""
