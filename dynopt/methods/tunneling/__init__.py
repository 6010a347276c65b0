"""Sequential descent through local minima."""
