"""Trends from repeated plot surveys: the spatial Gompertz model of Seye (2022)."""
