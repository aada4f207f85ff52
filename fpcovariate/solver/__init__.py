"""Conditioning on visits, and the likelihood, in time linear in the rows."""
