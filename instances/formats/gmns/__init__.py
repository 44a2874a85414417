"""The General Modeling Network Specification, as its own examples and the tools around it write it."""
