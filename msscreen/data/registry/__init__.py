"""Histories from a registry's tables of dates."""
