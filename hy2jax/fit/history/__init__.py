"""An attitude history as unknowns of a fit: its knots, its prior, and its elimination from the normal equations."""
