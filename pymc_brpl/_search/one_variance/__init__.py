"""The search along one axis, for independent studies with one variance parameter."""
