"""Hydraulics, power flow and their derivatives: pure functions on arrays, with one row a step."""
