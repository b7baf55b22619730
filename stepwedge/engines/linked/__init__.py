"""Mixed models whose effects are too many for a dense Z in each cluster: hospitals, clinicians and ou()."""
