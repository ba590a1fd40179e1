"""Visits that the event brings on."""
