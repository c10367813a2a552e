"""Ensembles: dividing the members into parts, and computing the parts."""
