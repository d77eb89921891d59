"""Demand, PV, load and price over the horizon."""
