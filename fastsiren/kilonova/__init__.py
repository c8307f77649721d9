"""How far a telescope sees a kilonova, angle by angle."""
