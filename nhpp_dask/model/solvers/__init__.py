"""The interior-point method, and its linear algebra for each kind of basis."""
